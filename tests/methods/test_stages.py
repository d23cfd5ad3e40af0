"""`auto` on raw data: its metric, its change to float64, and its Newton steps."""

import pickle
import warnings

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._backend import arrays
from adprox_xp._methods.proximal_newton import model

from ..support import host, host_reads, need

rng = np.random.default_rng(0)
SCALES = 2.0 ** np.array([-10, -3, 0, 4, 10, 7])
Z = np.float32(rng.standard_normal((80, 6)) + 3).astype(float)
A, W = Z * SCALES, np.array([2, -1, 0, 1, 0.5, 0]) / SCALES
b = np.float32(A @ W + 0.3 * rng.standard_normal(80)).astype(float)
RADIUS = 0.3 * np.linalg.norm(W)
C = np.float32(rng.standard_normal((3, 6))).astype(float)


def stage_of(result):
    return result.state._snapshot.ledger.stage


def in_a_ball():
    """By the ridge path, along which the norm of the solution falls."""
    centred, target = Z - Z.mean(axis=0), b - b.mean()

    def ridge(power):
        shifted = centred.T @ centred + np.diag(10**power / SCALES**2)
        return np.linalg.solve(shifted, centred.T @ target) / SCALES

    w = ridge(need("scipy.optimize").brentq(lambda p: np.linalg.norm(ridge(p)) - RADIUS, -20, 20))
    return np.sum((centred * SCALES @ w - target) ** 2) / 2


def ball_problem(put=np.asarray):
    f = losses.LeastSquares(put(A), put(b), intercept=True)
    return {"f": f, "x0": put(np.zeros(7)), "g": prox.L2Ball(RADIUS)}


def test_a_penalty_that_cannot_be_rescaled_on_every_backend(on):
    result = ax.minimize(**ball_problem(on))
    assert result.success and result.certificate == "Newton step" and stage_of(result).is_newton
    assert result.fun == pytest.approx(in_a_ball(), rel=on.pick(1e-4, 1e-8))
    on.check(result.x, host(result.x))
    assert np.linalg.norm(host(result.x)[:-1]) <= RADIUS * (1 + 1e-6)


def test_float32_alone_where_there_is_no_float64(monkeypatch):
    monkeypatch.setattr(arrays, "has_float64", lambda x: False)
    result = ax.minimize(**ball_problem(np.float32))
    assert result.success and not stage_of(result).is_wide
    assert result.fun == pytest.approx(in_a_ball(), rel=2e-4)


def test_newton_steps_by_products(on64, monkeypatch):
    monkeypatch.setattr(model, "MOST_ENTRIES", 0)
    result = ax.minimize(**ball_problem(on64))
    assert result.success and result.state._snapshot.state.model.curvature.values is None
    assert result.fun == pytest.approx(in_a_ball(), rel=1e-8)


def test_a_large_problem_with_raw_columns_in_a_ball():
    sparse, scales = need("scipy.sparse"), np.geomspace(1e-3, 1e3, 1600)
    X = sparse.random_array((2500, 1600), density=0.01, format="csr", rng=0) * scales
    # Planted by the optimality condition Xᵀ(y − Xw) = μ·w.
    residual = np.random.default_rng(0).standard_normal(2500)
    pull = X.T @ residual
    w = pull / 1e3
    f = losses.LeastSquares(X, X @ w + residual)
    result = ax.minimize(f, np.zeros(1600), prox.L2Ball(np.linalg.norm(w)))
    assert result.success and result.fun == pytest.approx(residual @ residual / 2, rel=1e-6)


def test_a_users_function_only_sees_its_own_precision():
    seen, (data, target) = set(), map(np.float32, (A, b))

    def both(x):
        seen.add(x.dtype.name)
        residual = data @ x[:-1] + x[-1] - target
        return residual @ residual / 2, np.r_[residual @ data, residual.sum()]

    g = prox.Blocks([prox.L2Ball(RADIUS), prox.L1(0)], [6, 1])
    result = ax.minimize(both, np.zeros(7, "f"), g, jac=True)
    assert result.success and seen == {"float32"} and stage_of(result).is_wide
    assert result.fun == pytest.approx(in_a_ball(), rel=2e-4)


