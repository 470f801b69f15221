"""The few operations that let one formula run on Python numbers and on device scalars.

Formulas never branch on a value, only on a setting, so on a GPU they never wait for one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

Scalar = Any
"""A Python number, a 0-d tensor, or a vector with one entry for each parameter tensor."""

# Sums, quotients and small multiples of numbers in this range stay finite in float32.
SMALLEST = 1e-30
LARGEST = 1e37


class Arithmetic(NamedTuple):
    """What the formulas need beyond Python's operators."""

    where: Callable[[Scalar, Scalar, Scalar], Scalar]
    choose: Callable[[Scalar, Any, Any], Any]  # `where`, field by field, on named tuples
    minimum: Callable[[Scalar, Scalar], Scalar]
    maximum: Callable[[Scalar, Scalar], Scalar]
    sqrt: Callable[[Scalar], Scalar]
    isfinite: Callable[[Scalar], Scalar]
    real: Callable[[Scalar], Scalar]
    any: Callable[[Scalar], Scalar]
    least: Callable[[Scalar], Scalar]


def _where(condition: bool, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


ON_HOST = Arithmetic(_where, _where, min, max, math.sqrt, math.isfinite, float, bool, float)
