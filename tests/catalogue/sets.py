"""Rows for sets, functions of matrices and penalties that depend on order."""

from itertools import combinations

import numpy as np
from numpy.linalg import norm

from adprox_xp import prox

from .entry import MATRIX, SQUARE, Entry

rng = np.random.default_rng(7)
A, B = rng.standard_normal((2, 6)), np.array([1.0, -0.5])
Z = A + 1j * rng.standard_normal((2, 6))
RADII = np.array([0.0, 1.0, 2.5])
WIDTHS = np.array([0, 0.5, 1, 2, np.inf, 1])
LOWER, UPPER = np.array([-np.inf, 0, -1, 0.5, 0, -2]), np.array([1, np.inf, 1, 0.5, 2, 0])
WEIGHTS = np.array([2, 1.5, 1.5, 0.5, 0.25, 0])
ONES, EYE = np.ones(6), np.eye(3)


def nearest(v, candidates):
    return min(candidates, key=lambda x: norm(x - v))


def sparse(k):
    def search(v, step):
        index = np.arange(v.size).reshape(v.shape)
        return nearest(v, (v * np.isin(index, kept) for kept in combinations(range(v.size), k)))

    return search


def climbed(v, point, columns):
    """The nearest `point(Q)` over Q with orthonormal columns, by a random search that narrows."""
    rng = np.random.default_rng(0)
    best = np.zeros((max(v.shape), columns))
    for width in 0.7 ** np.arange(50):
        moves = rng.standard_normal((2, 60, *best.shape))
        moves = moves[0] + 1j * moves[1] if np.iscomplexobj(v) else moves[0]
        Q, R = np.linalg.qr(best + width * moves)
        Q = Q * np.sign(np.diagonal(R, axis1=1, axis2=2))[:, None, :]
        best = Q[np.argmin(norm((point(Q) - v).reshape(len(Q), -1), axis=1))]
    return point(best[None])[0]


def sphere(radius):
    return lambda v, step: climbed(v, lambda Q: radius * Q[..., 0], 1)


def orthogonal(v, step):
    return climbed(v, lambda Q: Q.mT if v.shape[0] < v.shape[1] else Q, min(v.shape))


def rank_two(v, step):
    return climbed(v, lambda Q: v @ Q @ Q.conj().mT, 2)


class ScaledOrthogonal(prox.Orthogonal):
    """s times that set, which has no length of its own to change."""

    def __init__(self, s):
        self.s = s

    def _project(self, v):
        return self.s * super()._project(v)

    def _contains(self, x):
        return super()._contains(x / self.s)


def by_rows(search):
    return lambda v, step: np.array([search(row, step) for row in v])


def symmetric(cp, x, lower, upper=None):
    S = (x + x.H) / 2
    bounds = [S >> lower * EYE] + ([] if upper is None else [S << upper * EYE])
    return [x == x.H, *bounds]


def sorted_l1(cp, x):
    drops = WEIGHTS - np.append(WEIGHTS[1:], 0)
    return sum(d * cp.sum_largest(cp.abs(x), k + 1) for k, d in enumerate(drops) if d)


def product(cp, a, x):
    return cp.real(a.conj() @ x) if x.is_complex() else a @ x


def both(name, make, **fields):
    """A real row and a complex one."""
    twin = {**fields, "invalid": ()}
    return [Entry(name, make, **fields), Entry(f"{name}-complex", make, complex=True, **twin)]


