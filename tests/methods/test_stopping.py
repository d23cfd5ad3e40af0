"""`success` is a promise, and every other ending says what happened."""

import itertools
import math

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import ConvergenceWarning, Status, losses, prox, rules

from ..support import host, planted_lasso

A, b, STRENGTH, SOLUTION = planted_lasso()
UNPENALIZED = np.linalg.lstsq(A, b)[0]

pytestmark = pytest.mark.parametrize("method", ["auto", "adproxgd"])


def grad(x):
    return A.T @ (A @ x - b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("penalized", [False, True])
@pytest.mark.parametrize("plain", [False, True])
def test_accuracy_does_not_depend_on_scale(method, dtype, penalized, plain):
    for height, width in itertools.product([1e-8, 1, 1e8], [1e-6, 1, 1e6]):
        root = math.sqrt(height)
        f = losses.LeastSquares((root / width * A).astype(dtype), (root * b).astype(dtype))
        g = prox.L1(STRENGTH * height / width) if penalized else None
        jac = f.grad if plain else None
        result = ax.minimize(None if plain else f, np.zeros(12, dtype), g, jac=jac, method=method)
        assert result.success and result.nit < 150
        error = np.abs(result.x / width - (SOLUTION if penalized else UNPENALIZED)).max()
        assert error < (2e-4 if dtype == np.float32 else 2e-8)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_squares_out_of_range(method, scale):
    result = ax.minimize(None, np.zeros(12), jac=lambda x: scale * scale * grad(x), method=method)
    assert result.success and np.allclose(result.x, UNPENALIZED)


@pytest.mark.parametrize("penalized", [False, True])
def test_start_at_the_solution(on, method, penalized):
    f, g = losses.LeastSquares(on(A), on(b)), prox.L1(STRENGTH) if penalized else None
    for problem in ({"f": f}, {"f": None, "jac": f.grad}):
        x0 = on(SOLUTION if penalized else UNPENALIZED)
        result = ax.minimize(x0=x0, g=g, method=method, **problem)
        assert result.success and result.nit <= 1


@pytest.mark.parametrize("g", [None, prox.NonNegative(), lambda v, step: v.clip(-5, 5)])
@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_start_where_the_gradient_is_exactly_zero(method, g, centre):
    result = ax.minimize(None, np.full(3, centre), g, jac=lambda x: x - centre, method=method)
    assert result.success and result.nit == 1


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e10), (np.float64, 1e30)])
def test_far_start_does_not_loosen_the_test(method, dtype, far):
    f = losses.LeastSquares(A.astype(dtype), b.astype(dtype))
    result = ax.minimize(None, np.full(12, far, dtype), jac=f.grad, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, UNPENALIZED, atol=2e-4 if dtype == np.float32 else 2e-8)


@pytest.mark.parametrize("step0", [None, 1e-30, 0.01, 1, 100, 1e12])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_any_first_step(method, step0, start):
    result = ax.minimize(None, [start], prox.L1(2), jac=lambda x: x - 3, step0=step0, method=method)
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    ("jac", "x0", "g", "expected", "tol"),
    [
        (lambda x: -1 / (1 + np.exp(x)), -1000, prox.L1(0.1), math.log(9), 1e-8),
        (np.ones_like, 1, prox.Box(0, 1), 0, 0),
        (lambda x: x - 1000001, 1e6, None, 1000001, 1e-6),
        (lambda x: 4 * x**3, 1000, None, 0, 1e-9),
        (lambda x: 4 * (x - 5) ** 3, 1000, None, 5, 1e-6),
        (lambda x: np.exp(x) - 2, 600, None, math.log(2), 1e-8),
        (lambda x: np.exp(x) - 2, -1e4, None, math.log(2), 1e-8),
        (lambda x: np.sinh(x - 1), 80, None, 1, 1e-8),
    ],
)
def test_awkward_curvature(method, jac, x0, g, expected, tol):
    result = ax.minimize(None, [x0], g, jac=jac, method=method)
    assert result.success and abs(result.x[0] - expected) <= tol


def test_solution_at_zero(on, method):
    scale = on(np.linspace(1, 10, 5))
    result = ax.minimize(None, on(np.ones(5)), jac=lambda x: scale * x, method=method)
    assert result.success and np.abs(host(result.x)).max() < 1e-14


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solution_at_zero_up_to_rounding(method, start, dtype):
    basis = np.linalg.qr(A)[0]
    leftover = b - basis @ (basis.T @ b)
    leftover -= basis @ (basis.T @ leftover)
    f = losses.LeastSquares(A.astype(dtype), leftover.astype(dtype))
    result = ax.minimize(f, np.full(12, start, dtype), method=method)
    assert result.success and np.abs(result.x).max() < 10 * np.finfo(dtype).eps


