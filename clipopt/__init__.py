"""PyTorch optimizers for training under heavy-tailed gradient noise.

The methods are from Gorbunov, Danilova and Gasnikov, "Stochastic Optimization with Heavy-Tailed
Noise via Accelerated Gradient Clipping", NeurIPS 2020, arXiv:2005.10785.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Importing torch takes seconds, which the command's --help should not wait for.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            api = import_module("._api", __name__)
            globals().update({public: getattr(api, public) for public in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
