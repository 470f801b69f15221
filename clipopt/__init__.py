"""PyTorch optimizers for training under heavy-tailed gradient noise.

The methods are from Gorbunov, Danilova and Gasnikov, "Stochastic Optimization with Heavy-Tailed
Noise via Accelerated Gradient Clipping", NeurIPS 2020, arXiv:2005.10785.
"""

from ._kernels import fused as _fused
from ._optim.base import ClippedOptimizer
from ._optim.clipper import GradientClipper
from ._optim.sgd import ClippedSGD, RestartedClippedSGD
from ._optim.sstm import ClippedSSTM, RestartedClippedSSTM
from ._optim.stats import NonFiniteGradientError, Stats

__version__ = "0.1.0"


def fused_available() -> bool:
    """Say whether the C kernels were built when clipopt was installed."""
    return _fused.AVAILABLE
