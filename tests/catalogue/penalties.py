"""Rows for separable penalties, norms, groups and the rules that build new penalties."""

import numpy as np

from adprox_xp import prox

from .entry import MATRIX, Entry

INF, ONES = np.inf, np.ones(6)
FINITE = np.array([0.5, 0.0, 2.0, 1.0, 0.25, 3.0])
WEIGHTS = np.array([0.5, 0.0, 2.0, 1.0, 0.25, INF])
LABELS = np.array([7, -1, 7, 3, 7, 3])
MEMBERS = [[1], [3, 5], [0, 2, 4]]
SHIFT = np.array([0.3, -1.1, 2.7, 0.0, 0.9, -0.1])
ROWS = np.array([0.5, 0.0, 3.0])
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
FOURIER = np.fft.fft(np.eye(6), norm="ortho")


def fixed(name, make, cvx, **options):
    """A row whose parameters have the shape of x."""
    return Entry(name, make, cvx, one_entry=False, **options)


def weighted(cp, terms, x):
    return WEIGHTS[:5] @ terms[:5], [x[5] == 0]


def squares(cp, x):
    return cp.sum_squares(cp.abs(x))


def groups(cp, x, weights=(1.5, 1.5, 1.5)):
    return sum(w * cp.norm(x[members]) for w, members in zip(weights, MEMBERS, strict=True))


def bad_strength(kind, *others):
    return [(lambda bad=bad: kind(bad, *others), "strength") for bad in (-1, np.nan, [1, -1], 1j)]


def search(penalty):
    """The best modulus for each entry, on finer and finer grids that each include 0."""

    def brute(v, step):
        size = np.abs(v)
        best, reach = size / 2, size / 2
        for _ in range(4):
            grid = np.clip(best + reach * np.linspace(-1, 1, 801)[:, None], 0, size)
            grid = np.vstack([0 * size, grid])
            costs = penalty(grid) + (grid - size) ** 2 / (2 * step)
            best, reach = grid[np.argmin(costs, axis=0), np.arange(len(v))], reach / 200
        return best * np.sign(v)

    return brute


def mcp(a, strength=0.8, gamma=2.0):
    return np.where(
        a <= gamma * strength, strength * a - a * a / (2 * gamma), gamma * strength**2 / 2
    )


def scad(a, strength=0.6, gamma=3.0):
    middle = (2 * gamma * strength * a - a * a - strength**2) / (2 * (gamma - 1))
    beyond = np.where(a <= gamma * strength, middle, strength**2 * (gamma + 1) / 2)
    return np.where(a <= strength, strength * a, beyond)


def and_complex(name, make, cvx=None, **options):
    twin = f"{name}{'_' if '-' in name else '-'}complex"
    return [
        Entry(name, make, cvx, **options),
        Entry(twin, make, cvx, **{**options, "complex": True, "invalid": ()}),
    ]


SEPARABLE = [
    Entry("Zero", lambda s: prox.Zero(), lambda cp, x: []),
    *and_complex(
        "L1",
        lambda s: prox.L1(0.7 * s),
        lambda cp, x: 0.7 * cp.norm1(x),
        invalid=[*bad_strength(prox.L1), (lambda: prox.L1([1, 2]).prox(ONES), "strength")],
    ),
    *and_complex(
        "ElasticNet",
        lambda s: prox.ElasticNet(s * WEIGHTS, 0.5),
        lambda cp, x: (WEIGHTS[:5] @ cp.abs(x)[:5] + squares(cp, x) / 4, [x[5] == 0]),
        one_entry=False,
        invalid=[(lambda: prox.ElasticNet(-1, 1), "l1"), (lambda: prox.ElasticNet(1, -1), "l2")],
    ),
    *and_complex(
        "SquaredL2",
        lambda s: prox.SquaredL2(3),
        lambda cp, x: 1.5 * squares(cp, x),
        invalid=bad_strength(prox.SquaredL2),
    ),
    *and_complex(
        "Huber",
        lambda s: prox.Huber(WEIGHTS, 0.8 * s),
        lambda cp, x: weighted(cp, cp.huber(cp.abs(x), 0.8) / 2, x),
        one_entry=False,
        invalid=[*bad_strength(prox.Huber), (lambda: prox.Huber(1, 0), "delta")],
    ),
    fixed(
        "Hinge",
        lambda s: prox.Hinge(s * WEIGHTS, s),
        lambda cp, x: (WEIGHTS[:5] @ cp.pos(1 - x[:5]), [x[5] >= 1]),
        invalid=[*bad_strength(prox.Hinge), (lambda: prox.Hinge().prox([1j]), "real")],
    ),
    fixed(
        "NonNegativeL1",
        lambda s: prox.NonNegativeL1(s * WEIGHTS),
        lambda cp, x: (WEIGHTS[:5] @ x[:5], [x >= 0, x[5] == 0]),
        invalid=bad_strength(prox.NonNegativeL1),
    ),
    Entry(
        "LogBarrier",
        lambda s: prox.LogBarrier(0.7 * s * s),
        lambda cp, x: -0.7 * cp.sum(cp.log(x)),
        squares=True,
        invalid=[*bad_strength(prox.LogBarrier), (lambda: prox.LogBarrier(INF), "strength")],
    ),
    fixed(
        "NegativeEntropy",
        lambda s: prox.NegativeEntropy(s * FINITE, s),
        lambda cp, x: (-FINITE @ cp.entr(x), [x >= 0]),
        invalid=[
            *bad_strength(prox.NegativeEntropy),
            (lambda: prox.NegativeEntropy(1, 0), "refer"),
        ],
    ),
    Entry(
        "Box",
        lambda s: prox.Box(-s, 2 * s),
        lambda cp, x: [x >= -1, x <= 2],
        interior=np.linspace(-0.5, 1, 6),
        invalid=[(lambda: prox.Box(1, 0), "lower")],
    ),
    Entry("NonNegative", lambda s: prox.NonNegative(), lambda cp, x: [x >= 0], interior=ONES),
]

