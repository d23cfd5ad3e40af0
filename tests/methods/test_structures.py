"""Working sets and gaps of balls, simplices, `Slope` and Poisson regression, against CVXPY."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox

from ..support import host, need

rng = np.random.default_rng(0)
SCALES = rng.uniform(0.2, 5, 260)
A = (rng.standard_normal((60, 260)) + rng.standard_normal((60, 1))) * SCALES
Z = A[:, :4] @ (1 / SCALES[:4]) / 4 + 0.3 * rng.standard_normal(60)
WEIGHTS = np.r_[np.full(3, 12.0), np.full(5, 9.0), np.full(252, 6.0)]


def sorted_l1(cp, w):
    return 3 * cp.sum_largest(cp.abs(w), 3) + 3 * cp.sum_largest(cp.abs(w), 8) + 6 * cp.norm1(w)


PENALTIES = {
    "L1Ball": (prox.L1Ball(0.3), lambda cp, w: (0, [cp.norm1(w) <= 0.3])),
    "Simplex": (prox.Simplex(0.5), lambda cp, w: (0, [w >= 0, cp.sum(w) == 0.5])),
    "Slope": (2 * prox.Slope(WEIGHTS / 2), lambda cp, w: (sorted_l1(cp, w), [])),
    "L1": (prox.L1(9.0), lambda cp, w: (9 * cp.norm1(w), [])),
}
COUNTS = np.round(np.exp(Z))
MODELS = {
    "squares": (losses.LeastSquares, Z, lambda cp, z: cp.sum_squares(z - Z) / 2),
    "poisson": (losses.Poisson, COUNTS, lambda cp, z: cp.sum(cp.exp(z)) - COUNTS @ z),
}


def minimum(model, penalty, intercept):
    cp = need("cvxpy")
    w = cp.Variable(260)
    value, constraints = PENALTIES[penalty][1](cp, w)
    value += MODELS[model][2](cp, A @ w + (cp.Variable() if intercept else 0))
    # With longer steps Clarabel fails on some of the exponential cones.
    return cp.Problem(cp.Minimize(value), constraints).solve("CLARABEL", max_step_fraction=0.9)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("model", MODELS)
def test_the_gap_bounds_the_error_all_along_and_closes(model, penalty, intercept):
    f, g = MODELS[model][0](A, MODELS[model][1], intercept=intercept), PENALTIES[penalty][0]
    best, x0 = minimum(model, penalty, intercept), np.zeros(260 + intercept)
    result = ax.minimize(f, x0, g)
    assert result.certificate == "duality gap" and "sets" in result.state._snapshot.signature
    assert result.fun == pytest.approx(best, rel=1e-6) and g(result.x[:260]) < np.inf
    for max_iter in (1, 3, 8):
        early = ax.minimize(f, x0, g, tol=0, max_iter=max_iter)
        assert early.fun - result.fun <= early.gap


@pytest.mark.parametrize("penalty", ["L1Ball", "Simplex", "Slope"])
def test_every_backend(on, penalty):
    g = PENALTIES[penalty][0]
    expected = ax.minimize(losses.LeastSquares(A, Z), np.zeros(260), g)
    result = ax.minimize(losses.LeastSquares(on(A), on(Z)), on(np.zeros(260)), g)
    assert result.success and host(g(result.x)) < np.inf
    assert result.fun == pytest.approx(expected.fun, rel=on.pick(2e-5, 2e-9))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("radius", [10.0, 1e4, 1e12])
def test_a_ball_that_does_not_bind(dtype, radius):
    X, b = A[:, :8].astype(dtype), Z.astype(dtype)
    result = ax.minimize(losses.LeastSquares(X, b), np.zeros(8, dtype), prox.L1Ball(radius))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, b)[0], atol=2e-3)
