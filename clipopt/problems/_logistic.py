"""Logistic regression, with the paper's constants, methods and tuned settings."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from .. import ClippedOptimizer, ClippedSGD, ClippedSSTM, StepClip, _checks

if TYPE_CHECKING:
    from numpy import ndarray

linalg = _checks.import_extra("scipy.sparse.linalg", "examples")
np = _checks.import_extra("numpy", "examples")
optimize = _checks.import_extra("scipy.optimize", "examples")
sparse = _checks.import_extra("scipy.sparse", "examples")
special = _checks.import_extra("scipy.special", "examples")

WORK = 3e8  # entries and weights that the search may touch
FEWEST_PASSES, MOST_PASSES = 15, 1000
BLOCK_LOGITS = 2**21


def row_blocks(rows: int, outputs: int) -> list[slice]:
    """Return runs of rows, each with few enough logits to hold in memory."""
    length = max(BLOCK_LOGITS // outputs, 1)
    return [slice(start, start + length) for start in range(0, rows, length)]


class _Found(Exception):
    pass


def is_separable(features: Any, targets: ndarray, has_intercept: bool) -> bool:
    """Search for such weights. ``True`` is a proof; ``False`` means that the search found none.

    Args:
        features: A SciPy sparse array.
        targets: Each row's class, from 0.
        has_intercept: Whether the boundaries may miss the origin.
    """
    (rows, width), outputs = features.shape, max(int(targets.max()), 1)
    scales = np.sqrt(features.astype(float).power(2).sum(0))[:, None]
    scales[scales == 0] = 1
    intercept_scale = has_intercept / rows**0.5
    blocks = [(features[block], targets[block]) for block in row_blocks(rows, outputs)]

    def squared_hinge(point: ndarray) -> tuple[float, Any]:
        weights, intercepts = np.split(point.reshape(-1, outputs), [width])
        loss, worst, gradient = 0.0, 0.0, np.zeros((width + 1, outputs))
        for part, classes in blocks:
            logits, of_true_class = (
                np.zeros((len(classes), outputs + 1)),
                (np.arange(len(classes)), classes),
            )
            logits[:, 1:] = part @ (weights / scales) + intercept_scale * intercepts
            shortfalls = np.maximum(1 + logits - logits[of_true_class][:, None], 0)
            shortfalls[of_true_class] = 0
            loss, worst = loss + (shortfalls**2).sum() / 2, max(worst, shortfalls.max())
            shortfalls[of_true_class] = -shortfalls.sum(1)
            slopes = shortfalls[:, 1:]
            gradient += np.vstack([part.T @ slopes / scales, intercept_scale * slopes.sum(0)])
        if worst < 1 - 1e-6:
            raise _Found
        return loss, gradient.ravel()

    passes = int(np.clip(WORK / outputs / (features.nnz + 20 * width), FEWEST_PASSES, MOST_PASSES))
    options = {"maxfun": passes, "maxcor": 5 if passes < MOST_PASSES else 30}
    try:
        start = np.zeros((width + 1) * outputs)
        optimize.minimize(squared_hinge, start, jac=True, method="L-BFGS-B", options=options)
    except _Found:
        return True
    return False


MAX_DIMENSION = 5_000_000
NEWTON_DIMENSION = 1000  # up to here the Hessian is formed
SOLVER_WORK = 1e9  # entries and weights that the search for x* may touch, in a wide problem
DENSE_FROM = 0.1  # the share of nonzeros at which dense batches become faster


class LogisticRegression:
    """``f(x) = mean_i ln(1 + exp(−y_i⟨a_i, x⟩)) + l2·‖x‖²/2``, in float64 on the CPU, with no bias.

    Args:
        features: The rows ``a_i``, dense or sparse, at most 5,000,000 wide.
        labels: The ``y_i``, each −1 or +1.
        l2: The weight of the regulariser.

    Example:
        >>> problem = LogisticRegression(torch.ones(3, 1), torch.tensor([1.0, 1.0, -1.0]))
        >>> round(problem.smoothness, 4), round(problem.minimizer.item(), 4)  # 1/4 and ln 2
        (0.25, 0.6931)
    """

    def __init__(self, features: Tensor, labels: Tensor, l2: float = 0.0) -> None:
        self.rows, self.dimension = features.shape
        allowed = f"at most {MAX_DIMENSION}"
        _checks.require(self.dimension <= MAX_DIMENSION, "the width", self.dimension, allowed)
        _checks.require(bool(labels.abs().eq(1).all()), "labels", labels, "-1 or +1")
        self.l2 = _checks.nonnegative("l2", l2)
        entries = features.double().to_sparse().coalesce()
        places = entries.indices()
        signed = (entries.values() * labels[places[0]]).numpy()
        self._sparse = sparse.csr_array((signed, tuple(places.numpy())), shape=features.shape)
        is_dense = len(signed) >= DENSE_FROM * self.rows * self.dimension
        self._signed = self._sparse.toarray() if is_dense else self._sparse

    def loss(self, x: Tensor) -> float:
        """Return ``f(x)``."""
        return self._loss(_array(x))

    def gap(self, x: Tensor) -> float:
        """Return ``f(x) − f*``."""
        return self.loss(x) - self.optimal_value

    def accuracy(self, x: Tensor) -> float:
        """Return the share of rows on the right side of ``x``; a tie counts as half."""
        return float(np.mean(np.sign(self._signed @ _array(x)) + 1) / 2)

    def oracle(self, x: Tensor, batch_size: int, seed: int) -> Callable[[], None]:
        """Return a function that sets ``x.grad`` from a new batch, drawn with replacement."""
        uniform, point = np.random.default_rng(seed).random, _array(x)

        def backward() -> None:
            batch = self._signed[(uniform(batch_size) * self.rows).astype(np.intp)]
            x.grad = torch.from_numpy(self._gradient(point, batch))

        return backward

    def sample_norms(self, x: Tensor, centred: bool) -> Tensor:
        """Return each ``‖∇f_i(x)‖``, or each ``‖∇f_i(x) − ∇f(x)‖`` if ``centred``."""
        point = _array(x)
        shift = self.l2 * point - (self._gradient(point, self._signed) if centred else 0)
        slopes = -special.expit(-(self._signed @ point))
        squares = slopes**2 * self._sparse.power(2).sum(1) + 2 * slopes * (self._signed @ shift)
        return torch.from_numpy(squares + shift @ shift).clamp_min(0).sqrt()

    @cached_property
    def smoothness(self) -> float:
        """``L = λ_max(AᵀA)/(4r) + l2``."""
        if min(self._sparse.shape) == 1 or not self._sparse.count_nonzero():
            largest = linalg.norm(self._sparse)
        else:
            start = np.random.default_rng(0).random(min(self._sparse.shape))
            (largest,) = linalg.svds(self._sparse, k=1, v0=start, return_singular_vectors=False)
        return float(largest**2 / (4 * self.rows) + self.l2)

    @cached_property
    def minimizer(self) -> Tensor:
        """``x*``. Where the least value is only approached, a point very close to it in value."""
        # In columns of equal size, one tolerance suits unscaled features.
        scale = np.sqrt(self._sparse.power(2).sum(0) / self.rows + self.l2)
        scale[scale == 0] = 1
        passes = max(SOLVER_WORK // (self._sparse.nnz + 20 * self.dimension), 20)
        options = {"ftol": 1e-14, "gtol": 1e-10, "maxfun": min(passes, 15_000)}
        solver: dict[str, Any] = {"method": "L-BFGS-B", "options": options}
        if self.dimension <= NEWTON_DIMENSION:
            solver = {"method": "trust-exact", "options": {"gtol": 1e-9, "maxiter": 200}}
            solver["hess"] = lambda u: self._hessian(u / scale) / np.outer(scale, scale)
        found = optimize.minimize(
            lambda u: self._loss(u / scale),
            np.zeros(self.dimension),
            jac=lambda u: self._gradient(u / scale, self._signed) / scale,
            **solver,
        )
        return torch.from_numpy(found.x / scale)

    @cached_property
    def optimal_value(self) -> float:
        """``f*``. In a very large problem it is that of a short search, and may be too high."""
        return 0.0 if self.is_separable else self.loss(self.minimizer)

    @cached_property
    def is_separable(self) -> bool:
        """Whether ``f`` only nears 0: some ``x`` fits every row, and there is no ``l2``."""
        # The rows are stored times their labels' signs, so all count as the positive class.
        return not self.l2 and is_separable(self._sparse, np.ones(self.rows, int), False)

    def _loss(self, x: ndarray) -> float:
        penalty = self.l2 * (x @ x) / 2 if self.l2 else 0.0
        return float(np.logaddexp(0, -(self._signed @ x)).mean() + penalty)

    def _gradient(self, x: ndarray, batch: Any) -> ndarray:
        gradient = special.expit(-(batch @ x)) @ batch / -batch.shape[0]
        return gradient + self.l2 * x if self.l2 else gradient

    def _hessian(self, x: ndarray) -> ndarray:
        chance = special.expit(self._signed @ x)
        weighted = self._sparse.T * (chance * (1 - chance) / self.rows)
        # The small ridge keeps steps out of directions in which f is constant.
        curvature = (weighted @ self._sparse).toarray()
        return curvature + np.diag(self.l2 + 1e-10 * curvature.diagonal() + 1e-14)


def _array(x: Tensor) -> ndarray:
    _checks.require(x.dtype == torch.float64, "x", x.dtype, "float64")
    return x.detach().numpy()


# The methods of the paper's experiments on logistic regression, and the settings it tuned.

METHODS = (
    "sgd",
    "clipped-sgd",
    "d-clipped-sgd",
    "sstm",
    "clipped-sstm",
    "preconditioned-sstm",
    "automatic-sstm",
)


@dataclass(frozen=True)
class Tuning:
    """The settings of an experiment, in the paper's terms.

    Attributes:
        batch_size: ``m``.
        epochs: The budget of samples, in passes over the data.
        shift: Start at ``x* + shift`` in every coordinate; ``None`` starts at zero.
        gamma: SGD's step size times ``L``.
        level: clipped-SGD's ``λ``.
        a: SSTM's ``lr`` is ``1/(aL)``.
        b: clipped-SSTM's ``B``.
        decay: d-clipped-SGD's ``γL``, its first ``λ``, its period in epochs, and its factor.
    """

    batch_size: int = 20
    epochs: float = 200
    shift: float | None = None
    gamma: float = 1.0
    level: float | Literal["auto"] = "auto"
    a: float = 1.0
    b: float | Literal["auto"] = "auto"
    decay: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _checks.integer("batch_size", self.batch_size)
        for name in ("epochs", "gamma", "a"):
            _checks.positive(name, getattr(self, name))
        for name in ("level", "b"):
            if getattr(self, name) != "auto":
                _checks.positive(name, getattr(self, name))
        _checks.require(math.isfinite(self.shift or 0), "shift", self.shift, "finite")

    def steps(self, problem: LogisticRegression, epochs: float | None = None) -> int:
        """Return the steps in this many epochs; by default, in the whole budget."""
        return math.ceil(problem.rows * (epochs or self.epochs) / self.batch_size)


def paper_tuning(name: str) -> Tuning:
    """Return the paper's settings for a data set, or for ``"australian-long-steps"``."""
    table = json.loads(resources.files(__package__).joinpath("paper.json").read_text())
    return Tuning(**table[_checks.one_of("the data set for the paper's settings", name, table)])


