"""`minimize` under `jax.jit` and `jax.vmap`."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import Status, losses, prox

from ..catalogue import ENTRIES
from ..losses.test_losses import TABLE
from ..support import load_backend, need, planted_lasso

pytestmark = pytest.mark.parametrize("backend", ["jax"], indirect=True)
A, b, STRENGTH, SOLUTION = planted_lasso()


@pytest.fixture
def jax(backend):
    load_backend("jax")
    return need("jax")


@pytest.mark.parametrize("method", ["auto", "adgd", "armijo"])
def test_a_compiled_run_is_the_one_that_python_drives(jax, on, method):
    arguments = losses.LeastSquares(on(A), on(b)), on(0 * SOLUTION), prox.L1(STRENGTH)
    result = jax.jit(lambda *a: ax.minimize(*a, method=method))(*arguments)
    assert result.success and result.status == Status.CONVERGED and "success" in repr(result)
    on.check(result.x, SOLUTION, on.pick(1e-3, 1e-7))
    if method == "auto":
        assert 0 <= result.gap <= on.pick(1e-5, 1e-9) * result.fun
    elif on.dtype == "float64":
        plain = ax.minimize(losses.LeastSquares(A, b), 0 * SOLUTION, arguments[2], method=method)
        assert result.nit == plain.nit and result.fun == pytest.approx(plain.fun)
        assert result.njev == plain.njev


def test_many_strengths_share_one_compilation_of_one_loop(jax, on64):
    traces = []

    @jax.jit
    def solve(f, g):
        traces.append(1)
        return ax.minimize(f, [0] * 3, g).x

    for strength in np.linspace(0, 2, 200).tolist():
        x = solve(losses.LeastSquares(on64(np.eye(3)), on64([3, -1, 0.5])), prox.L1(strength))
        expected = np.array([1, -1, 1]) * np.maximum(np.array([3, 1, 0.5]) - strength, 0)
        np.testing.assert_allclose(x, expected, atol=1e-8)
    assert len(traces) == 1


def test_vmap_with_a_start_that_is_not_traced(jax, on64):
    f, strengths = losses.LeastSquares(on64(A), on64(b)), [0.1, STRENGTH, 1e3]
    batch = jax.vmap(lambda s: ax.minimize(f, on64(0 * SOLUTION), prox.L1(s)))(on64(strengths))
    assert batch.success.all() and len(set(batch.nit.tolist())) == 3
    for x, strength in zip(batch.x, strengths, strict=True):
        expected = ax.minimize(losses.LeastSquares(A, b), 0 * SOLUTION, prox.L1(strength)).x
        np.testing.assert_allclose(x, expected, atol=1e-6)


def test_each_ending_is_data(jax, on64):
    xp = on64.xp

    def solve(square, slope, barrier, start):
        def f(x):
            return xp.sum(square * x * x + slope * x - barrier * xp.log(xp.where(barrier, x, 1)))

        return ax.minimize(f, start[None], max_iter=3000)

    cases = [(1, 2, 0, 5), (0, 1, 0, 5), (0, 4, 1, 50), (0, 4, 1, -1)]
    result = jax.jit(jax.vmap(solve))(*on64(cases).T)
    endings = [Status.CONVERGED, Status.UNBOUNDED, Status.CONVERGED, Status.NON_FINITE]
    assert result.status.tolist() == endings
    np.testing.assert_allclose(result.x[::2, 0], [-1, 0.25], rtol=1e-7)
    f = losses.LeastSquares(on64(A), on64(b))
    short = jax.jit(lambda x: ax.minimize(f, x, max_iter=2))(on64(SOLUTION))
    assert (short.status, short.nit, short.success) == (Status.MAX_ITER, 2, False)


def compiled(jax, f, x0, g=None, **options):
    return jax.jit(lambda f, x0, g: ax.minimize(f, x0, g, **options))(f, x0, g)


def test_raw_columns_take_about_the_iterations_of_the_python_loop(jax, on64):
    rng = np.random.default_rng(0)
    M = (rng.standard_normal((80, 6)) + 50) * np.geomspace(1e-3, 1e3, 6)
    y, g = rng.standard_normal(80) > 0, prox.L1(0.01)
    arguments = losses.Logistic(on64(M), on64(y), intercept=True), on64(np.zeros(7)), g
    result = compiled(jax, *arguments)
    assert result.success and result.nit <= 1.5 * ax.minimize(*arguments).nit < 100
    best = ax.minimize(losses.Logistic(M, y, intercept=True), np.zeros(7), g).fun
    assert best - 1e-12 <= result.fun <= best + result.gap + 1e-12 <= best * (1 + 1e-8)


def test_a_function_gets_a_measured_metric(jax, on64):
    weights = on64(np.geomspace(1, 1e10, 200))
    f = losses.Function(lambda x: weights @ on64.xp.cosh(x - 1) - weights.sum())
    result = compiled(jax, f, on64(np.zeros(200)))
    assert result.success and result.nit < 300
    on64.check(result.x, np.ones(200), 1e-3)


def test_third_terms(jax, on64):
    signal, differences = np.array([0.0, 0, 0, 4, 4, 4]), np.diff(np.eye(6), axis=0)

    def solve(strength, K):
        f = losses.LeastSquares(on64(np.eye(6)), on64(signal))
        return ax.minimize(f, on64(signal), h=[prox.L1(strength), prox.Box(0, 3)], K=[K, None])

    result = jax.jit(jax.vmap(solve, (0, None)))(on64([0.3, 4.5]), on64(differences))
    assert result.success.all()
    on64.check(result.x, np.repeat([[0.1, 3], [1.5, 2.5]], 3, axis=1), 1e-5)
    on64.check(result.dual[0][:, 2], [0.3, 4.5], 1e-5)


def test_a_linear_program(jax, on64):
    f = losses.Function(lambda x: -x[0] - 2 * x[1])
    K, h = on64([[1.0, 1.0], [1e3, 3e3]]), prox.Box(-np.inf, np.array([4, 6e3]))
    result = compiled(jax, f, on64([0.0, 0.0]), prox.NonNegative(), h=h, K=K)
    assert result.success
    on64.check(result.x, [3, 1], 1e-5)


def test_a_huge_max_iter(jax, on64):
    f = losses.LeastSquares(on64(A), on64(b))
    assert compiled(jax, f, on64(0 * SOLUTION), prox.L1(1), method="adgd", max_iter=2**40).success


def test_separable_classes_are_named(jax, on64):
    result = compiled(jax, losses.Logistic(on64([[1.0], [-2.0]]), on64([1, 0])), on64([0.0]))
    assert result.status == Status.SEPARABLE and not result.success


def test_structured_complex_variables(jax, on64):
    def f(x):
        return on64.xp.sum(abs(x["z"] - (3 + 4j)) ** 2 + (x["w"] - 2) ** 2) / 2

    solve = jax.jit(lambda x, g: ax.minimize(f, x, g).x)
    x = solve({"z": on64([0j]), "w": on64([0.0])}, {"z": prox.L1(1), "w": None})
    np.testing.assert_allclose([x["z"][0], x["w"][0]], [2.4 + 3.2j, 2], atol=1e-7)


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_every_penalty_is_an_argument(jax, on64, entry):
    g, v = entry.make(1.0), entry.random(0)
    on64.check(jax.jit(lambda g, v, t: g.prox(v, t))(g, on64(v), 0.7), g.prox(v, 0.7), 1e-9)


@pytest.mark.parametrize("name", TABLE)
def test_every_loss_is_an_argument(jax, on64, name):
    make, x, _ = TABLE[name]
    on64.check(jax.jit(lambda f, x: f.grad(x))(make(on64), on64(x)), make(np.asarray).grad(x))


@pytest.mark.parametrize("option", [{"callback": print}, {"history": True}, {"max_time": 0}])
def test_what_needs_the_host_is_refused(jax, on64, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jax.jit(lambda x: ax.minimize(losses.Ridge(), x, **option))(on64([1.0]))


def test_a_prox_that_jumps_ends_at_a_local_minimum(jax, on):
    """Any 0 is one for L0, although a longer step than the run's would leave it."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((100, 10))
    f = losses.LeastSquares(on(X), on(X[:, 0] - X[:, 1] + rng.standard_normal(100)))
    result = jax.jit(lambda x: ax.minimize(f, x, prox.L0(80.0)))(on(np.zeros(10)))
    assert result.success and abs(f.grad(result.x) * (result.x != 0)).max() < 0.1
