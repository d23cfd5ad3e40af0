"""The catalogue's losses, penalties and third terms, each beside its form in CVXPY."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from adprox_xp import losses, operators, prox

from .data import exact, pick


def model(rng, name, A, w, intercept, tags):
    """(loss for a cast, CVXPY loss of z, slopes at z = 0, w rescaled to the signal)."""
    n, sparse = len(A), tags["data"] == "sparse"
    z = (A - A.mean(0)) @ w
    z, w = z / (z.std() or 1), w / (z.std() or 1)
    noise = rng.standard_normal(z.shape)
    weights = exact(rng.exponential(size=n) * (rng.random(n) > 0.1)) if tags["weights"] else None
    u, options = np.ones(n) if weights is None else weights, {}
    shift = exact(np.random.default_rng(n).standard_normal(z.shape)) if tags["offset"] else None
    if name in ("LeastSquares", "Huber", "LogSumExp"):
        unit = pick(rng, [1, 1, 1e-3, 1e3])
        noise = rng.standard_t(2, z.shape) if name == "Huber" else noise
        y = unit * (z + pick(rng, [0.01, 0.3]) * noise + intercept * pick(rng, [0, 3, 100]))
        y, w, width = exact(y), unit * w, exact(unit * pick(rng, [0.1, 1]))
    if name == "LeastSquares":
        each, slopes = (lambda z: cp.square(z - y) / 2), -y
    elif name == "Huber":
        options["delta"] = width
        each = lambda z: width**2 * cp.huber((z - y) / width) / 2
        slopes = -np.clip(y - intercept * np.median(y), -width, width)
    elif name == "LogSumExp":  # a smooth Chebyshev fit
        A, y, slopes = np.vstack([A, -A]), np.r_[y, -y], np.sign(y) * (abs(y) == abs(y).max())
        f = lambda c: losses.LogSumExp(sp.csr_array(c(A)) if sparse else c(A), c(y), width)
        return f, lambda z: width * cp.log_sum_exp((cp.hstack([z, -z]) - y) / width), slopes, w
    elif name in ("Logistic", "SquaredHinge"):
        y = np.where(z + (0.02 if tags["separable"] else 1.5) * noise > 0, 1.0, -1.0)
        bend = cp.logistic if name == "Logistic" else lambda m: cp.square(cp.pos(1 + m))
        each, slopes = (lambda z: bend(-cp.multiply(y, z))), -y / 2
    elif name == "Poisson":
        y = exact(rng.poisson(np.exp(z.clip(-3, 3) + intercept * pick(rng, [0, 4]))))
        each, slopes = (lambda z: cp.exp(z) - cp.multiply(y, z)), 1 - y
    elif name == "Gamma":
        y = exact(rng.gamma(2, np.exp(z.clip(-3, 3) + intercept * pick(rng, [0, 6])) / 2))
        each, slopes = (lambda z: z + cp.exp(np.log(y) - z)), 1 - y / y.mean() ** intercept
    elif name == "Tweedie":
        mean, power = (
            np.exp(z.clip(-3, 3) + intercept * pick(rng, [0, 6])),
            pick(rng, [1.125, 1.5, 1.875]),
        )
        y, options["power"] = exact(mean * rng.gamma(rng.poisson(1, n) + 1e-300)), power
        rising, falling = 2 - power, power - 1
        each = lambda z: (
            cp.exp(rising * z) / rising
            + cp.multiply(y, cp.exp(cp.multiply(-falling * (y > 0), z))) / falling
        )
        slopes = 1 - y / y.mean() ** intercept
    elif name == "KullbackLeibler":  # with a background; in the faintest, many counts are 0
        unit = pick(rng, [0.0625, 3, 1000])
        w, shift = unit * w, exact(unit * (10 + abs(A @ w).max() * (not intercept) + 0 * z))
        y = exact(rng.poisson((unit * z.clip(-5, 5) if intercept else A @ w) + shift))
        each, slopes = (lambda z: cp.kl_div(y, z)), 1 - y / shift
    elif name == "Cox":
        return *cox(rng, A, z, weights, shift, sparse), w
    else:  # Multinomial
        y = np.argmax(z + (0.02 if tags["separable"] else 1.5) * noise, axis=1)
        y[:3] = range(3)
        hot = np.eye(3)[y]
        each = lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(hot, z), axis=1)
        slopes = 1 / 3 - hot

    def f(c):
        stored = sp.csr_array(c(A)) if sparse else c(A)
        given = None if weights is None else c(weights)
        more = options | {"offset": None if shift is None else c(shift)}
        return getattr(losses, name)(stored, c(y), weights=given, intercept=intercept, **more)

    def of_z(z):
        z = z if shift is None else z + shift
        if not u.all():  # a row of no weight has no domain, and must not overflow
            counts = np.broadcast_to((u > 0).reshape(-1, *[1] * (z.ndim - 1)), z.shape)
            z = cp.multiply(counts, z) + ~counts
        return cp.sum(u @ each(z))

    return f, of_z, slopes - intercept * slopes.mean(0), w


def cox(rng, A, z, weights, shift, sparse):
    """A few times, so that there are ties, and few terms for CVXPY."""
    n, ties = len(A), pick(rng, ["efron", "breslow"])
    lives = rng.exponential(np.exp(-z.clip(-3, 3)))
    time = np.digitize(lives, np.quantile(lives, np.arange(1, 8) / 8))
    u = np.ones(n) if weights is None else weights
    event = rng.random(n) < min(0.7, 25 / n if ties == "efron" else 1)
    event[np.argmax(u)] = True
    terms = []
    for t in np.unique(time[event & (u > 0)]):
        tied = event & (time == t) & (u > 0)
        shares = np.arange(tied.sum()) / tied.sum() if ties == "efron" else [0]
        terms += [(u[tied].sum() / len(shares), u * (time >= t) * (1 - s * tied)) for s in shares]

    def of_z(z):
        z = z if shift is None else z + shift
        logs = (mass * cp.log_sum_exp(z[at > 0] + np.log(at[at > 0])) for mass, at in terms)
        return sum(logs) - (u * event) @ z

    def f(c):
        given, offset = (None if part is None else c(part) for part in (weights, shift))
        return losses.Cox(
            sp.csr_array(c(A)) if sparse else c(A), time, event, ties, given, offset=offset
        )

    return f, of_z, sum(mass * at / at.sum() for mass, at in terms) - u * event


def vector_penalties(rng, w, lam, mu, share):
    """name: (g for a cast, x -> (CVXPY value, constraints), whether it bounds x)."""
    p, size = len(w), exact(share * abs(w).max())
    r1, r2 = exact(share * abs(w).sum()), exact(share * np.linalg.norm(w))
    groups, a = np.arange(p) // 3, exact(rng.standard_normal(p))
    each, shift = exact(lam * rng.uniform(0.2, 2, p)), exact(w * rng.standard_normal(p))
    some = each * (np.arange(p) > 0)  # the first coefficient is free
    falling = exact(lam * np.repeat([1, 0.5, 0.25], [1, 2, p - 3]))
    C, d = exact(rng.standard_normal((3, p))), exact(size * rng.standard_normal(3))
    Q = exact(mu * (2.5 * np.eye(p) - np.eye(p, k=1) - np.eye(p, k=-1)))
    root, swap = np.linalg.cholesky(Q).T, np.eye(p)[rng.permutation(p)]
    l1, sq = cp.norm1, cp.sum_squares
    norms = lambda x: sum(cp.norm2(x[j : j + 3]) for j in range(0, p, 3))
    entry = lambda g, value=lambda x: 0, holds=lambda x: [], bounds=True: (
        g,
        lambda x: (value(x), holds(x)),
        bounds,
    )
    is_set = lambda g, holds, bounds=True: entry(g, holds=holds, bounds=bounds)
    top = cp.sum_largest
    return {
        "none": entry(lambda c: None, bounds=False),
        "L1": entry(lambda c: prox.L1(lam), lambda x: lam * l1(x)),
        "L1 weighted": entry(lambda c: prox.L1(c(each)), lambda x: each @ cp.abs(x)),
        "L1 one free": entry(lambda c: prox.L1(c(some)), lambda x: some @ cp.abs(x)),
        "ElasticNet": entry(
            lambda c: prox.ElasticNet(lam, mu), lambda x: lam * l1(x) + mu / 2 * sq(x)
        ),
        "SquaredL2": entry(lambda c: prox.SquaredL2(mu), lambda x: mu / 2 * sq(x)),
        "NonNegativeL1": entry(
            lambda c: prox.NonNegativeL1(lam), lambda x: lam * cp.sum(x), lambda x: [x >= 0]
        ),
        "GroupL1": entry(lambda c: prox.GroupL1(lam, groups), lambda x: lam * norms(x)),
        "SparseGroup": entry(
            lambda c: prox.SparseGroup(lam / 2, lam, groups), lambda x: lam * (l1(x) / 2 + norms(x))
        ),
        "NonNegative": is_set(lambda c: prox.NonNegative(), lambda x: [x >= 0], False),
        "Box": is_set(lambda c: prox.Box(-size / 2, size), lambda x: [x >= -size / 2, x <= size]),
        "LInfBall": is_set(lambda c: prox.LInfBall(size), lambda x: [cp.abs(x) <= size]),
        "Huber": entry(
            lambda c: prox.Huber(mu, size), lambda x: mu * size**2 / 2 * cp.sum(cp.huber(x / size))
        ),
        "Hinge": entry(
            lambda c: prox.Hinge(lam, size / 8),
            lambda x: lam * cp.sum(cp.pos(size / 8 - x)),
            bounds=False,
        ),
        "LogBarrier": entry(
            lambda c: prox.LogBarrier(lam * size / 64),
            lambda x: -lam * size / 64 * cp.sum(cp.log(x)),
            bounds=None,
        ),
        "NegativeEntropy": entry(
            lambda c: prox.NegativeEntropy(lam, size),
            lambda x: -lam * size * cp.sum(cp.entr(x / size)),
            lambda x: [x >= 0],
        ),
        "L2": entry(lambda c: prox.L2(lam), lambda x: lam * cp.norm2(x)),
        "LInf": entry(lambda c: prox.LInf(lam), lambda x: lam * cp.norm_inf(x)),
        "Slope": entry(
            lambda c: prox.Slope(c(falling)),
            lambda x: lam * (l1(x) / 4 + top(cp.abs(x), 3) / 4 + cp.norm_inf(x) / 2),
        ),
        "TotalVariation1D": entry(
            lambda c: prox.TotalVariation1D(lam), lambda x: lam * l1(cp.diff(x)), bounds=False
        ),
        "Quadratic": entry(lambda c: prox.Quadratic(c(Q)), lambda x: sq(root @ x) / 2),
        "BoxSum": is_set(
            lambda c: prox.BoxSum(-size, size, size),
            lambda x: [cp.abs(x) <= size, cp.sum(x) == size],
        ),
        "Simplex": is_set(lambda c: prox.Simplex(r1), lambda x: [x >= 0, cp.sum(x) == r1]),
        "L1Ball": is_set(lambda c: prox.L1Ball(r1), lambda x: [l1(x) <= r1]),
        "L2Ball": is_set(lambda c: prox.L2Ball(r2), lambda x: [cp.norm2(x) <= r2]),
        "HalfSpace": is_set(
            lambda c: prox.HalfSpace(c(a), -size), lambda x: [a @ x <= -size], False
        ),
        "Hyperplane": is_set(
            lambda c: prox.Hyperplane(c(a), size), lambda x: [a @ x == size], False
        ),
        "Affine": is_set(lambda c: prox.Affine(c(C), c(d)), lambda x: [C @ x == d], False),
        "SecondOrderCone": is_set(
            lambda c: prox.SecondOrderCone(), lambda x: [cp.norm2(x[:-1]) <= x[-1]], False
        ),
        "Isotonic": is_set(lambda c: prox.Isotonic(), lambda x: [x[:-1] <= x[1:]], False),
        "Scale": entry(lambda c: 4 * prox.L1(lam / 4), lambda x: lam * l1(x)),
        "Translate": entry(
            lambda c: prox.Translate(prox.L1(lam), c(shift)), lambda x: lam * l1(x - shift)
        ),
        "AddLinear": entry(
            lambda c: prox.AddLinear(prox.L1(lam), c(each / 4)),
            lambda x: lam * l1(x) + each / 4 @ x,
        ),
        "AddQuadratic": entry(
            lambda c: prox.AddQuadratic(prox.L1(lam), mu, c(shift)),
            lambda x: lam * l1(x) + mu / 2 * sq(x - shift),
        ),
        "Compose": entry(
            lambda c: prox.Compose(prox.L1(c(each)), c(swap)), lambda x: each @ cp.abs(swap @ x)
        ),
        "Conjugate": entry(lambda c: prox.Conjugate(prox.L2Ball(lam)), lambda x: lam * cp.norm2(x)),
        "Blocks": entry(
            lambda c: prox.Blocks([prox.L2(lam), prox.L1(lam)], [3, p - 3]),
            lambda x: lam * (cp.norm2(x[:3]) + l1(x[3:])),
        ),
    }


def matrix_penalties(w, lam, share):
    radius = exact(share * np.linalg.norm(w, "nuc"))
    return {
        "L1": (lambda c: prox.L1(lam), lambda x: (lam * cp.sum(cp.abs(x)), []), True),
        "L21": (
            lambda c: prox.L21(lam, 1),
            lambda x: (lam * cp.sum(cp.norm(x, 2, axis=1)), []),
            True,
        ),
        "Nuclear": (lambda c: prox.Nuclear(lam), lambda x: (lam * cp.normNuc(x), []), True),
        "NuclearBall": (
            lambda c: prox.NuclearBall(radius),
            lambda x: (0, [cp.normNuc(x) <= radius]),
            True,
        ),
    }


def third_terms(rng, w, lam, share):
    """name: (h and K for a cast, x -> (CVXPY value, constraints))."""
    p, r2 = len(w), exact(share * np.linalg.norm(w))
    C = exact(rng.standard_normal((max(2, p // 3), p)))
    d, D2 = exact(r2 * rng.uniform(0.01, 0.5, len(C))), np.diff(np.eye(p), 2, axis=0)
    return {
        "fused": (
            lambda c: (prox.L1(lam), operators.Gradient((p,))),
            lambda x: (lam * cp.norm1(cp.diff(x)), []),
        ),
        "trend": (lambda c: (prox.L1(lam), c(D2)), lambda x: (lam * cp.norm1(D2 @ x), [])),
        "Cx<=d": (lambda c: (prox.Box(None, c(d)), c(C)), lambda x: (0, [C @ x <= d])),
        "ball+L1": (
            lambda c: ([prox.L2Ball(r2), prox.L1(lam)], [None, c(C)]),
            lambda x: (lam * cp.norm1(C @ x), [cp.norm2(x) <= r2]),
        ),
    }
