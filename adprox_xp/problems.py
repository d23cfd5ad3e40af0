"""The paper's test problems, at any size and on any backend.

Each function draws its data on the host from `seed`, so every backend gets the same problem.
`like` is an array whose library, device and dtype to use; the default is NumPy's float64.

>>> from adprox_xp import minimize
>>> curve = shortest_curve(5, 20)
>>> result = minimize(curve.f, curve.x0, curve.g)
>>> result.success, curve.unit
(True, 'projections')
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import losses, prox
from ._backend import arrays
from ._backend.arrays import Array, clamp
from ._inputs import checks
from .losses._base import Loss

__all__ = [
    "Instance",
    "counterexample",
    "information_matrix",
    "matrix_completion",
    "max_entropy_dual",
    "nonnegative_factorization",
    "paper_instances",
    "shortest_curve",
]


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem, to be solved by `minimize(instance.f, instance.x0, instance.g)`.

    Attributes:
        name: The family and its sizes.
        f: The smooth term.
        x0: The start, which is in g's domain.
        g: The constraint, or None.
        unit: The operation that dominates the work, in the plural.
        prices: How many of those a value, a gradient and a prox take.
    """

    name: str
    f: Loss = field(repr=False)
    x0: Any = field(repr=False)
    g: Any
    unit: str
    prices: tuple[int, int, int] = (0, 0, 1)

    def cost(self, nfev: Any, njev: Any, nprox: Any) -> Any:
        """The work in `unit`s, from the counts of a `Result` or of its history.

        A gradient includes the work of the value at its point, so only the values beyond one
        for each gradient are charged.
        """
        value, gradient, projection = self.prices
        return value * (nfev - njev) * (nfev > njev) + gradient * njev + projection * nprox


def information_matrix(
    n: int = 100,
    lower: float = 0.1,
    upper: float = 10.0,
    samples: int = 50,
    *,
    seed: int = 0,
    like: Any = None,
) -> Instance:
    """Minimize −log det X + tr(XY) over symmetric n × n matrices with spectrum in [lower, upper].

    Y is the second moment of `samples` draws of unit variance about a mean of deviation 10.
    """
    n, samples = checks.count("n", n, 1), checks.count("samples", samples, 1)
    lower = checks.number("lower", lower, strict=True)
    g = prox.SpectralBox(lower, upper)
    rng, like = _generator(seed), _template(like)
    draws = 10 * rng.standard_normal(n) + rng.standard_normal((samples, n))
    f = losses.GaussianLikelihood(arrays.from_host(draws.T @ draws / samples, like))
    name = f"Information matrix, n={n}, u={g.upper:g}"
    return Instance(name, f, arrays.from_host(lower * np.eye(n), like), g, "projections")


def matrix_completion(
    n: int = 100,
    rank: int = 20,
    *,
    constraint: str = "nuclear",
    radius: float | None = None,
    seed: int = 0,
    like: Any = None,
) -> Instance:
    """Fit, by least squares, a fifth of the entries of a random n × n matrix of this rank.

    With `constraint="nuclear"` the fit lies in the nuclear ball of `radius`, by default `rank`.
    With `constraint="rank"` its rank is at most `rank`, and the problem is not convex.
    """
    n, rank = checks.count("n", n, 1), checks.count("rank", rank, 1)
    if constraint not in ("nuclear", "rank"):
        raise ValueError(
            f"constraint must be 'nuclear' or 'rank'; got {checks.describe(constraint)}."
        )
    if constraint == "rank" and radius is not None:
        raise ValueError("radius applies to constraint='nuclear' alone; leave it out.")
    g: Any = prox.Rank(rank)
    name = f"Completion, n={n}, rank {rank}"
    if constraint == "nuclear":
        g = prox.NuclearBall(rank if radius is None else radius)
        name = f"Completion, n={n}, radius {g.radius:g}"
    rng, like = _generator(seed), _template(like)
    full = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    mask = rng.permutation(n * n).reshape(n, n) < math.ceil(n * n / 5)
    f = losses.MaskedLeastSquares(arrays.from_host(full, like), arrays.from_host(1.0 * mask, like))
    return Instance(name, f, arrays.from_host(np.zeros((n, n)), like), g, "SVDs")


def shortest_curve(m: int = 50, n: int = 200, *, seed: int = 0, like: Any = None) -> Instance:
    """The shortest polyline through (0, 0), (1, x₁), ..., (n, xₙ), under m random equations."""
    m, n = checks.count("m", m, 1), checks.count("n", n, 1)
    rng, like = _generator(seed), _template(like)
    A = rng.standard_normal((m, n))
    g = prox.Affine(A, A @ rng.standard_normal(n))
    x0 = arrays.from_host(g.prox(np.zeros(n)), like)
    return Instance(f"Shortest curve, m={m}, n={n}", _Length(), x0, g, "projections")


def nonnegative_factorization(
    n: int = 100, rank: int = 20, *, seed: int = 0, like: Any = None
) -> Instance:
    """Minimize ½‖UVᵀ − A‖² over U, V ≥ 0, which is not convex. The minimum is 0.

    The variable has shape (2, n, rank): U is x[0] and V is x[1].
    """
    n, rank = checks.count("n", n, 1), checks.count("rank", rank, 1)
    rng, like = _generator(seed), _template(like)
    left, right = np.maximum(rng.standard_normal((2, n, rank)), 0)
    f = _Factorization(arrays.from_host(left @ right.T, like), rank)
    x0 = arrays.from_host(rng.uniform(size=(2, n, rank)), like)
    name = f"Factorization, n={n}, r={rank}"
    return Instance(name, f, x0, prox.NonNegative(), "matrix products", (1, 3, 0))


