"""Finding out whether some weights classify every row rightly."""

from typing import Any

from .. import _checks

np = _checks.import_extra("numpy", "examples")
optimize = _checks.import_extra("scipy.optimize", "examples")

WORK = 3e8  # entries and weights that the search may touch
FEWEST_PASSES, MOST_PASSES = 15, 1000


class _Found(Exception):
    pass


def is_separable(features: Any, targets: Any, has_intercept: bool) -> bool:
    """Search for such weights. ``True`` is a proof; ``False`` means that the search found none.

    Args:
        features: A SciPy sparse array.
        targets: Each row's class, from 0.
        has_intercept: Whether the boundaries may miss the origin.
    """
    (rows, width), outputs = features.shape, max(int(targets.max()), 1)
    scales = np.sqrt(features.astype(float).power(2).sum(0))[:, None]
    scales[scales == 0] = 1
    intercept_scale, of_true_class = has_intercept / rows**0.5, (np.arange(rows), targets)

    def squared_hinge(point: Any) -> tuple[float, Any]:
        weights, intercepts = np.split(point.reshape(-1, outputs), [width])
        logits = np.zeros((rows, outputs + 1))
        logits[:, 1:] = features @ (weights / scales) + intercept_scale * intercepts
        shortfalls = np.maximum(1 + logits - logits[of_true_class][:, None], 0)
        shortfalls[of_true_class] = 0
        if shortfalls.max() < 1 - 1e-6:
            raise _Found
        loss, shortfalls[of_true_class] = (shortfalls**2).sum() / 2, -shortfalls.sum(1)
        slopes = shortfalls[:, 1:]
        gradient = np.vstack([features.T @ slopes / scales, intercept_scale * slopes.sum(0)])
        return loss, gradient.ravel()

    passes = int(np.clip(WORK / outputs / (features.nnz + 20 * width), FEWEST_PASSES, MOST_PASSES))
    options = {"maxfun": passes, "maxcor": 5 if passes < MOST_PASSES else 30}
    try:
        start = np.zeros((width + 1) * outputs)
        optimize.minimize(squared_hinge, start, jac=True, method="L-BFGS-B", options=options)
    except _Found:
        return True
    return False
