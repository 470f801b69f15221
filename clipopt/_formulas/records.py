"""The records that formulas read and write."""

import math
from typing import NamedTuple

from .arithmetic import Scalar


class Settings(NamedTuple):
    """One parameter group's options at one step."""

    lr: Scalar
    clip: Scalar  # infinite for "auto" and None
    weight_decay: Scalar
    momentum: Scalar
    first_level: Scalar  # the most that "auto" lets through while it has no history
    auto: bool
    mode: str
    decays: bool
    maximize: bool
    nesterov: bool
    precondition: bool
    clip_decay: float


class Sizes(NamedTuple):
    """What one pass finds out about some tensors.

    The gradient's norm is ``peak·√squares``, which may be too large for one float.
    """

    peak: Scalar  # max |g|
    squares: Scalar  # Σ (g/peak)²
    entries: Scalar
    travel: Scalar  # Σ d·(y − x⁰)², where d is the preconditioner, or 1
    metric: Scalar  # Σ d
    extent: Scalar  # Σ y²


class History(NamedTuple):
    """All that the automatic levels remember, for the whole model or for one tensor."""

    typical_norm: Scalar = 0.0
    norm_count: Scalar = 0.0
    norm_streak: Scalar = 0.0
    typical_peak: Scalar = 0.0
    peak_count: Scalar = 0.0
    peak_streak: Scalar = 0.0
    radius: Scalar = 0.0
    result_norm: Scalar = 0.0
    strides: Scalar = 0.0  # steps with a gradient that was not zero


class Progress(NamedTuple):
    """The counters of a run, and the last step that was applied."""

    steps: Scalar = 0
    clipped_steps: Scalar = 0
    skipped_steps: Scalar = 0
    stage: Scalar = 0
    stage_steps: Scalar = 0
    grad_norm: Scalar = 0.0
    clip_level: Scalar = math.inf
    clipped: Scalar = False
    skipped: Scalar = False


class Clip(NamedTuple):
    """A decision to replace ``g`` by ``clamp(g, ±bound) / divisor · factor``.

    One multiplier would underflow when a huge gradient meets a small level.
    """

    level: Scalar
    active: Scalar
    bound: Scalar
    divisor: Scalar
    factor: Scalar


class Update(NamedTuple):
    """The coefficients that a kernel applies. ``struct update`` in the C source mirrors it."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar
    weight_decay: Scalar = 0.0
    step: Scalar = 0.0
    weight: Scalar = 0.0  # the newest point's share of the result
    momentum: Scalar = 0.0
    nesterov: Scalar = 0.0
    lookahead: Scalar = 0.0  # z's share of x
    unit: Scalar = 1.0  # the gradient norm that counts as 1 in the preconditioner
    forgetting: Scalar = 0.0
    entry_limit: Scalar = 0.0  # in multiples of the entry's running RMS