NONCONVEX = [
    *and_complex(
        "L0",
        lambda s: prox.L0(0.5 * s * s),
        brute=search(lambda a: 0.5 * (a != 0)),
        squares=True,
        invalid=bad_strength(prox.L0),
    ),
    *and_complex(
        "MCP",
        lambda s: prox.MCP(0.8 * s, 2),
        brute=search(mcp),
        invalid=[*bad_strength(prox.MCP), (lambda: prox.MCP(1, 0), "gamma")],
    ),
    Entry(
        "SCAD",
        lambda s: prox.SCAD(0.6 * s, 3),
        brute=search(scad),
        invalid=[*bad_strength(prox.SCAD), (lambda: prox.SCAD(1, 1), "gamma")],
    ),
    Entry(
        "LogSum",
        lambda s: prox.LogSum(0.4 * s * s, 0.3 * s),
        brute=search(lambda a: 0.4 * np.log1p(a / 0.3)),
        squares=True,
        invalid=[*bad_strength(prox.LogSum), (lambda: prox.LogSum(1, 0), "scale")],
    ),
    *and_complex(
        "LHalf",
        lambda s: prox.LHalf(0.7 * s**1.5),
        brute=search(lambda a: 0.7 * np.sqrt(a)),
        squares=True,
        invalid=bad_strength(prox.LHalf),
    ),
]

NORMS = [
    *and_complex(
        "L2",
        lambda s: prox.L2(1.5 * s),
        lambda cp, x: 1.5 * cp.norm(x),
        invalid=[*bad_strength(prox.L2), (lambda: prox.L2(ONES).prox(ONES), "strength")],
    ),
    fixed(
        "L21",
        lambda s: prox.L21(s * ROWS, 1),
        lambda cp, x: ROWS @ cp.norm(x, 2, axis=1),
        shape=MATRIX,
        invalid=[
            (lambda: prox.L21(1, 0.5), "axis"),
            (lambda: prox.L21(1, 1).prox(ONES), "axis"),
            (lambda: prox.L21(ROWS, 0).prox(np.ones(MATRIX)), "strength"),
        ],
    ),
    fixed(
        "L21-axes",
        lambda s: prox.L21(s * ROWS, (0, -1)),
        lambda cp, x: sum(ROWS[j] * cp.norm(x[:, j, :], "fro") for j in range(3)),
        shape=(2, 3, 2),
        invalid=[
            (lambda: prox.L21(1, ()), "axis"),
            (lambda: prox.L21(1, (0, None)), "axis"),
            (lambda: prox.L21(1, (0, 2)).prox(np.ones(MATRIX)), "axis"),
            (lambda: prox.L21(1, (1, -1)).prox(np.ones(MATRIX)), "each once"),
            (lambda: prox.L21(ROWS, (0, 1)).prox(np.ones((2, 3, 2))), "strength"),
        ],
    ),
    *and_complex(
        "LInf",
        lambda s: prox.LInf(1.5 * s),
        lambda cp, x: 1.5 * cp.max(cp.abs(x)),
        invalid=bad_strength(prox.LInf),
    ),
    Entry(
        "LInf-columns",
        lambda s: prox.LInf(2 * s, axis=0),
        lambda cp, x: 2 * cp.sum(cp.max(cp.abs(x), axis=0)),
        shape=MATRIX,
    ),
    *and_complex(
        "GroupL1",
        lambda s: prox.GroupL1(s * np.array([0, INF, 1.5]), LABELS),
        lambda cp, x: (groups(cp, x, (0, 0, 1.5)), [x[MEMBERS[1]] == 0]),
        one_entry=False,
        invalid=[
            *bad_strength(prox.GroupL1, [0, 1]),
            (lambda: prox.GroupL1([1, 2], LABELS), "strength"),
            (lambda: prox.GroupL1(1, [0, 1]).prox(ONES), "groups"),
            (lambda: prox.GroupL1(1, MEMBERS), "groups"),
            (lambda: prox.GroupL1(1, [0, np.nan]), "groups"),
            (lambda: prox.GroupL1(1, 3), "groups"),
        ],
    ),
    fixed(
        "SparseGroup",
        lambda s: prox.SparseGroup(0.4 * s, 1.5 * s, LABELS),
        lambda cp, x: 0.4 * cp.norm1(x) + groups(cp, x),
        invalid=[(lambda: prox.SparseGroup(-1, 1, LABELS), "l1")],
    ),
]

