"""Convex problems built round their solution.

With z = A·(x − x*), f(x) = D(z) − ⟨u, x − x*⟩, where D is convex with ∇D(0) = 0 and u is a
subgradient of g at x*. Then ∇f(x*) = −u, so x* is a minimizer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import prox
from .._backend import arrays
from .._backend.arrays import Array, clamp
from .._inputs import checks
from ..losses._base import Loss


def _quadratic(xp: Any, z: Array) -> tuple[Array, Array]:
    return 0.5 * (z @ z), z


def _logistic(xp: Any, z: Array) -> tuple[Array, Array]:
    # log(1 + eᶻ) less its tangent at 0.
    size = xp.abs(z)
    return xp.sum(size / 2 + xp.log1p(xp.expm1(-size) / 2)), xp.tanh(z / 2) / 2


def _log_sum_exp(xp: Any, z: Array) -> tuple[Array, Array]:
    z = xp.concat([z, -z])
    top, rows = xp.max(z), z.shape[0] // 2
    terms = xp.exp(z - top)
    return top + xp.log(xp.mean(terms)), (terms[:rows] - terms[rows:]) / xp.sum(terms)


def _quartic(xp: Any, z: Array) -> tuple[Array, Array]:
    return xp.sum(z**4) / 4, z**3


def _exponential(xp: Any, z: Array) -> tuple[Array, Array]:
    return xp.sum(xp.expm1(z) - z), xp.expm1(z)


# D and ∇D, and the most that ‖∇²D‖ can be for ‖z‖ ≤ r.
_SHAPES: dict[str, tuple[Any, Callable[[float], float]]] = {
    "quadratic": (_quadratic, lambda r: 1.0),
    "logistic": (_logistic, lambda r: 0.25),
    "logsumexp": (_log_sum_exp, lambda r: 1.0),
    "quartic": (_quartic, lambda r: 3 * r * r),
    "exponential": (_exponential, lambda r: math.exp(r) if r < 700 else math.inf),
}
KINDS = tuple(_SHAPES)
"""The losses that a planted problem can have."""


def _labels(rng: Any, shape: tuple[int, ...]) -> np.ndarray:
    return rng.integers(0, 1 + shape[0] // 2, shape)


def _equations(rng: Any, shape: tuple[int, ...], length: float, slope: float) -> Any:
    A = rng.standard_normal((1 + shape[0] // 3, shape[0]))
    return prox.Affine(A, length * A @ rng.standard_normal(shape))


def _quadratic_form(rng: Any, shape: tuple[int, ...], length: float, slope: float) -> Any:
    root = rng.standard_normal(2 * shape)
    return prox.Quadratic(
        slope / length / shape[0] * root @ root.T, slope * rng.uniform(-1, 1, shape)
    )


def _rotated(rng: Any, shape: tuple[int, ...], length: float, slope: float) -> Any:
    return prox.Compose(prox.L1(slope / 2), np.linalg.qr(rng.standard_normal(2 * shape))[0])


# Each makes g from a generator, the shape and length scale of x, and the size of a gradient.
_Maker = Callable[[Any, tuple[int, ...], float, float], Any]
_MATRIX_MAKERS: dict[str, _Maker] = {
    "l21": lambda rng, shape, length, slope: prox.L21(slope * rng.uniform(0, 2, shape[0]), 1),
    "nuclear": lambda rng, shape, length, slope: prox.Nuclear(slope),
    "nuclear_ball": lambda rng, shape, length, slope: prox.NuclearBall(length * shape[0] / 2),
    "psd": lambda rng, shape, length, slope: prox.PSD(),
    "spectral_box": lambda rng, shape, length, slope: prox.SpectralBox(-length / 2, length),
    "log_det": lambda rng, shape, length, slope: prox.LogDet(slope * length),
}
_MAKERS: dict[str, _Maker] = {
    "none": lambda rng, shape, length, slope: None,
    "l1": lambda rng, shape, length, slope: prox.L1(slope * rng.uniform(0, 1, shape)),
    "box": lambda rng, shape, length, slope: prox.Box(-length, length * rng.uniform(-1, 1, shape)),
    "nonnegative": lambda rng, shape, length, slope: prox.NonNegative(),
    "elastic_net": lambda rng, shape, length, slope: prox.ElasticNet(slope / 2, slope / length),
    "squared_l2": lambda rng, shape, length, slope: prox.SquaredL2(slope / length),
    "huber": lambda rng, shape, length, slope: prox.Huber(slope / length, length / 2),
    "hinge": lambda rng, shape, length, slope: prox.Hinge(slope, length / 2),
    "nonnegative_l1": lambda rng, shape, length, slope: prox.NonNegativeL1(slope / 2),
    "log_barrier": lambda rng, shape, length, slope: prox.LogBarrier(slope * length),
    "negative_entropy": lambda rng, shape, length, slope: prox.NegativeEntropy(slope, length),
    "l2": lambda rng, shape, length, slope: prox.L2(slope),
    "linf": lambda rng, shape, length, slope: prox.LInf(slope),
    "group_l1": lambda rng, shape, length, slope: prox.GroupL1(slope, _labels(rng, shape)),
    "sparse_group": lambda rng, shape, length, slope: prox.SparseGroup(
        slope / 4, slope / 2, _labels(rng, shape)
    ),
    "slope": lambda rng, shape, length, slope: prox.Slope(slope * np.linspace(1, 0.1, shape[0])),
    "total_variation": lambda rng, shape, length, slope: prox.TotalVariation1D(slope / 2),
    "quadratic": _quadratic_form,
    "rotated_l1": _rotated,
    "simplex": lambda rng, shape, length, slope: prox.Simplex(2 * length),
    "l1_ball": lambda rng, shape, length, slope: prox.L1Ball(2 * length),
    "l2_ball": lambda rng, shape, length, slope: prox.L2Ball(length),
    "linf_ball": lambda rng, shape, length, slope: prox.LInfBall(length),
    "box_sum": lambda rng, shape, length, slope: prox.BoxSum(-length, length, length / 2),
    "half_space": lambda rng, shape, length, slope: prox.HalfSpace(
        rng.uniform(1, 2, shape), -length
    ),
    "hyperplane": lambda rng, shape, length, slope: prox.Hyperplane(
        rng.uniform(1, 2, shape), length
    ),
    "affine": _equations,
    "second_order_cone": lambda rng, shape, length, slope: prox.SecondOrderCone(),
    "isotonic": lambda rng, shape, length, slope: prox.Isotonic(),
    **_MATRIX_MAKERS,
}
PENALTIES = tuple(_MAKERS)
"""The penalties and constraints that a planted problem can have."""


class _PlantedLoss(Loss):
    def __init__(self, kind: str, A: Array, centre: Array, pull: Array, scale: float) -> None:
        self.kind, self.A, self.centre, self.pull, self.scale = kind, A, centre, pull, scale

    def _data(self) -> Array:
        return self.A

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        shift = arrays.flat(x) - self.centre
        total, slopes = _SHAPES[self.kind][0](self.xp, self.A @ shift)
        gradient = self.xp.reshape(self.scale * (slopes @ self.A) - self.pull, x.shape)
        return self.scale * total - self.pull @ shift if value else None, gradient


@dataclass(frozen=True, eq=False)
class Planted:
    """A problem with a minimizer `x_star`, which is unique if `rank` is x's size.

    `lipschitz(R)` bounds the Lipschitz constant of ∇f within a distance R of `x_star`.
    """

    recipe: str
    f: Any = field(repr=False)
    x0: Any = field(repr=False)
    g: Any = field(repr=False)
    x_star: Any = field(repr=False)
    lipschitz: Callable[[float], float] = field(repr=False)
    rank: int = field(repr=False)


def planted_problem(
    kind: str = "quadratic",
    penalty: str = "none",
    *,
    size: int = 10,
    rank: int | None = None,
    condition: float = 10.0,
    f_scale: float = 1.0,
    x_scale: float = 1.0,
    distance: float = 1.0,
    seed: int = 0,
    like: Array | None = None,
) -> Planted:
    """A convex problem with a known solution. The same arguments give the same data everywhere.

    Args:
        kind: One of `KINDS`. The last two have no global Lipschitz constant.
        penalty: One of `PENALTIES`.
        size: The length of x. For a penalty on matrices, x is the smallest square matrix with
            at least that many entries.
        rank: That of f's Hessian; by default `size`.
        condition: The ratio of the extreme nonzero eigenvalues of AᵀA.
        f_scale, x_scale: The units of F and of x.
        distance: Roughly ‖x⁰ − x*‖, in those units.
        seed: For the random data.
        like: An array whose library, device and dtype to use; by default NumPy's float64.

    >>> import adprox_xp as ax
    >>> p = planted_problem("logistic", "l1")
    >>> np.allclose(ax.minimize(p.f, p.x0, p.g).x, p.x_star)
    True
    """
    checks.choice("kind", kind, KINDS)
    checks.choice("penalty", penalty, PENALTIES)
    size = checks.count("size", size, 1)
    shape = (math.isqrt(size - 1) + 1,) * 2 if penalty in _MATRIX_MAKERS else (size,)
    size = math.prod(shape)
    rank = size if rank is None else min(size, checks.count("rank", rank, 1))
    condition = checks.number("condition", condition, 1.0)
    f_scale = checks.number("f_scale", f_scale, strict=True)
    x_scale = checks.number("x_scale", x_scale, strict=True)
    distance = checks.number("distance", distance)
    recipe = f"{kind!r}, {penalty!r}, {size=}, {rank=}, {condition=}, {f_scale=}, {x_scale=}"
    like = np.zeros(1) if like is None else checks.as_floating("like", like)

    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in (rank + 2, size))
    A = (left * np.geomspace(1, condition**-0.5, rank)) @ right.T / x_scale
    g = _MAKERS[penalty](rng, shape, x_scale, f_scale / x_scale)
    # Every prox gives a point and a subgradient there.
    step, v = x_scale**2 / f_scale, x_scale * rng.standard_normal(shape)
    x_star = v if g is None else g.prox(v, step)
    x0 = x_star + distance * x_scale * clamp(rng.standard_normal(shape), -2, 2) / math.sqrt(size)

    def put(values: np.ndarray) -> Array:
        return arrays.from_host(values, like)

    def lipschitz(radius: float) -> float:
        return f_scale / x_scale**2 * _SHAPES[kind][1](radius / x_scale)

    f = _PlantedLoss(kind, put(A), put(x_star.ravel()), put((v - x_star).ravel() / step), f_scale)
    return Planted(f"{recipe}, {distance=}, {seed=}", f, put(x0), g, put(x_star), lipschitz, rank)