def build_method(
    method: str, problem: LogisticRegression, tuning: Tuning
) -> tuple[Tensor, ClippedOptimizer]:
    """Return the starting point, and an optimizer of it that runs one of `METHODS`."""
    (x,), optimizer = build_runs(method, problem, tuning, 1)
    return x, optimizer


def build_runs(
    method: str, problem: LogisticRegression, tuning: Tuning, runs: int
) -> tuple[list[Tensor], ClippedOptimizer]:
    """Return `build_method` for several independent runs, which one optimizer steps at once."""
    _checks.one_of("method", method, METHODS)
    smoothness = _checks.positive("the smoothness L of the data", problem.smoothness)
    start = torch.zeros(problem.dimension, dtype=torch.float64)
    if tuning.shift is not None:
        start += problem.minimizer + tuning.shift
    points = [start.clone() for _ in range(_checks.integer("runs", runs))]
    apart: dict[str, Any] = {"clip_mode": "tensor"} if runs > 1 else {}
    if method == "preconditioned-sstm":
        return points, ClippedSSTM(points, precondition=True, **apart)
    if method.endswith("sstm"):
        levels: dict[str, Any] = {"sstm": None, "automatic-sstm": "auto"}
        clip = levels.get(method, tuning.b)
        return points, ClippedSSTM(points, 1 / (tuning.a * smoothness), clip=clip, **apart)
    if method != "d-clipped-sgd":
        clip = None if method == "sgd" else tuning.level
        return points, ClippedSGD(points, tuning.gamma / smoothness, clip=clip, **apart)
    if tuning.decay is None:
        raise ValueError("d-clipped-sgd needs a first threshold, a period and a factor of decay")
    gamma, level, epochs, factor = tuning.decay
    optimizer = ClippedSGD(points, gamma / smoothness, clip=level, **apart)
    StepClip(optimizer, tuning.steps(problem, epochs), factor, follow_steps=True)
    return points, optimizer
