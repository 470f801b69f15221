"""The ways to carry out a step. backend.py says what each provides."""

from torch import Tensor

from .._rules.rule import Rule
from .backend import Backend, Bucket, Cache, Unsupported
from .native import NativeBackend
from .torch_ops import TorchBackend


def choose_backend(
    wanted: str, rule: Rule, buckets: list[Bucket], example: Tensor, cache: Cache
) -> Backend:
    """Return the first backend that is allowed, and that takes the rule and every tensor."""
    if wanted != "torch":
        try:
            return NativeBackend(rule, buckets, example, cache)
        except Unsupported as reason:
            if wanted == "fused":
                message = f'backend="fused" cannot run here: {reason}. Use backend="auto".'
                raise RuntimeError(message) from None
    return TorchBackend(rule, buckets, example, cache)
