"""Working sets, Newton steps and gaps beyond the Lasso."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._methods.structured.subproblem import Subproblem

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


@pytest.mark.parametrize("penalty", ["L1Ball", "Simplex", "Slope", "MCP"])
def test_every_backend(on, penalty):
    g = prox.MCP(9.0) if penalty == "MCP" else PENALTIES[penalty][0]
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


GROUPS = np.arange(12) // 3
BENT = {
    "groups": prox.GroupL1(9.0, GROUPS),
    "sparse groups": prox.SparseGroup(2.0, 2.0, GROUPS),
    "ball": prox.L1Ball(0.5),
    "simplex": prox.Simplex(0.5),
    "Slope": prox.Slope(np.linspace(0.2, 0.1, 12)),
}


@pytest.mark.parametrize("penalty", BENT)
def test_newton_steps_save_iterations_and_find_the_same_minimum(penalty, monkeypatch):
    f = losses.LeastSquares(A[:, :12], Z, intercept=True)
    quick = ax.minimize(f, np.zeros(13), BENT[penalty])
    monkeypatch.setattr(Subproblem, "newton_price", lambda *_: np.inf)
    slow = ax.minimize(f, np.zeros(13), BENT[penalty])
    assert quick.certificate == "duality gap" and quick.nit < 0.7 * slow.nit
    assert quick.fun == pytest.approx(slow.fun, rel=2e-9)


@pytest.mark.parametrize("loss", [losses.LeastSquares, losses.Huber])
def test_newton_steps_for_several_outputs(loss):
    Y = np.c_[Z, A[:, 5] - Z]
    result = ax.minimize(loss(A[:, :12], Y, intercept=True), np.zeros((13, 2)), prox.L1(2.0))
    for x, y in zip(result.x.T, Y.T, strict=True):
        alone = ax.minimize(loss(A[:, :12], y, intercept=True), np.zeros(13), prox.L1(2.0))
        np.testing.assert_allclose(x, alone.x, atol=1e-7)
    assert result.nprox == 0  # which any other step takes


def slopes_of(name, size, strength, gamma):
    if name == "MCP":
        return np.maximum(strength - size / gamma, 0)
    return np.clip((gamma * strength - size) / (gamma - 1), 0, strength)


@pytest.mark.parametrize("scale", [1.0, 0.02])  # at which a step of 1/curvature makes the prox jump
@pytest.mark.parametrize("name", ["MCP", "SCAD"])
@pytest.mark.parametrize("model", MODELS)
def test_concave_penalties_end_at_a_stationary_point(model, name, scale):
    f = MODELS[model][0](scale * A, MODELS[model][1], intercept=True)
    g = 2 * getattr(prox, name)(6 * scale, 3.0)
    result = ax.minimize(f, np.zeros(261), g)
    assert result.success and result.nit < 300 and "sets" in result.state._snapshot.signature
    w, grad = result.x[:-1], f.grad(result.x)
    slopes = 2 * slopes_of(name, abs(w), 6 * scale, 3.0)
    np.testing.assert_allclose(grad[:-1][w != 0], -(np.sign(w) * slopes)[w != 0], atol=1e-4 * scale)
    assert w.any() and np.all(abs(grad[:-1]) <= 12 * scale + 1e-4) and abs(grad[-1]) < 1e-4
    assert result.fun == pytest.approx(f(result.x) + g(w))


def test_scales_follow_a_curvature_that_drifts(monkeypatch):
    sparse, rng = need("scipy.sparse"), np.random.default_rng(0)
    words = (3000 ** rng.random(12_000)).astype(int)
    X = sparse.csr_array((rng.lognormal(0, 2, 12_000), (np.arange(12_000) // 20, words)))
    f = losses.Logistic(X, X @ rng.standard_normal(X.shape[1]) > 0)
    x0, g = np.zeros(X.shape[1]), prox.SquaredL2(1.0)
    result = ax.minimize(f, x0, g, tol=1e-6)
    monkeypatch.setattr(Subproblem, "has_drifted", lambda *_: False)
    stale = ax.minimize(f, x0, g, tol=0, max_iter=result.nit)
    assert result.success and stale.gap > 100 * result.gap


@pytest.mark.parametrize("intercept", [False, True])
def test_a_zero_leaps_where_no_short_move_pays(intercept):
    X, b = np.c_[0.01 * (A[:, 0] + 5 * intercept), A[:, 1]], 3 * A[:, 0]
    f, g = losses.LeastSquares(X, b, intercept=intercept), prox.MCP([60.0, 1e6], 1.0)
    x0 = np.r_[0.0, 0.0, [b.mean()] * intercept]
    assert abs(f.grad(x0)[0]) < 60 and f(x0) > 1800  # stationary, but above the penalty's height
    result = ax.minimize(f, x0, g)
    assert (
        result.success and result.fun == pytest.approx(1800) and result.x[0] == pytest.approx(300)
    )


def test_a_concave_penalty_on_very_uneven_columns():
    f = losses.LeastSquares(A[:, :10] * np.geomspace(1e8, 1e-8, 10), Z)
    assert ax.minimize(f, np.zeros(10), prox.MCP(10.0)).success
