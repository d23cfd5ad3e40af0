"""Solves on every backend: answers, counts, transfers, observers and side effects."""

import collections
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import adprox_xp as ax
from adprox_xp import Status, losses, prox

from ..support import host, host_reads, planted_lasso

A, b, STRENGTH, SOLUTION = planted_lasso()
METHODS = ["auto", "adproxgd", "adgd", "adgd2020", "armijo"]


def lasso(on=np.asarray):
    return losses.LeastSquares(on(A), on(b)), on(np.zeros(12)), prox.L1(STRENGTH)


def value(x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def grad(x):
    return A.T @ (A @ x - b)


@pytest.mark.parametrize("method", METHODS)
def test_planted_lasso(on, method):
    result = ax.minimize(*lasso(on), method=method)
    assert result.success is True and result.status is Status.CONVERGED
    on.check(result.x, SOLUTION, on.pick(1e-4, 1e-8))
    optimum = value(SOLUTION) + STRENGTH * np.abs(SOLUTION).sum()
    assert result.fun == pytest.approx(optimum, rel=100 * on.eps)


def test_l1_logistic_meets_its_optimality_condition(on):
    y = np.sign(b)
    result = ax.minimize(losses.Logistic(on(A), on(y > 0)), on(np.zeros(12)), prox.L1(2.0))
    x = host(result.x).astype(float)
    slope = -A.T @ (y / (1 + np.exp(y * (A @ x))))
    assert result.success and 0 < np.count_nonzero(x) < 12
    np.testing.assert_allclose(slope[x != 0], -2 * np.sign(x[x != 0]), rtol=on.pick(1e-3, 1e-7))
    assert np.all(np.abs(slope[x == 0]) <= 2)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.5, np.linspace(0.1, 1, 12))])
def test_bounds_agree_with_scipy(on, bounds):
    expected = scipy.optimize.lsq_linear(A, b, bounds, method="bvls").x
    result = ax.minimize(lasso(on)[0], on(np.full(12, -7.0)), prox.Box(*bounds))
    assert result.success
    on.check(result.x, expected, on.pick(1e-4, 1e-8))


def test_variable_of_any_shape(on):
    centre = np.arange(24.0).reshape(2, 3, 4) - 10
    target = on(centre)
    result = ax.minimize(None, on(0 * centre), prox.ElasticNet(1, 1), jac=lambda x: x - target)
    on.check(result.x, np.sign(centre) * np.maximum(abs(centre) - 1, 0) / 2, on.pick(1e-5, 1e-9))
    assert result.fun is None
    on.check(ax.minimize(None, on(0.0), jac=lambda x: x - 2).x, 2.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("together", [False, True])
def test_counts_are_exact(method, together):
    calls = collections.Counter()

    def f(x):
        calls.update(["f", "jac"] if together else ["f"])
        return (value(x), grad(x)) if together else value(x)

    def jac(x):
        calls["jac"] += 1
        return grad(x)

    def g(v, step):
        calls["prox"] += 1
        return prox.L1(STRENGTH).prox(v, step)

    result = ax.minimize(f, np.zeros(12), g, jac=True if together else jac, method=method)
    assert (result.nfev, result.njev, result.nprox) == (calls["f"], calls["jac"], calls["prox"])
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-7)


def test_an_iteration_costs_one_gradient_and_one_prox():
    options = {"method": "adproxgd", "step0": 0.01, "tol": 0, "max_iter": 20}
    result = ax.minimize(value, np.zeros(12), prox.L1(STRENGTH), jac=grad, **options)
    assert (result.nit, result.njev, result.nprox, result.nfev) == (20, 21, 20, 1)


@pytest.mark.parametrize("history", [False, True])
def test_one_small_transfer_an_iteration(strict, history):
    def transfers(n):
        problem = lasso(strict)
        with host_reads(strict) as sizes:
            ax.minimize(*problem, method="adproxgd", tol=0, max_iter=n, history=history)
        assert max(sizes) <= 8
        return len(sizes)

    assert transfers(25) - transfers(5) == 20


def test_float32_is_never_widened(strict):
    xp = strict.xp

    def narrow(values):
        return xp.asarray(values, dtype=xp.float32, device=xp.Device("no_float64"))

    for method in METHODS:
        assert ax.minimize(*lasso(narrow), method=method, history=True).success


