"""The scalars that a step gives to a rule, and those that it decides on.

A *clip unit* is the set of elements whose gradient is clipped by one norm: the whole model, or one
tensor. One record serves all of a bucket's units: its fields are vectors where they differ.
"""

from dataclasses import dataclass
from typing import Any

from .._formulas.arithmetic import Scalar
from .._formulas.auto_threshold import AutoThreshold, History
from .._formulas.clipping import Clip, Norms


@dataclass(slots=True)
class Settings:
    """One parameter group's options at one step.

    A backend may trace any `Scalar` and any of the ``options``, so do not branch on one.
    """

    lr: Scalar
    clip: Scalar  # infinite for "auto" and None
    first_threshold: Scalar  # the most that "auto" lets through while it has no history
    lr_nonzero: Scalar
    auto: bool  # clip="auto"
    mode: str  # clip_mode
    auto_threshold: AutoThreshold | None  # None if no history of gradient norms is needed
    averages: bool
    clip_decay: Scalar
    options: Any  # what `Rule.read_options` returned: floats and bools
    precondition: str | None = None  # a key of `Rule.preconditioners`


@dataclass(slots=True)
class ClipUnit:
    """What a step knows of one clip unit."""

    k: Scalar  # steps since the last restart, or since the tensor joined the run
    norms: Norms
    history: History  # includes this step's gradient
    typical_norm: Scalar  # the running mean of the gradient's norm before this step
    distance_due: Scalar  # whether `norms` has the distances, which few steps measure
    clip: Clip
    scalars: Any  # the `Rule.Scalars` that the last update left
    recent_rms: Scalar  # of one element of a recent clipped gradient
    consensus: Any = None  # the `Voting.Consensus` of this step, if the rule has a vote


@dataclass(slots=True)
class BucketUpdate:
    """What a step has decided for one bucket."""

    settings: Settings
    coefficients: Any
    apply_update: Scalar  # if false, every bit of the bucket stays as it is