SETS = [
    Entry(
        "Simplex",
        lambda s: prox.Simplex(2 * s),
        lambda cp, x: [x >= 0, cp.sum(x) == 2],
        invalid=[
            (lambda: prox.Simplex(-1), "radius"),
            (lambda: prox.Simplex(np.inf), "radius"),
            (lambda: prox.Simplex([1, 2]).prox([1, 2]), "radius"),
            (lambda: prox.Simplex(axis=0.5), "axis"),
            (lambda: prox.Simplex(axis=1).prox(ONES), "axis"),
        ],
    ),
    Entry(
        "Simplex-columns",
        lambda s: prox.Simplex(s, axis=0),
        lambda cp, x: [x >= 0, cp.sum(x, axis=0) == 1],
        shape=MATRIX,
    ),
    Entry(
        "Simplex-radii",
        lambda s: prox.Simplex(s * RADII, axis=-1),
        lambda cp, x: [x >= 0, cp.sum(x, axis=1) == RADII],
        shape=MATRIX,
        one_entry=False,
    ),
    *both(
        "L1Ball",
        lambda s: prox.L1Ball(2 * s),
        cvx=lambda cp, x: [cp.sum(cp.abs(x)) <= 2],
        interior=0.1 * A[0],
        invalid=[(lambda: prox.L1Ball(-1), "radius")],
    ),
    Entry(
        "L1Ball-radii",
        lambda s: prox.L1Ball(s * np.array([0, 2, np.inf]), axis=1),
        lambda cp, x: [x[0] == 0, cp.norm1(x[1]) <= 2],
        shape=MATRIX,
        one_entry=False,
    ),
    *both(
        "L2Ball",
        lambda s: prox.L2Ball(2 * s),
        cvx=lambda cp, x: [cp.norm(x) <= 2],
        interior=0.1 * A[0],
        invalid=[(lambda: prox.L2Ball(-1), "radius")],
    ),
    Entry(
        "L2Ball-columns",
        lambda s: prox.L2Ball(s * WIDTHS[1:5], axis=0),
        lambda cp, x: [cp.norm(x[:, :3], axis=0) <= WIDTHS[1:4]],
        shape=MATRIX,
        one_entry=False,
    ),
    *both(
        "LInfBall",
        lambda s: prox.LInfBall(s),
        cvx=lambda cp, x: [cp.abs(x) <= 1],
        interior=0.1 * A[0],
        invalid=[(lambda: prox.LInfBall([1, -1]), "radius")],
    ),
    Entry(
        "LInfBall-radii",
        lambda s: prox.LInfBall(s * WIDTHS),
        lambda cp, x: [cp.abs(x) <= np.minimum(WIDTHS, 100)],
        complex=True,
        one_entry=False,
    ),
    Entry(
        "HalfSpace",
        lambda s: prox.HalfSpace(-A[0], -s),
        lambda cp, x: [A[0] @ x >= 1],
        interior=5 * A[0],
        one_entry=False,
        invalid=[
            (lambda: prox.HalfSpace([0, 0], -1), "a is 0"),
            (lambda: prox.HalfSpace([1, np.nan], 0), "a contains"),
            (lambda: prox.HalfSpace(1, np.nan), "b must"),
            (lambda: prox.HalfSpace([1, 1], 0).prox(ONES), "a has shape"),
            (lambda: prox.HalfSpace(Z[0], 0).prox(ONES), "a is complex"),
        ],
    ),
    Entry("HalfSpace-sum", lambda s: prox.HalfSpace(2, 0), lambda cp, x: [cp.sum(x) <= 0]),
    Entry("Hyperplane", lambda s: prox.Hyperplane(2, s), lambda cp, x: [cp.sum(x) == 0.5]),
    Entry(
        "Hyperplane-lines",
        lambda s: prox.Hyperplane([1, 2, 0, -1], s * np.array([1.0, 0, -2]), axis=1),
        lambda cp, x: [x @ np.array([1, 2, 0, -1]) == np.array([1.0, 0, -2])],
        shape=MATRIX,
        one_entry=False,
    ),
    Entry(
        "HalfSpace-lines",
        lambda s: prox.HalfSpace([[1], [2], [-1]], s, axis=0),
        lambda cp, x: [np.array([1, 2, -1]) @ x <= 1],
        shape=MATRIX,
        one_entry=False,
    ),
    Entry(
        "Hyperplane-complex",
        lambda s: prox.Hyperplane(Z[0], s),
        lambda cp, x: [product(cp, Z[0], x) == 1],
        complex=True,
        one_entry=False,
    ),
    Entry(
        "BoxSum",
        lambda s: prox.BoxSum(-s, 2 * s, 1.5 * s),
        lambda cp, x: [x >= -1, x <= 2, cp.sum(x) == 1.5],
        invalid=[
            (lambda: prox.BoxSum(1, 0, 1), "lower"),
            (lambda: prox.BoxSum(0, 1, np.inf), "total"),
            (lambda: prox.BoxSum(0, 1, 7).prox(ONES), "empty"),
            (lambda: prox.BoxSum(ONES, None, 5).prox(ONES), "empty"),
        ],
    ),
    Entry(
        "BoxSum-bounds",
        lambda s: prox.BoxSum(s * LOWER, s * UPPER, s),
        lambda cp, x: [x >= np.maximum(LOWER, -100), x <= np.minimum(UPPER, 100), cp.sum(x) == 1],
        one_entry=False,
    ),
    Entry(
        "BoxSum-rows",
        lambda s: prox.BoxSum(0, s, s * np.array([0, 2, 4]), axis=1),
        lambda cp, x: [x >= 0, x <= 1, cp.sum(x, axis=1) == np.array([0, 2, 4])],
        shape=MATRIX,
        one_entry=False,
    ),
    Entry(
        "SecondOrderCone",
        lambda s: prox.SecondOrderCone(),
        lambda cp, x: [cp.norm(x[:-1]) <= x[-1]],
        interior=np.append(A[0, 1:], 9),
    ),
    Entry(
        "SecondOrderCone-columns",
        lambda s: prox.SecondOrderCone(axis=0),
        lambda cp, x: [cp.norm(x[:-1], axis=0) <= x[-1]],
        shape=MATRIX,
    ),
    *both(
        "KSparse",
        lambda s: prox.KSparse(2),
        brute=sparse(2),
        invalid=[(lambda: prox.KSparse(-1), "k must"), (lambda: prox.KSparse(1.5), "k must")],
    ),
    Entry("KSparse-rows", lambda s: prox.KSparse(1, 1), brute=by_rows(sparse(1)), shape=MATRIX),
    *both(
        "Sphere",
        lambda s: prox.Sphere(2 * s),
        brute=sphere(2),
        invalid=[(lambda: prox.Sphere(np.inf), "radius")],
    ),
    Entry("Sphere-rows", lambda s: prox.Sphere(s, 1), brute=by_rows(sphere(1)), shape=MATRIX),
    Entry(
        "Affine",
        lambda s: prox.Affine(A, s * B),
        lambda cp, x: [A @ x == B],
        one_entry=False,
        invalid=[
            (lambda: prox.Affine([[1, 1], [2, 2]], [1, 2.001]), "inconsistent"),
            (lambda: prox.Affine([[1, 1], [0, 0]], [1, 1e-30]), "inconsistent"),
            (lambda: prox.Affine(A, ONES), "b has shape"),
            (lambda: prox.Affine(A * np.nan, B), "A contains NaN"),
            (lambda: prox.Affine(A, B).prox(B), "6 columns"),
        ],
    ),
    Entry(
        "Affine-complex",
        lambda s: prox.Affine(Z, s * B),
        lambda cp, x: [Z @ x == B],
        complex=True,
        one_entry=False,
    ),
]