@pytest.mark.parametrize("kernels", ["0", "1"])
def test_memory_is_a_few_vectors(monkeypatch, kernels):
    monkeypatch.setenv("ADPROX_XP_KERNELS", kernels)
    scale, x0 = np.linspace(0.01, 1, 300_000), np.ones(300_000)

    def solve():
        options = {"method": "adproxgd", "tol": 0, "max_iter": 8}
        ax.minimize(None, x0, prox.L1(1e-3), jac=lambda x: scale * x, **options)

    solve()
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6.1 * x0.nbytes


@pytest.mark.parametrize("method", ["auto", "adproxgd"])
def test_functions_that_reuse_their_buffers(method):
    gradient, out = np.empty(12), np.empty(12)

    def jac(x):
        return np.matmul(A.T, A @ x - b, out=gradient)

    def clip_in_place(v, step):
        out[:] = np.clip(v, 0, 1, out=v)
        return out

    clean = ax.minimize(None, np.zeros(12), lambda v, t: v.clip(0, 1), jac=grad, method=method)
    reused = ax.minimize(None, np.zeros(12), clip_in_place, jac=jac, method=method)
    np.testing.assert_array_equal(reused.x, clean.x)
    assert reused.nit == clean.nit and reused.success


def test_gradient_that_returns_x_itself(on):
    result = ax.minimize(None, on([3.0, -4.0]), prox.Box(1, 2), jac=lambda x: x)
    on.check(result.x, [1.0, 1.0])


def test_overridden_methods_are_called():
    class Doubled(losses.LeastSquares):
        def grad(self, x):
            return super().grad(x) + x

    class Shifted(prox.NonNegative):
        def prox(self, v, step=1.0):
            return np.maximum(v, 3.0)

    f = Doubled(np.eye(2), [2.0, 10.0])
    result = ax.minimize(f, np.full(2, 4.0), Shifted(), method="adproxgd")
    np.testing.assert_allclose(result.x, [3, 5])


def test_history_and_callback_see_every_iteration():
    seen = []
    result = ax.minimize(*lasso(), callback=seen.append, history=True, method="adproxgd")
    assert [s.k for s in seen] == list(range(1, result.nit + 1))
    objectives = [value(s.x) + STRENGTH * np.abs(s.x).sum() for s in seen]
    np.testing.assert_allclose(result.history["fun"], objectives)
    assert result.history["step"].tolist() == [s.step for s in seen]
    assert result.history["residual"][-1] == result.residual
    assert result.history["njev"][-1] == result.njev


def test_result_prints_briefly_and_pickles():
    result = ax.minimize(*lasso())
    assert "success: True" in repr(result) and len(repr(result).splitlines()) <= 8
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


def frozen(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def test_read_only_input_is_left_as_it_was():
    inputs = frozen(A), frozen(b), frozen(np.ones(12))
    before = [array.tobytes() for array in inputs]
    result = ax.minimize(losses.LeastSquares(*inputs[:2]), inputs[2], prox.L1(STRENGTH))
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-7)
    assert [array.tobytes() for array in inputs] == before
    assert not any(array.flags.writeable for array in inputs)
    assert not np.shares_memory(ax.minimize(lasso()[0], inputs[2], tol=0, max_iter=0).x, inputs[2])


@pytest.mark.parametrize(
    ("matrix", "target", "x0"),
    [
        (A.tolist(), b.tolist(), [0] * 12),
        (np.asfortranarray(A), b[:, None], np.zeros(12, int)),
        (np.repeat(A, 2, axis=1)[::-1, ::2], b[::-1], np.zeros(24)[::2]),
        (A.astype(">f8"), b, np.zeros((12, 1))),
        (scipy.sparse.csr_array(A), b, np.zeros(12)),
        (scipy.sparse.csc_matrix(A), b, np.zeros(12)),
        (scipy.sparse.coo_array(A), b, np.zeros(12)),
        (scipy.sparse.lil_matrix(A), b, np.zeros(12)),
    ],
)
def test_input_as_people_bring_it(matrix, target, x0):
    result = ax.minimize(losses.LeastSquares(matrix, target), x0, prox.L1(STRENGTH))
    assert result.x.shape == np.shape(x0) and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x.ravel(), SOLUTION, atol=1e-7)


@pytest.mark.parametrize("data", ["float32", "float64", "int64", "uint8"])
def test_dtype_follows_x0(on, data):
    matrix = on.backend.asarray([[2, 0], [0, 4], [0, 0]], data)
    f = losses.LeastSquares(matrix, on.backend.asarray([2, 2, 1], data))
    on.check(ax.minimize(f, on([0.0, 0.0])).x, [1, 0.5], on.pick(1e-4, 1e-8))
