"""The logistic regression that ``clipopt train`` runs. Needs the ``examples`` extra."""

from ._fit import Fit
from ._model import LogisticModel
from ._rows import Rows, read_rows

__all__ = ["Fit", "LogisticModel", "Rows", "read_rows"]