MATRICES = [
    *both(
        "Nuclear",
        lambda s: prox.Nuclear(2 * s),
        cvx=lambda cp, x: 2 * cp.normNuc(x),
        shape=MATRIX,
        invalid=[(lambda: prox.Nuclear(-1), "strength"), (lambda: prox.Nuclear()(ONES), "matrix")],
    ),
    *both(
        "NuclearBall",
        lambda s: prox.NuclearBall(3 * s),
        cvx=lambda cp, x: [cp.normNuc(x) <= 3],
        shape=MATRIX,
        interior=0.1 * A.reshape(MATRIX),
        invalid=[(lambda: prox.NuclearBall(-1), "radius")],
    ),
    *both(
        "PSD",
        lambda s: prox.PSD(),
        cvx=lambda cp, x: symmetric(cp, x, 0),
        shape=SQUARE,
        interior=EYE + 0.1,
        invalid=[(lambda: prox.PSD().prox(A), "square")],
    ),
    *both(
        "SpectralBox",
        lambda s: prox.SpectralBox(-s, 2 * s),
        cvx=lambda cp, x: symmetric(cp, x, -1, 2),
        shape=SQUARE,
        interior=EYE + 0.1,
        invalid=[
            (lambda: prox.SpectralBox(2, 1), "no room"),
            (lambda: prox.SpectralBox([0, 1]), "lower must be one"),
        ],
    ),
    *both(
        "LogDet",
        lambda s: prox.LogDet(2 * s * s),
        cvx=lambda cp, x: (-2 * cp.log_det((x + x.H) / 2), [x == x.H]),
        shape=SQUARE,
        squares=True,
        invalid=[(lambda: prox.LogDet(0), "strength"), (lambda: prox.LogDet()(A), "square")],
    ),
    *both(
        "Rank",
        lambda s: prox.Rank(2),
        brute=rank_two,
        shape=MATRIX,
        invalid=[(lambda: prox.Rank(1.5), "rank")],
    ),
    *both(
        "Orthogonal",
        lambda s: prox.Orthogonal() if s == 1 else ScaledOrthogonal(s),
        brute=orthogonal,
        shape=MATRIX,
    ),
    Entry(
        "Quadratic",
        lambda s: prox.Quadratic(A.T @ A, s * WEIGHTS),
        lambda cp, x: cp.sum_squares(A @ x) / 2 + WEIGHTS @ x,
        one_entry=False,
        invalid=[
            (lambda: prox.Quadratic(A), "Q must be a square"),
            (lambda: prox.Quadratic(-EYE), "Q must be positive"),
            (lambda: prox.Quadratic(EYE, B), "c has shape"),
            (lambda: prox.Quadratic(EYE).prox(B), "3 rows"),
        ],
    ),
    Entry(
        "Quadratic-complex",
        lambda s: prox.Quadratic(Z.conj().T @ Z, s * Z[0]),
        lambda cp, x: cp.sum_squares(Z @ x) / 2 + product(cp, Z[0], x),
        complex=True,
        one_entry=False,
    ),
]

