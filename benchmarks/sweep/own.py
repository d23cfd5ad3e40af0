"""Users' own functions, badly scaled, with values or without. Half of the kinds are not convex.

Each is written in standardized variables u, and given to the solver in x = u·scale + shift. A
nonconvex one may have several minima, so its reference starts from the answer under test.
"""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, special

from adprox_xp import prox

from .data import design, exact, pick


def regression(rng, loss):
    """Σ loss(Au − b), where `loss` gives its value and its slope."""
    n, p = pick(rng, [(60, 4), (100, 12), (200, 30)])
    A = design(rng, pick(rng, ["plain", "correlated"]), n, p)[0]
    b = exact(A @ rng.standard_normal(p) + pick(rng, [0.03, 0.5]) * rng.standard_t(3, n))

    def function(u):
        value, slope = loss(A.astype(u.dtype) @ u - b.astype(u.dtype))
        return np.sum(value), slope @ A.astype(u.dtype)

    return function, np.zeros(p)


def classification(rng):
    A = design(rng, pick(rng, ["plain", "correlated"]), 300, 10)[0]
    A *= np.where(A[:, 0] + 2 * rng.standard_normal(300) > 0, -1, 1)[:, None]

    def function(u):
        z = A.astype(u.dtype) @ u
        return np.sum(np.logaddexp(0, z)), special.expit(z) @ A.astype(u.dtype)

    return function, np.zeros(10)


def quartic(rng):
    centre = exact(rng.standard_normal(pick(rng, [3, 20])))

    def function(u):
        away = u - centre.astype(u.dtype)
        return 1 + (away @ away) ** 2 + away[0] ** 2, 4 * (away @ away) * away + 2 * away * (
            np.arange(len(u)) == 0
        )

    return function, np.zeros(len(centre))


def valley(rng):
    start = np.tile([-1.25, 1], pick(rng, [1, 5]))
    return lambda u: (optimize.rosen(u), optimize.rosen_der(u)), start


def decay(rng):
    """A fit of a·exp(−r·t) + c."""
    times = exact(np.linspace(0, 4, 40))
    seen = exact(3 * np.exp(-rng.uniform(0.5, 2) * times) + 1 + 0.05 * rng.standard_normal(40))

    def function(u):
        t = times.astype(u.dtype)
        curve = np.exp(-u[1] * t)
        error = u[0] * curve + u[2] - seen.astype(u.dtype)
        return error @ error / 2, np.stack([curve, -u[0] * t * curve, np.ones_like(t)]) @ error

    return function, np.array([1, 1, 0.5])


def factorization(rng):
    """Of rank 1, whose minima form a curve."""
    M = exact(
        np.outer(rng.uniform(1, 2, 6), rng.uniform(1, 2, 5)) + 0.1 * rng.standard_normal((6, 5))
    )

    def function(u):
        error = np.outer(u[:6], u[6:]) - M.astype(u.dtype)
        return np.sum(error * error) / 2, np.r_[error @ u[6:], u[:6] @ error]

    return function, exact(rng.uniform(0.5, 1, 11))


KINDS = {
    "squares": lambda rng: regression(rng, lambda r: (r * r / 2, r)),
    "soft L1": lambda rng: regression(rng, lambda r: (np.hypot(1, r), r / np.hypot(1, r))),
    "logistic": classification,
    "quartic": quartic,
    "Cauchy": lambda rng: regression(rng, lambda r: (np.log1p(r * r), 2 * r / (1 + r * r))),
    "Rosenbrock": valley,
    "decay": decay,
    "factorization": factorization,
}


def generate(seed, index):
    rng = np.random.default_rng([seed, index, 1])
    name, data = pick(rng, KINDS), pick(rng, ["plain", "scales", "scales", "offsets"])
    function, start = KINDS[name](rng)
    # Powers of two, so that the change of variables is exact.
    scale = 2.0 ** rng.integers(-10, 11, len(start)) if data != "plain" else np.ones(len(start))
    shift = 64 * scale * (data == "offsets")
    has_values, bounds = rng.random() < 0.7, pick(rng, [None, None, (-1.5, 0.75)])
    g = bounds and (lambda c: prox.Box(*(c(end * scale + shift) for end in bounds)))

    def in_x(x):
        value, grad = function((x - shift.astype(x.dtype)) / scale.astype(x.dtype))
        return value, (grad / scale).astype(x.dtype)

    def arguments(cast):
        f = (lambda x: in_x(x)[0]) if has_values else None
        return {"f": f, "jac": lambda x: in_x(x)[1], "g": g and g(cast)}

    def reference(answer):
        u, limits = (np.float64(answer) - shift) / scale, [bounds or (None, None)] * len(start)
        options = {"ftol": 0, "gtol": 0}
        best = optimize.minimize(
            function, u, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        return best.fun, "optimal", best.x * scale + shift, abs(function(start)[0])

    tags = {"index": index, "family": "own function", "data": data, "loss": name}
    return SimpleNamespace(
        tags=tags
        | {"g": "Box" if bounds else "none", "start": "values" if has_values else "no values"},
        x0=exact(start * scale + shift),
        intercept=False,
        arguments=arguments,
        measure=lambda x: (float(in_x(np.float64(x))[0]), 0.0),
        reference=reference,
    )
