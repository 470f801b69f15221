"""Lightning support."""

from typing import TYPE_CHECKING

from .. import _checks
from ._lightning_hooks import LightningHooks

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = _checks.import_extra("lightning.pytorch", "lightning").Callback

__all__ = ["ClipoptCallback"]


class ClipoptCallback(LightningHooks, Callback):
    """Puts the averaged weights in the model for validation, testing, checkpoints and the end.

    It also keeps a `ScheduledBatchSampler`'s place in checkpoints, and tells Lightning the length
    of each epoch. Lightning adds it to every ``Trainer`` once clipopt is installed, and with other
    optimizers and samplers it does nothing. Passing it as well is harmless.
    """