SEQUENTIAL = [
    Entry(
        "Isotonic",
        lambda s: prox.Isotonic(),
        lambda cp, x: [cp.diff(x) >= 0],
        interior=np.sort(A[0]),
        host_side=True,
        invalid=[(lambda: prox.Isotonic("down"), "increasing")],
    ),
    Entry(
        "Isotonic-columns",
        lambda s: prox.Isotonic(False, axis=0),
        lambda cp, x: [x[1:] <= x[:-1]],
        shape=MATRIX,
        host_side=True,
    ),
    Entry(
        "TotalVariation1D",
        lambda s: prox.TotalVariation1D(0.5 * s),
        lambda cp, x: 0.5 * cp.norm1(cp.diff(x)),
        host_side=True,
        invalid=[(lambda: prox.TotalVariation1D(-1), "strength")],
    ),
    Entry(
        "TotalVariation1D-columns",
        lambda s: prox.TotalVariation1D(s, axis=0),
        lambda cp, x: cp.sum(cp.abs(x[1:] - x[:-1])),
        shape=MATRIX,
        host_side=True,
    ),
    *both(
        "Slope",
        lambda s: prox.Slope(s * WEIGHTS),
        cvx=sorted_l1,
        one_entry=False,
        host_side=True,
        invalid=[
            (lambda: prox.Slope([1, 2]), "weights must not increase"),
            (lambda: prox.Slope([1, -1]), "weights"),
            (lambda: prox.Slope(1), "weights must be a vector"),
            (lambda: prox.Slope([2, 1]).prox(ONES), "2 weights"),
        ],
    ),
]

ENTRIES = [*SETS, *MATRICES, *SEQUENTIAL]