RULES = [
    fixed(
        "Blocks",
        lambda s: prox.Blocks([prox.L1(s), None], sizes=[3, 3]),
        lambda cp, x: cp.norm1(x[:3]),
    ),
    Entry(
        "Scale",
        lambda s: 3 * prox.L2(s / 2),
        lambda cp, x: 1.5 * cp.norm(x),
        invalid=[
            (lambda bad=bad: (bad * prox.L1()).prox(ONES), "factor") for bad in (0, -1, INF, ONES)
        ],
    ),
    fixed(
        "Translate",
        lambda s: prox.Translate(prox.Box(-0.1 * s, 0.7 * s), s * SHIFT),
        lambda cp, x: [x - SHIFT >= -0.1, x - SHIFT <= 0.7],
        invalid=[
            (lambda: prox.Translate(prox.L1(), np.nan), "shift"),
            (lambda: prox.Translate(prox.L1(), 1j).prox(ONES), "shift"),
            (lambda: prox.Translate(3, 1), "g must"),
        ],
    ),
    fixed(
        "AddLinear",
        lambda s: prox.AddLinear(prox.L1(s), s * (1 + 2j) * SHIFT),
        lambda cp, x: cp.norm1(x) + cp.real((1 - 2j) * SHIFT @ x),
        complex=True,
        invalid=[(lambda: prox.AddLinear(prox.L1(), [1, 2]).prox(ONES), "'s c ")],
    ),
    fixed(
        "AddQuadratic",
        lambda s: prox.AddQuadratic(prox.L2(s), 2, s * SHIFT),
        lambda cp, x: cp.norm(x) + cp.sum_squares(x - SHIFT),
        invalid=[(lambda: prox.AddQuadratic(prox.L1(), -1), "strength")],
    ),
    fixed(
        "Compose",
        lambda s: prox.Compose(prox.NonNegativeL1(s / 2), ROTATION),
        lambda cp, x: (cp.sum(ROTATION @ x) / 2, [ROTATION @ x >= 0]),
        invalid=[
            (lambda: prox.Compose(prox.L1(), 1.01 * ROTATION), "Q is not orthogonal"),
            (lambda: prox.Compose(prox.L1(), np.nan * ROTATION), "Q"),
            (lambda: prox.Compose(prox.L1(), ROTATION[:3]), "Q"),
            (lambda: prox.Compose(prox.L1(), ROTATION).prox(ROWS), "Q"),
            (lambda: prox.Compose(prox.L1(), (np.fft.fft, np.fft.ifft)).prox(ONES + 0j), "Q"),
            (lambda: prox.Compose(prox.L1(), (np.fft.fft, np.fft.ifft)).prox(ONES), "complex"),
        ],
    ),
    fixed(
        "Compose-complex",
        lambda s: prox.Compose(prox.L1(s), FOURIER),
        lambda cp, x: cp.norm1(FOURIER @ x),
        complex=True,
    ),
    fixed(
        "Conjugate",
        lambda s: prox.Conjugate(prox.GroupL1(1.5 * s, LABELS)),
        lambda cp, x: [cp.norm(x[members]) <= 1.5 for members in MEMBERS],
        invalid=[
            (lambda: prox.Conjugate(prox.L0()), "not convex"),
            (lambda: prox.Conjugate(prox.Hinge())(ONES), "no value"),
        ],
    ),
    Entry(
        "Conjugate-box",
        lambda s: prox.Conjugate(prox.Box(-s, None)),
        lambda cp, x: (-cp.sum(x), [x <= 0]),
    ),
    Entry(
        "Conjugate-elastic_net",
        lambda s: prox.Conjugate(2 * prox.ElasticNet(s / 2, 1)),
        lambda cp, x: cp.sum_squares(cp.pos(cp.abs(x) - 1)) / 4,
    ),
    Entry(
        "add",
        lambda s: (
            prox.L1(s / 2) + 2 * prox.SquaredL2(0.25) + prox.Box(-s, 2 * s) + prox.Box(None, s)
        ),
        lambda cp, x: (cp.norm1(x) / 2 + cp.sum_squares(x) / 4, [x >= -1, x <= 1]),
        invalid=[
            (lambda: prox.L2() + prox.Box(1, 2), "no known form"),
            (lambda: prox.L2() + prox.SquaredL2(ONES), "no known form"),
            (lambda: prox.L1() + 1, "each term"),
            (lambda: (prox.Box(0, 1) + prox.Box(2, 3)).prox(ONES), "no room"),
        ],
    ),
    fixed(
        "add-groups",
        lambda s: prox.GroupL1(1.5 * s, LABELS) + prox.NonNegativeL1(s / 4) + prox.SquaredL2(),
        lambda cp, x: (groups(cp, x) + cp.sum(x) / 4 + cp.sum_squares(x) / 2, [x >= 0]),
    ),
]

ENTRIES = [*SEPARABLE, *NONCONVEX, *NORMS, *RULES]
