"""Is the gradient noise heavy-tailed, and what are ``σ`` and ``L``?

Needs the ``diagnostics`` extra. Nothing here changes the model, its gradients, its buffers or
torch's random state.
"""

from ._measuring import estimate_smoothness, measure_noise
from ._report import NoiseReport, summarize_noise

__all__ = ["NoiseReport", "estimate_smoothness", "measure_noise", "summarize_noise"]
