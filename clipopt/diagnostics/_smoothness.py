"""Estimating the smoothness constant."""

from typing import Any

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .. import _checks
from ._objective import Data, Loss, Objective, cpu_generator

LANCZOS_VECTORS = 8


def estimate_smoothness(
    model: nn.Module,
    loss_fn: Loss,
    data: Data,
    *,
    batch_size: int = 256,
    max_samples: int | None = 10_000,
    tolerance: float = 1e-3,
) -> float:
    """Return the Hessian's largest eigenvalue in size, from Hessian-vector products.

    This is ``L`` at the model's present parameters; elsewhere it may be larger. For logistic
    regression it is largest at zero. ``tolerance`` is relative, and the other arguments are those
    of `measure_noise`.

    Example:
        >>> data = (torch.tensor([[1.0, 0.0], [0.0, 3.0]]), torch.zeros(2, 1))
        >>> round(estimate_smoothness(nn.Linear(2, 1, bias=False), nn.functional.mse_loss, data), 3)
        9.0
    """
    _checks.positive("tolerance", tolerance)
    linalg = _checks.import_extra("scipy.sparse.linalg", "diagnostics")
    objective = Objective(model, loss_fn, data, batch_size, max_samples)
    size = sum(param.numel() for param in objective.params.values())

    def multiply(vector: Any) -> Any:
        along = torch.as_tensor(vector, device="cpu").reshape(-1)
        return objective.mean_gradient(along).numpy()

    # The fast kernels for attention and recurrent layers have no second derivative.
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
        if size <= LANCZOS_VECTORS:
            rows = [objective.mean_gradient(along=unit) for unit in torch.eye(size, device="cpu")]
            return torch.linalg.matrix_norm(torch.stack(rows), 2).item()
        start = multiply(torch.randn(size, generator=cpu_generator(), device="cpu"))
        if not start.any():
            return 0.0
        hessian = linalg.LinearOperator((size, size), multiply, dtype=float)
        found = linalg.eigsh(hessian, k=1, v0=start, ncv=LANCZOS_VECTORS, tol=tolerance)
    return abs(float(found[0][0]))
