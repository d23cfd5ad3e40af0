"""Convex problems from the catalogue. CVXPY evaluates F in float64, and Clarabel finds F*."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from adprox_xp import losses, operators, prox

from .data import DATA, LEVELS, SHAPES, design, exact, pick
from .terms import matrix_penalties, model, third_terms, vector_penalties

MODELS = ["LeastSquares"] * 3 + ["Logistic"] * 2 + ["Huber", "SquaredHinge", "Poisson", "Gamma"]
MODELS += ["LogSumExp", "Quadratic"]
RARER, RARER_SHARE, OFFSET_SHARE = ["Tweedie", "KullbackLeibler", "Cox"], 0.2, 0.15


def regression(rng, tags):
    """A model with g, and perhaps with a sum or a third term."""
    side = rng.spawn(1)[0]
    family = tags["family"]
    (n, p), matrix = (
        pick(rng, [*SHAPES[:3], (15, 20)] if family == "matrix" else SHAPES),
        family == "matrix",
    )
    name = pick(rng, ["LeastSquares", "Multinomial"] if matrix else MODELS)
    name = pick(side, RARER) if side.random() < RARER_SHARE and not matrix else name
    is_model = name not in ("LogSumExp", "Quadratic")
    tags["offset"] = is_model and side.random() < OFFSET_SHARE
    intercept = is_model and rng.random() < (0.8 if tags["data"] in ("offsets", "raw") else 0.4)
    intercept = intercept and name != "Cox"
    tags.update(loss=name, n=n, p=p, intercept=intercept, weights=is_model and rng.random() < 0.25)
    tags["separable"] = name in ("Logistic", "SquaredHinge", "Multinomial") and rng.random() < 0.4
    A, w, scale = design(rng, tags["data"], n, p)
    w = w[:, None] * rng.standard_normal((p, 3)) if matrix else w
    if name == "Quadratic":
        y = (A - A.mean(0)) @ w + 0.3 * rng.standard_normal(n)
        Q, linear, slopes = A.T @ A, exact(-A.T @ y), -y
        Q = exact(Q + np.diag(1e-5 * np.diag(Q) + (np.diag(Q) == 0)))
        f, root = lambda c: losses.Quadratic(c(Q), c(linear)), np.linalg.cholesky(Q).T
    else:
        f, of_z, slopes, w = model(rng, name, A, w, intercept, tags)
    level, share = LEVELS[tags["level"]]
    lam = exact(level * abs(A.T @ slopes).max())
    mu = exact(lam / abs(w).max())
    table = matrix_penalties(w, lam, share) if matrix else vector_penalties(rng, w, lam, mu, share)
    names = list(table)
    choices = {"entrywise/groups": names[:12], "other g": names[12:], "matrix": names}
    tags["g"] = pick(rng, choices.get(family, ["none", "L1", "NonNegative"]))
    g, penalty, bounds = table[tags["g"]]
    attained = name not in ("Logistic", "Multinomial", "Poisson", "Tweedie", "Cox") or (
        n >= 6 * p and not tags["separable"] and tags["data"] != "sparse"
    )
    needs_ridge = bounds is None or not (bounds or attained)
    tags["sum"] = "ridge" if needs_ridge else pick(rng, ["no"] * 7 + ["ridge", "mean", "envelope"])
    third, of_h = None, lambda x: (0, [])
    if family == "model + h":
        table = third_terms(rng, w, lam, share)
        tags["h"] = pick(rng, table)
        third, of_h = table[tags["h"]]
    width = exact(abs(w).max() / 8)

    def arguments(c):
        loss = {
            "no": lambda f: f,
            "ridge": lambda f: f + losses.Ridge(mu),
            "mean": lambda f: f / 64,
            "envelope": lambda f: f + losses.MoreauEnvelope(prox.L2Ball(width), 1 / mu),
        }[tags["sum"]](f(c))
        return dict(f=loss, g=g(c), **dict(zip("hK", third(c), strict=False)) if third else {})

    def objective(x):
        v = x[:-1] if intercept else x
        if name == "Quadratic":
            loss = cp.sum_squares(root @ v) / 2 + linear @ v
        else:
            loss = of_z(A @ v + (x[-1:] if matrix else x[-1]) if intercept else A @ v)
        loss = {
            "no": lambda: loss,
            "ridge": lambda: loss + mu / 2 * cp.sum_squares(v),
            "mean": lambda: loss / 64,
            "envelope": lambda: loss + mu / 2 * cp.square(cp.pos(cp.norm(v, "fro") - width)),
        }[tags["sum"]]()
        (a, first), (b, second) = penalty(v), of_h(v)
        return loss + a + b, first + second

    # The reference works in standardized variables u, with x = T·u.
    unit = abs(w.T * scale).max()
    T = np.diag(np.r_[unit / scale, [unit] * intercept])
    if intercept:
        T[-1, :-1] = -A.mean(0) * unit / scale
    x0 = np.zeros((p + intercept, *w.shape[1:]))
    if tags["start"] == "far":
        x0 = 1e3 * T @ rng.standard_normal(x0.shape)
        if name in ("Poisson", "Gamma", "Tweedie", "KullbackLeibler"):  # F must be finite there
            x0 *= 10 / abs(A @ x0[:p] + (x0[-1] if intercept else 0)).max()
    return SimpleNamespace(
        arguments=arguments, objective=objective, x0=x0, T=T, intercept=intercept
    )


def nonsmooth(rng, tags):
    """The data are in h(Kx)."""
    n, p = pick(rng, SHAPES[:7])
    name = pick(rng, ["LAD", "SVM", "sqrt-Lasso", "Chebyshev", "basis pursuit", "LP", "TV image"])
    A, w, scale = design(
        rng, tags["data"], *((n, p) if name not in ("basis pursuit", "LP") else (min(n, p // 2), p))
    )
    tags.update(loss=name, n=len(A), p=p, intercept=False)
    z, level = (A - A.mean(0)) @ w, LEVELS[tags["level"]][0]
    b = exact(z + 0.3 * rng.standard_t(3, len(A)))
    lam, y = exact(level * abs(A.T @ np.sign(b)).max()), np.where(b > 0, 1.0, -1.0)
    K = lambda c, M=A: sp.csr_array(c(M)) if tags["data"] == "sparse" else c(M)
    shape, T = (p,), np.diag(1 / scale)
    if name in ("LAD", "sqrt-Lasso", "Chebyshev"):
        h, order, cut = {
            "LAD": (prox.L1, 1, 1),
            "sqrt-Lasso": (prox.L2, 2, 8),
            "Chebyshev": (prox.LInf, "inf", 64),
        }[name]
        arguments = lambda c: {
            "f": None,
            "g": prox.L1(lam / cut),
            "h": prox.Translate(h(1.0), c(b)),
            "K": K(c),
        }
        objective = lambda x: (cp.norm(A @ x - b, order) + lam / cut * cp.norm1(x), [])
    elif name == "SVM":
        M = y[:, None] * A
        arguments = lambda c: {"f": None, "g": prox.SquaredL2(lam), "h": prox.Hinge(), "K": K(c, M)}
        objective = lambda x: (cp.sum(cp.pos(1 - M @ x)) + lam / 2 * cp.sum_squares(x), [])
    elif name == "basis pursuit":
        A[:, 0] += ~A.any(axis=1)  # no empty row
        b = exact(A @ w)
        arguments = lambda c: {"f": None, "g": prox.L1(1.0), "h": prox.Box(c(b), c(b)), "K": K(c)}
        objective = lambda x: (cp.norm1(x), [A @ x == b])
    elif name == "LP":
        b, cost = (
            exact(A @ abs(w) - 0.1 * rng.random(len(A))),
            exact(scale * rng.uniform(0.1, 1, p)),
        )
        g = lambda c: prox.AddLinear(prox.NonNegative(), c(cost))
        arguments = lambda c: {"f": None, "g": g(c), "h": prox.Box(c(b), None), "K": K(c)}
        objective = lambda x: (cost @ x, [x >= 0, A @ x >= b])
    else:
        shape, T, lam = (12, 12), np.eye(12), exact(max(level, 0.01))
        offset, unit = 100 * (tags["data"] == "offsets"), 255 if tags["data"] == "raw" else 1
        image = exact(
            unit * (np.pad(np.ones((6, 6)), 3) + 0.2 * rng.standard_normal(shape)) + offset
        )
        h, D = prox.L21(lam * unit, axis=0), np.vstack([np.diff(T, axis=0), np.zeros(12)])
        arguments = lambda c: {
            "f": losses.MaskedLeastSquares(c(image)),
            "g": None,
            "h": h,
            "K": operators.Gradient(shape),
        }
        pairs = lambda x: cp.vstack([cp.vec(D @ x, order="C"), cp.vec(x @ D.T, order="C")])
        objective = lambda x: (
            cp.sum_squares(x - image) / 2 + lam * unit * cp.sum(cp.norm(pairs(x), 2, axis=0)),
            [],
        )
    x0 = 1e3 * T @ rng.standard_normal(shape) * (tags["start"] == "far")
    return SimpleNamespace(arguments=arguments, objective=objective, x0=x0, T=T, intercept=False)


def symmetric(rng, tags):
    """Covariance models and completion."""
    p, (level, share) = pick(rng, [6, 10]), LEVELS[tags["level"]]
    A, _, scale = design(rng, tags["data"], pick(rng, [p + 2, 100]), p)
    S = exact(np.cov(A.T) + np.diag(1e-3 * scale**2))
    S, lam = (S + S.T) / 2, exact(level * np.median(np.diag(S)))
    name = pick(rng, ["graphical Lasso", "PSD", "SpectralBox", "LogDet", "Nuclear"])
    tags.update(
        loss="GaussianLikelihood" if name[0] == "g" else "MaskedLeastSquares", g=name, n=p, p=p
    )
    mask = np.triu(rng.random((p, p)) < 0.6) | np.eye(p, dtype=bool)
    mask, top = mask | mask.T, exact(share * np.linalg.norm(S, 2))
    noise = 0.2 * rng.standard_normal((p, p))
    M = exact(S * (1 + noise + noise.T))
    fit, eye, sym = (
        lambda x: cp.sum_squares(cp.multiply(mask, x - M)) / 2,
        np.eye(p),
        lambda x: (x + x.T) / 2,
    )
    g, objective = {
        "graphical Lasso": (
            lambda c: prox.L1(c(lam * (1 - eye))),
            lambda x: (
                cp.trace(S @ x)
                - cp.log_det(sym(x))
                + lam * cp.sum(cp.abs(cp.multiply(1 - eye, x))),
                [],
            ),
        ),
        "PSD": (lambda c: prox.PSD(), lambda x: (fit(x), [x >> 0])),
        "SpectralBox": (
            lambda c: prox.SpectralBox(0.0, top),
            lambda x: (fit(x), [x >> 0, x << top * eye]),
        ),
        "LogDet": (lambda c: prox.LogDet(lam), lambda x: (fit(x) - lam * cp.log_det(sym(x)), [])),
        "Nuclear": (lambda c: prox.Nuclear(lam), lambda x: (fit(x) + lam * cp.normNuc(x), [])),
    }[name]
    f = lambda c: (
        losses.GaussianLikelihood(c(S)) if name[0] == "g" else losses.MaskedLeastSquares(c(M), mask)
    )
    x0 = eye * (1e3 if tags["start"] == "far" else 1)
    T = np.diag(1 / scale if name[0] == "g" else scale)
    return SimpleNamespace(
        arguments=lambda c: {"f": f(c), "g": g(c)}, objective=objective, x0=x0, T=T, intercept=False
    )


FAMILIES = {"entrywise/groups": 0.36, "other g": 0.3, "matrix": 0.06, "symmetric": 0.05}
FAMILIES |= {"model + h": 0.11, "data in h": 0.12}


def generate(seed, index):
    rng = np.random.default_rng([seed, index])
    family = str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))
    tags = {"index": index, "family": family, "data": pick(rng, DATA)}
    tags["level"] = pick(rng, ["tiny", "small", "small", "medium", "medium", "huge"])
    tags["start"] = "far" if rng.random() < 0.2 else "zero"
    problem = {"data in h": nonsmooth, "symmetric": symmetric}.get(family, regression)(rng, tags)
    return with_judges(problem, tags)


def with_judges(problem, tags):
    problem.tags, problem.x0 = tags, exact(problem.x0)
    x = cp.Variable(problem.x0.shape)
    F, constraints = problem.objective(x)

    def measure(point):
        """F, and the worst relative violation of a constraint."""
        if not np.isfinite(point).all():
            return np.inf, np.inf
        x.value = np.asarray(point, float)
        sizes = [max(np.max(abs(a.value)) for a in (x, *c.args)) or 1 for c in constraints]
        worst = max(
            (np.max(c.violation()) / s for c, s in zip(constraints, sizes, strict=False)), default=0
        )
        value = float(F.value)
        return (np.inf if np.isnan(value) else value), float(worst)

    problem.measure = measure
    problem.reference = lambda answer: reference(problem)
    return problem


def into_domain(problem, point):
    point, g = np.array(point), problem.arguments(np.array)["g"]
    if g is not None:
        rows = slice(len(point) - problem.intercept)
        point[rows] = g.prox(point[rows], 1e-100)
    return point


def reference(problem):
    """Clarabel's point, moved into g's domain, and whether Clarabel vouches for it."""
    is_symmetric, T = problem.tags["family"] == "symmetric", problem.T
    u = cp.Variable(problem.x0.shape, symmetric=is_symmetric)
    x = T @ u @ T if is_symmetric else sp.csr_array(T) @ u
    F, constraints = problem.objective(x)
    size = abs(problem.measure(0 * problem.x0)[0])
    size = size if 0 < size < np.inf else 1.0
    task, found = cp.Problem(cp.Minimize(100 * F / size), constraints), []
    for tol, step in ((1e-11, 0.99), (1e-9, 0.8)):
        try:
            tols = {
                "tol_gap_abs": tol,
                "tol_gap_rel": tol,
                "tol_feas": tol,
                "max_step_fraction": step,
            }
            task.solve(cp.CLARABEL, max_iter=300, max_threads=1, **tols)
        except cp.SolverError:
            continue
        if x.value is not None:
            point = into_domain(problem, x.value)
            value, violation = problem.measure(point)
            if violation <= 1e-9 and value < np.inf:
                found.append((value, task.status, point))
                if task.status == "optimal":
                    break
    return (*min(found, key=lambda row: row[0]), size) if found else (np.inf, "failed", None, size)
