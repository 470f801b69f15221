"""The names of the package, which it imports at their first use."""

from . import schedules
from ._backends import native as _native
from ._engine.stats import NonFiniteGradientError, Stats, TensorStats
from ._models import refresh_batch_norm, tie_modes
from ._optim.clipper import GradientClipper, find_clipping
from ._optim.optimizer import ClippedOptimizer
from ._optim.sgd import ClippedSGD, RestartedClippedSGD
from ._optim.sstm import AutoSSTM, ClippedSSTM, HolderSSTM, RestartedClippedSSTM
from ._optim.upgrading import upgrade_checkpoint
from ._scheduling.batch_size import BatchSizeScheduler, accumulate_gradients
from ._scheduling.clip import ClipScheduler, ExponentialClip, LambdaClip, StepClip
from ._scheduling.sampler import ScheduledBatchSampler

__all__ = [
    "AutoSSTM",
    "BatchSizeScheduler",
    "ClipScheduler",
    "ClippedOptimizer",
    "ClippedSGD",
    "ClippedSSTM",
    "ExponentialClip",
    "GradientClipper",
    "HolderSSTM",
    "LambdaClip",
    "NonFiniteGradientError",
    "RestartedClippedSGD",
    "RestartedClippedSSTM",
    "ScheduledBatchSampler",
    "Stats",
    "StepClip",
    "TensorStats",
    "accumulate_gradients",
    "find_clipping",
    "fused_available",
    "refresh_batch_norm",
    "schedules",
    "tie_modes",
    "upgrade_checkpoint",
]


def fused_available() -> bool:
    """Say whether the C kernels were built when clipopt was installed."""
    return _native.AVAILABLE


# A pickle names a class by its module. With the public one, private modules are free to move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __package__