def max_entropy_dual(m: int = 500, n: int = 100, *, seed: int = 0, like: Any = None) -> Instance:
    """The dual of finding the distribution p on n points with Ap ≤ b and the most entropy.

    The variable is (λ₁, ..., λₘ, μ) with λ ≥ 0, and f = Σ exp(−Aᵀλ − μ − 1) + ⟨b, λ⟩ + μ. At the
    solution the terms of that sum are p, and f is its entropy.
    """
    m, n = checks.count("m", m, 1), checks.count("n", n, 1)
    rng, like = _generator(seed), _template(like)
    A = rng.standard_normal((m, n))
    b = A @ rng.dirichlet(np.ones(n))
    # Σp = 1 is one more row, whose multiplier μ is free.
    A, b = np.vstack([A, np.ones(n)]), np.append(b, 1.0)
    f = _EntropyDual(arrays.from_host(A, like), arrays.from_host(b, like))
    g = prox.Box(np.append(np.zeros(m), -math.inf))
    x0 = arrays.from_host(np.zeros(m + 1), like)
    return Instance(f"Entropy dual, m={m}, n={n}", f, x0, g, "matrix-vector products", (1, 2, 0))


def counterexample(start: float = 9.0, *, like: Any = None) -> Instance:
    """A convex function with L = 1 on which steps of 1/(c·L_k) diverge, if nothing bounds growth.

    It is x²/2 on [−1, 1] and 2(|x| − log(1 + |x|)) + 2·log 2 − 3/2 outside. For c ≥ 1, take
    `start` = 6c + 3 and `step0` = 1.
    """
    x0 = arrays.from_host([checks.number("start", start, -math.inf, strict=True)], _template(like))
    return Instance("Counterexample", _NearlyLinear(), x0, None, "gradients", (0, 1, 0))


def paper_instances(like: Any = None) -> list[Instance]:
    """The five problems, each at the paper's two sizes, with seed 0."""
    return [
        information_matrix(100, 0.1, 10, 50, like=like),
        information_matrix(50, 0.1, 1000, 100, like=like),
        matrix_completion(100, 20, like=like),
        matrix_completion(200, 20, like=like),
        shortest_curve(50, 200, like=like),
        shortest_curve(50, 500, like=like),
        nonnegative_factorization(100, 20, like=like),
        nonnegative_factorization(100, 30, like=like),
        max_entropy_dual(500, 100, like=like),
        max_entropy_dual(100, 500, like=like),
    ]


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(checks.count("seed", seed))


def _template(like: Any) -> Array:
    if like is None:
        return np.empty(0)
    if not arrays.is_array(like) or arrays.is_complex(like):
        raise TypeError(f"like must be an array of real numbers; got {checks.describe(like)}.")
    return checks.as_floating("like", like)


class _DataLoss(Loss):
    """A loss of a real x of one shape, whose arrays are the attributes named in `_arrays`."""

    _arrays: tuple[str, ...]
    _shape: tuple[int, ...]

    def _data(self) -> Array:
        return getattr(self, self._arrays[0])

    def _prepare(self, x: Array) -> None:
        if tuple(x.shape) != self._shape or arrays.is_complex(x):
            raise ValueError(
                f"x must be real and of shape {self._shape}, as this problem's x0 is; got "
                f"{checks.describe(x)} and dtype {x.dtype}."
            )
        for name in self._arrays:
            setattr(self, name, checks.placed("the problem's data", getattr(self, name), x))


class _Length(Loss):
    def _prepare(self, x: Array) -> None:
        if x.ndim != 1:
            raise ValueError(f"x must be a vector of heights; got {checks.describe(x)}.")

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        xp = self.xp
        zero = xp.zeros_like(x[:1])
        rises = x - xp.concat([zero, x[:-1]])
        lengths = xp.hypot(xp.ones_like(rises), rises)
        total = xp.sum(lengths) if value else None
        if not grad:
            return total, None
        sines = xp.concat([rises / lengths, zero])
        return total, sines[:-1] - sines[1:]


class _Factorization(_DataLoss):
    _arrays = ("A",)

    def __init__(self, A: Array, rank: int) -> None:
        self.A, self.rank, self._shape = A, rank, (2, A.shape[0], rank)

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        U, V = x[0, ...], x[1, ...]
        misfit = U @ V.mT - self.A
        total = 0.5 * arrays.inner(misfit, misfit) if value else None
        return total, self.xp.stack([misfit @ V, misfit.mT @ U]) if grad else None


class _EntropyDual(_DataLoss):
    _arrays = ("A", "b")

    def __init__(self, A: Array, b: Array) -> None:
        self.A, self.b, self._shape = A, b, tuple(b.shape)

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        p = self.xp.exp(-1 - x @ self.A)
        total = self.xp.sum(p) + self.b @ x if value else None
        return total, self.b - self.A @ p if grad else None


class _NearlyLinear(Loss):
    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        xp = self.xp
        size = xp.abs(x)
        inner, outer = clamp(size, None, 1.0), clamp(size, 1.0, None)
        half = 0.5 * (1 + outer)
        total = xp.sum(0.5 * inner * inner + 2 * (outer - 1 - xp.log(half))) if value else None
        return total, x / half if grad else None
