"""Gaps for classes, weights of 0 and the graphical Lasso. Each is checked from outside."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox

from ..support import host, need

rng = np.random.default_rng(0)
SCALES = rng.uniform(0.2, 5, 48)
A = (rng.standard_normal((90, 48)) + rng.standard_normal((90, 1)) + 3) * SCALES
SCORES = (A[:, :6] / SCALES[:6] - 3) @ rng.standard_normal((6, 3)) + rng.gumbel(size=(90, 3))
LABELS, WEIGHTS = SCORES.argmax(axis=1), rng.uniform(0, 2, 90)
SIGNS = np.where(LABELS == 0, 1.0, -1.0)


def check_the_gap(f, x0, g, best):
    result = ax.minimize(f, x0, g)
    assert result.certificate == "duality gap" and result.fun == pytest.approx(best, rel=1e-6)
    gaps = []
    for max_iter in range(1, min(result.nit, 40), 2):
        early = ax.minimize(f, x0, g, tol=0, max_iter=max_iter)
        gaps.append(early.gap)
        assert early.fun - result.fun <= early.gap
    assert min(gaps) < abs(result.fun)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", ["ridge", "L1", "rows"])
def test_classes(penalty, intercept):
    cp = need("cvxpy")
    W = cp.Variable((48, 3))
    g, value = {
        "ridge": (prox.SquaredL2(3.0), 1.5 * cp.sum_squares(W)),
        "L1": (prox.L1(3.0), 3 * cp.sum(cp.abs(W))),
        "rows": (prox.L21(3.0, axis=1), 3 * cp.sum(cp.norm(W, axis=1))),
    }[penalty]
    z = A @ W + (np.ones((90, 1)) @ cp.Variable((1, 3)) if intercept else 0)
    value += WEIGHTS @ (cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[LABELS], z), 1))
    best = cp.Problem(cp.Minimize(value)).solve("CLARABEL", canon_backend="SCIPY")
    f = losses.Multinomial(A, LABELS, WEIGHTS, intercept=intercept)
    check_the_gap(f, np.zeros((48 + intercept, 3)), g, best)


def test_classes_that_are_all_but_separated_take_few_steps():
    f = losses.Multinomial(A[:30, :20], LABELS[:30], intercept=True)
    result = ax.minimize(f, np.zeros((21, 3)), prox.SquaredL2(1e-4))
    assert result.certificate == "duality gap" and result.nit < 40


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("model", ["squares", "logistic"])
def test_weights_of_zero(model, grouped, intercept):
    cp = need("cvxpy")
    w, strengths = cp.Variable(48), np.r_[0, 0, np.full(22 if grouped else 46, 8.0)]
    z = A @ w + (cp.Variable() if intercept else 0)
    if model == "squares":
        f = losses.LeastSquares(A, SCORES[:, 0], WEIGHTS, intercept=intercept)
        value = WEIGHTS @ (z - SCORES[:, 0]) ** 2 / 2
    else:
        f = losses.Logistic(A, SIGNS, WEIGHTS, intercept=intercept)
        value = WEIGHTS @ cp.logistic(-cp.multiply(SIGNS, z))
    g = prox.GroupL1(strengths, np.arange(48) // 2) if grouped else prox.L1(strengths)
    value += strengths @ (cp.norm(cp.reshape(w, (24, 2), "C"), axis=1) if grouped else cp.abs(w))
    best = cp.Problem(cp.Minimize(value)).solve("CLARABEL", max_step_fraction=0.9)
    check_the_gap(f, np.zeros(48 + intercept), g, best)


def test_unpenalized_columns_that_nearly_repeat_get_no_gap():
    X = np.c_[A[:, 0] + 1e-7 * SCORES[:, 1], A]
    f, g = losses.LeastSquares(X, SCORES[:, 0]), prox.L1(np.r_[0, 0, np.full(47, 8.0)])
    assert ax.minimize(f, np.zeros(49), g, tol=0, max_iter=3).gap is None


def test_a_path_with_unpenalized_columns():
    f, weights = losses.Logistic(A, SIGNS, intercept=True), np.r_[0, 0, np.ones(46)]
    found = ax.path(f, np.zeros(49), prox.L1(weights), np.geomspace(40, 4, 8))
    assert np.all(found.gap <= 1e-9 * found.fun) and found.nit.max() < 10
    for x, strength in zip(found.x, found.strengths, strict=True):
        assert np.all(abs(f.grad(x)) <= np.r_[strength * weights, 0] + 1e-5)


def covariance(order):
    chain = np.eye(order) + 0.4 * (np.eye(order, k=1) + np.eye(order, k=-1))
    rng = np.random.default_rng(order)
    samples = rng.multivariate_normal(np.zeros(order), np.linalg.inv(chain), 3 * order)
    S = np.cov((samples * rng.lognormal(0, 1, order)).T)
    return S, 0.15 * np.sqrt(np.outer(np.diag(S), np.diag(S))) * (1 - np.eye(order))


@pytest.mark.parametrize("order", [6, 70])
def test_the_graphical_lasso(order):
    S, weights = covariance(order)
    f, g = losses.GaussianLikelihood(S), prox.L1(weights)
    result = ax.minimize(f, np.eye(order), g)
    assert np.array_equal(result.x, result.x.T) and np.mean(result.x == 0) > 0.2
    np.testing.assert_allclose(result.state.grad, S - np.linalg.inv(result.x), atol=1e-9)
    dual = S + np.clip(np.linalg.inv(result.x) - S, -weights, weights)
    check_the_gap(f, np.eye(order), g, np.linalg.slogdet(dual)[1] + order)


def test_a_graphical_lasso_with_lopsided_weights_is_still_solved():
    S, weights = covariance(6)
    f, g = losses.GaussianLikelihood(S), prox.L1(np.triu(weights) + 2 * np.tril(weights))
    result = ax.minimize(f, np.eye(6), g)
    # The cheaper of two mirrored entries carries their sum.
    assert result.success and result.gap is None
    assert result.fun == pytest.approx(ax.minimize(f, np.eye(6), prox.L1(weights)).fun)


@pytest.mark.parametrize("kind", ["classes", "weights of 0", "graph"])
def test_every_backend(on, kind):
    def solved(put):
        if kind == "classes":
            f = losses.Multinomial(put(A[:, :6]), put(LABELS), intercept=True)
            return ax.minimize(f, put(np.zeros((7, 3))), prox.L1(3.0))
        if kind == "graph":
            S, weights = covariance(12)
            return ax.minimize(losses.GaussianLikelihood(put(S)), put(np.eye(12)), prox.L1(weights))
        f = losses.Logistic(put(A[:, :8]), put(SIGNS), intercept=True)
        return ax.minimize(f, put(np.zeros(9)), prox.L1(np.r_[0, np.full(7, 8.0)]))

    result, expected = solved(on), solved(np.asarray)
    assert result.success and result.fun == pytest.approx(expected.fun, rel=on.pick(2e-5, 2e-9))
    assert np.isfinite(host(result.x)).all()