def test_a_users_prox_on_raw_columns():
    def project(v, step):
        return v * min(1, RADIUS / np.linalg.norm(v))

    problem = ball_problem() | {"g": project, "x0": np.full(7, 0.1)}
    result = ax.minimize(**problem)
    assert result.success and problem["f"](result.x) == pytest.approx(in_a_ball(), rel=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_run_can_stop_in_any_stage(dtype, through_a_file, tmp_path):
    problem = ball_problem(lambda a: a.astype(dtype))
    whole, start = ax.minimize(**problem), problem.pop("x0")
    options = {"max_iter": 3, "checkpoint": tmp_path / "run" if through_a_file else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ax.ConvergenceWarning)
        for _ in range(whole.nit // 3 + 1):
            result = ax.minimize(x0=start, **problem, **options)
            start = start if through_a_file else pickle.loads(pickle.dumps(result.state))
    assert result.success and result.state.k == whole.nit and stage_of(result).is_newton
    np.testing.assert_array_equal(result.x, whole.x)


def test_a_finished_newton_stage_does_not_vouch_for_another_problem():
    problem = ball_problem()
    done = ax.minimize(**problem)
    assert ax.minimize(**problem | {"x0": done.state}).success
    wider = ax.minimize(problem["f"], done.state, prox.L2Ball(1e6))
    least = np.linalg.lstsq(np.c_[Z, np.ones(80)], b)[1][0] / 2
    assert wider.success and wider.fun == pytest.approx(least)


def test_observers_see_the_callers_variables_in_every_stage():
    problem, states = ball_problem(), []
    result = ax.minimize(**problem, callback=states.append, history=True)
    assert [state.k for state in states] == list(range(1, result.nit + 1))
    for state, fun in zip(states, result.history["fun"], strict=True):
        assert fun == pytest.approx(problem["f"](state.x))
        np.testing.assert_array_equal(state.grad, problem["f"].grad(state.x))
    np.testing.assert_array_equal(states[-1].x, result.x)


def test_most_iterations_make_one_small_transfer(strict):
    f, marks = losses.LeastSquares(strict(A), strict(b)), []
    third = {"h": prox.Box(None, 0.1), "K": strict(C)}
    with host_reads(strict) as reads:
        ax.minimize(f, strict(np.zeros(6)), **third, callback=lambda _: marks.append(len(reads)))
    assert np.median(np.diff(marks)) == 1 and max(reads) <= 60


# Problems with no smooth term, against SciPy's linear programming.

SIGNS = np.where(b > np.median(b), 1.0, -1.0)


def least_sum(costs, rows, limits):
    """Of costs·(u, t), where rows·(u, t) ≤ limits and t ≥ 0."""
    bounds = [(None, None)] * 6 + [(0, None)] * (len(costs) - 6)
    return need("scipy.optimize").linprog(costs, rows, limits, bounds=bounds).fun


def test_least_absolute_deviations_on_every_backend(on):
    result = ax.minimize(None, on(np.zeros(6)), h=prox.Translate(prox.L1(1), on(b)), K=on(A))
    rows = np.block([[Z, -np.eye(80)], [-Z, -np.eye(80)]])
    best = least_sum(np.r_[np.zeros(6), np.ones(80)], rows, np.r_[b, -b])
    assert result.success and result.fun == pytest.approx(best, rel=on.pick(1e-4, 1e-6))
    dual = host(result.dual).astype(float)
    assert abs(dual).max() <= 1 + 1e-4 and abs(dual @ Z).max() <= on.pick(0.1, 1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_hinge_loss(dtype):
    K = (SIGNS[:, None] * A).astype(dtype)
    result = ax.minimize(None, np.zeros(6, dtype), h=prox.Hinge(), K=K)
    rows = np.c_[-SIGNS[:, None] * Z, -np.eye(80)]
    best = least_sum(np.r_[np.zeros(6), np.ones(80)], rows, -np.ones(80))
    assert result.success and result.fun == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("curvature", [0, 1])
def test_programs_whose_solution_is_zero(dtype, start, curvature):
    # The cost is a positive mix of the rows, all of which are then active at 0.
    K = np.float32(np.random.default_rng(1).standard_normal((6, 6)) + 2 * np.eye(6)).astype(dtype)
    f = losses.Quadratic(curvature * np.eye(6, dtype=dtype), K.sum(axis=0))
    result = ax.minimize(f, np.full(6, start, dtype), h=prox.NonNegative(), K=K)
    assert result.success and abs(result.x).max() < 1e-6
    np.testing.assert_allclose(result.dual, -1, atol=1e-3)


def test_a_users_function_that_is_linear_in_some_entries():
    def f(x):
        return np.exp(x[0]) + x[1] + 3 * x[2]

    def jac(x):
        return np.array([np.exp(x[0]), 1, 3])

    third = {"h": prox.Box(4, 4), "K": [[1, 0.5, 1]]}
    result = ax.minimize(f, np.ones(3), prox.NonNegative(), jac=jac, **third)
    assert result.success
    np.testing.assert_allclose(result.x, [np.log(2), 8 - 2 * np.log(2), 0], atol=1e-5)


# What confirming costs.


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["auto", "adproxgd"])
@pytest.mark.parametrize("g", [None, prox.L1(20), prox.L1Ball(2)], ids=repr)
@pytest.mark.parametrize("with_values", [True, False])
def test_confirming_a_well_scaled_problem_takes_a_dozen_gradients(dtype, method, g, with_values):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((400, 60)).astype(dtype), rng.standard_normal(400).astype(dtype)
    loss, calls, marks = losses.LeastSquares(X, y + X[:, 0]), [], []
    result = ax.minimize(
        (lambda x: loss(x)) if with_values else None,
        np.zeros(60, dtype),
        g,
        jac=lambda x: calls.append(1) or loss.grad(x),
        method=method,
        callback=lambda _: marks.append(len(calls)),
    )
    assert result.success and 0 < len(calls) - marks[-1] <= 12
    assert np.diff(marks).max() <= 2  # a step may be retried, but no proposal was refuted