def test_tiny_data(method):
    X = np.array([[-1e-3], [0], [1e-3]])
    result = ax.minimize(losses.LeastSquares(X, X[:, 0]), [0], prox.L1(1e-6), method=method)
    assert result.success and result.x[0] == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::adprox_xp.ConvergenceWarning")
@pytest.mark.parametrize("plain", [False, True])
def test_small_residual_far_from_the_solution(method, plain):
    f = losses.LeastSquares([[1, 2]], [2])
    result = ax.minimize(f, [0, 0], prox.L1(1e-6), jac=f.grad if plain else None, method=method)
    assert not result.success or np.allclose(result.x, [0, 0.99999975], atol=1e-7)


def test_a_large_multiplier_does_not_hide_other_entries(method):
    scale, centre = np.array([1, 1, 0.1]), np.array([-1e10, 2, 3])
    result = ax.minimize(
        None, np.ones(3), prox.NonNegative(), jac=lambda x: scale * (x - centre), method=method
    )
    np.testing.assert_allclose(result.x, [0, 2, 3], atol=1e-4)


def test_zero_over_zero_at_the_solution(method):
    f, g = losses.LeastSquares(np.float32(A), np.float32(b)), prox.L1(STRENGTH)
    x = np.zeros(12, np.float32)
    for _ in range(2):
        result = ax.minimize(f, x, g, tol=0, max_iter=1000, history=True, method=method)
        x, steps = result.x, result.history["step"]
        np.testing.assert_allclose(x, SOLUTION, atol=1e-5)
        assert np.all(np.isfinite(steps) & (steps > 0))
    for state in itertools.islice(ax.iterate(f, x * 0, prox.L1(1e4), method=method), 1000):
        assert not state.x.any() and 0 < state.step < 1e30


@pytest.mark.parametrize("step0", [None, 1e3])
@pytest.mark.parametrize("n", [1, 30])
def test_steps_out_of_the_domain_are_retried(method, step0, n):
    c = np.linspace(1, 5, n)
    result = ax.minimize(
        lambda x: np.sum(c * x - np.log(x)),
        np.full(n, 50.0),
        jac=lambda x: c - 1 / x,
        step0=step0,
        method=method,
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1 / c, rtol=1e-7)


def ends(status, words, *arguments, **options):
    with pytest.warns(ConvergenceWarning, match=words) as caught:
        result = ax.minimize(*arguments, **options)
    assert caught[0].filename == __file__
    assert result.status is status and result.success is False and words in result.message
    return result


def test_limits(method):
    problem = {"f": None, "x0": np.zeros(12), "jac": grad, "method": method}
    assert ends(Status.MAX_ITER, "Raise max_iter", **problem, max_iter=3).nit == 3
    assert ends(Status.MAX_TIME, "Raise max_time", **problem, max_time=0).nit == 1
    assert ax.minimize(**problem, tol=0, max_iter=7).status is Status.MAX_ITER


def test_callback_ends_the_run(method):
    def raises(state):
        if state.k == 3:
            raise StopIteration

    for callback in (raises, lambda state: np.int64(state.k) == 3):
        result = ax.minimize(None, np.zeros(12), jac=grad, callback=callback, method=method)
        assert (result.status, result.nit, result.success) == (Status.CALLBACK, 3, False)


def test_tolerance_beyond_the_precision(method):
    f = losses.LeastSquares(np.float32(A), np.float32(b))
    result = ends(Status.STALLED, "float64", f, np.zeros(12, "f"), tol=1e-14, method=method)
    assert result.nit < 1000
    np.testing.assert_allclose(result.x, UNPENALIZED, atol=1e-5)


def test_step_too_small_to_move_is_no_success(method):
    for x0, g in (([1.0], None), ([3.0], prox.L1(1)), ([0.0], None)):
        options = {"jac": lambda x: x - 3, "method": rules.Fixed(1e-30), "max_iter": 200}
        with pytest.warns(ConvergenceWarning):
            assert not ax.minimize(lambda x: 0.5 * (x[0] - 3) ** 2, x0, g, **options).success


@pytest.mark.filterwarnings("ignore::adprox_xp.ConvergenceWarning")
def test_a_kink_is_no_success(method):
    def f(x):
        return np.abs(A @ x - b).sum()

    result = ax.minimize(f, np.zeros(12), jac=lambda x: A.T @ np.sign(A @ x - b), method=method)
    assert not result.success


def test_gradient_turns_nan(method):
    calls, seen = itertools.count(1), []

    def jac(x):
        return grad(x) if next(calls) < 20 else np.full(12, np.nan)

    options = {"jac": jac, "callback": seen.append, "method": method, "tol": 1e-14}
    result = ends(Status.NON_FINITE, "last good point", None, np.zeros(12), **options)
    np.testing.assert_array_equal(result.x, seen[-1].x)
    assert np.isfinite(result.x).all()


def test_no_minimum(on, method):
    ends(Status.UNBOUNDED, "unbounded", on.xp.sum, on([0.0]), jac=on.xp.ones_like, method=method)
