"""`method="auto"`: acceleration for any f and g, and the use of structure."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprox_xp as ax
from adprox_xp import losses, problems, prox, testing
from adprox_xp._methods.accelerated import secants

from ..support import host, host_reads, need, planted_lasso

WIDE = planted_lasso(60, 600, 8, seed=1)


def quietly(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ax.ConvergenceWarning)
        return ax.minimize(*args, **kwargs)


def ill_conditioned(like=None, penalty="box"):
    return testing.planted_problem("quadratic", penalty, size=30, condition=1e4, like=like)


@given(testing.convex_problems(max_condition=1e4), st.booleans())
def test_it_converges_wherever_the_plain_method_does(p, with_values):
    arguments = (p.f if with_values else None, p.x0, p.g)
    jac = None if with_values else p.f.grad
    plain = quietly(*arguments, jac=jac, method="adproxgd", max_iter=500)
    auto = quietly(*arguments, jac=jac, max_iter=2000)
    assert auto.success or not plain.success
    if auto.success:
        best, start, found = (p.f(x) + (p.g(x) if p.g else 0) for x in (p.x_star, p.x0, auto.x))
        assert found - best <= 1e-7 * (abs(best) + abs(p.f(p.x0)) + min(abs(start), 1e300))


@pytest.mark.parametrize("with_values", [True, False])
def test_it_accelerates_on_every_backend(on, with_values):
    p = ill_conditioned(on([0.0]), "none")
    result = ax.minimize(p.f if with_values else None, p.x0, jac=p.f.grad)
    assert result.success and result.njev < 900  # the plain method needs tens of thousands
    on.check(result.x, host(p.x_star), on.pick(5e-2, 1e-5))


@pytest.mark.parametrize("with_values", [True, False])
def test_nonconvex_problems(with_values):
    optimize = need("scipy.optimize")
    result = ax.minimize(optimize.rosen if with_values else None, [-1.2, 1], jac=optimize.rosen_der)
    assert result.success and result.njev < 200
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    p = problems.nonnegative_factorization(30, 5)
    result = ax.minimize(p.f if with_values else None, p.x0, p.g, jac=p.f.grad)
    assert result.success and p.f(result.x) < 1e-12 * p.f(p.x0)


def test_a_useless_correction_falls_back_to_plain_steps(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(secants.Secants, "correction", lambda self: rng.standard_normal(10))
    p = testing.planted_problem("quadratic", "l1", condition=100)
    for f in (p.f, None):
        result = ax.minimize(f, p.x0, p.g, jac=p.f.grad)
        assert result.success
        np.testing.assert_allclose(result.x, p.x_star, atol=1e-5)


def test_the_compact_form_is_bfgs():
    rng, memory = np.random.default_rng(0), secants.Secants.empty(np.zeros(6), 3)
    q, pairs = np.zeros(6), []
    for _ in range(7):
        s = rng.standard_normal(6)
        y = s * rng.uniform(1, 3, 6)
        q, pairs = q + y, [*pairs[-2:], (s, y)]
        memory = memory.with_trial(s, y)
        memory = memory.keep(memory.rows @ q, s @ y, y @ y)
    H = np.eye(6) * (s @ y) / (y @ y)
    for s, y in pairs:
        V = np.eye(6) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(memory.correction() + memory.gamma * q, H @ q)


def test_the_memory_shrinks_for_a_huge_x():
    sizes = (100, 10**6, 10**7, 10**9)
    assert [secants.capacity(np.broadcast_to(0.0, n), 64) for n in sizes] == [20, 10, 2, 1]


def test_counts_are_exact():
    p, calls = ill_conditioned(), {"f": 0, "jac": 0, "prox": 0}

    def counted(name, function):
        return lambda *a: calls.update({name: calls[name] + 1}) or function(*a)

    g = counted("prox", p.g.prox)
    result = ax.minimize(counted("f", p.f), p.x0, g, jac=counted("jac", p.f.grad))
    assert (result.nfev, result.njev, result.nprox) == tuple(calls.values())


def test_one_transfer_an_iteration(strict):
    p, marks = ill_conditioned(strict([0.0]), "l1"), []
    with host_reads(strict) as reads:
        ax.minimize(p.f, p.x0, p.g, tol=0, max_iter=40, callback=lambda s: marks.append(len(reads)))
    assert set(np.diff(marks)) == {1} and max(reads) <= 60


def test_a_few_more_for_each_working_set(strict):
    A, b, strength, x = WIDE
    f, x0, marks = losses.LeastSquares(strict(A), strict(b)), strict(0 * x), []
    with host_reads(strict) as reads:
        ax.minimize(f, x0, prox.L1(strength / 20), callback=lambda s: marks.append(len(reads)))
    assert np.median(np.diff(marks)) == 1 and max(np.diff(marks)) <= 5 and max(reads) <= 60


def test_working_sets_on_every_backend(on):
    A, b, strength, x = WIDE
    result = ax.minimize(losses.LeastSquares(on(A), on(b)), on(0 * x), prox.L1(strength))
    assert result.success and 0 <= result.gap <= on.pick(1e-3, 1e-9) * result.fun
    on.check(result.x, x, on.pick(1e-3, 1e-7))
    on.check(result.state.grad, A.T @ (A @ x - b), on.pick(1e-2, 1e-6))


rng = np.random.default_rng(0)
SCALES = np.geomspace(0.1, 10, 240)
X = (rng.standard_normal((50, 240)) + 2) * (rng.random((50, 240)) < 0.4) * SCALES
X[:, 7] = 0
Y, W, LABELS = np.sign(rng.standard_normal(50)), rng.uniform(0, 2, 50), np.arange(240) % 80

# Each with the same in CVXPY.
MODELS = {
    "squares": (losses.LeastSquares, lambda cp, z: cp.square(z - Y) / 2),
    "logistic": (losses.Logistic, lambda cp, z: cp.logistic(-cp.multiply(Y, z))),
    "huber": (losses.Huber, lambda cp, z: cp.huber(z - Y) / 2),
    "hinge": (losses.SquaredHinge, lambda cp, z: cp.square(cp.pos(1 - cp.multiply(Y, z)))),
}


def group_norms(cp, w):
    return cp.sum(cp.norm(cp.reshape(w, (3, 80), order="C"), axis=0))


PENALTIES = {
    "l1": (prox.L1(3), lambda cp, w: 3 * cp.norm1(w)),
    "weighted": (prox.L1(3 * SCALES), lambda cp, w: 3 * SCALES @ cp.abs(w)),
    "net": (prox.ElasticNet(3, 5), lambda cp, w: 3 * cp.norm1(w) + 2.5 * cp.sum_squares(w)),
    "positive": (prox.NonNegativeL1(3), lambda cp, w: 3 * cp.sum(w)),
    "groups": (2 * prox.GroupL1(2, LABELS), lambda cp, w: 4 * group_norms(cp, w)),
    "both": (prox.SparseGroup(1, 3, LABELS), lambda cp, w: cp.norm1(w) + 3 * group_norms(cp, w)),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("intercept", [False, True])
def test_the_gap_bounds_the_error_at_every_stage(model, penalty, intercept):
    cp, (kind, each), (g, value) = need("cvxpy"), MODELS[model], PENALTIES[penalty]
    w, b = cp.Variable(240, nonneg=penalty == "positive"), cp.Variable() if intercept else 0
    best = cp.Problem(cp.Minimize(W @ each(cp, X @ w + b) + value(cp, w))).solve("CLARABEL")
    A = need("scipy.sparse").csr_array(X) if len(model + penalty) % 2 else X
    f = kind(A, Y, weights=W, intercept=intercept)
    for limit in (0, 1, 3, 10, 30, 10_000):
        result = quietly(f, np.zeros(240 + intercept), g, max_iter=limit)
        assert result.fun == pytest.approx(f(result.x) + g(result.x[:240]), rel=1e-12)
        assert result.fun - best <= result.gap + 1e-7 * best  # CVXPY's own accuracy
    assert result.success and result.gap <= 1e-9 * result.fun
    assert result.fun == pytest.approx(best, rel=1e-6)


def assert_stationary(f, g, x, tol, intercept=False):
    grad, rows = host(f.grad(x)), slice(-1 if intercept else None)
    x, step = host(x).astype(float), 1e-3
    moved = x - step * grad
    moved[rows] = g.prox(moved[rows], step)
    assert np.abs(moved - x).max() <= tol * step * np.abs(grad).max()


MULTI = np.c_[Y, W, Y * W]
OTHERS = {
    "rows": (losses.LeastSquares, MULTI, prox.L21(8, 1), 3),
    "entries of a matrix": (losses.LeastSquares, MULTI, prox.L1(6), 3),
    "groups": (losses.Logistic, Y, prox.GroupL1(5, LABELS), None),
    "multinomial": (losses.Multinomial, np.arange(50) % 3, prox.L1(6), 3),
    "poisson": (losses.Poisson, W, prox.L1(6), None),
    "weights of 0 and ∞": (losses.LeastSquares, Y, prox.L1([0, np.inf, *[6] * 238]), None),
    "box": (losses.LeastSquares, Y, prox.Box(-1e-3, 7e-4), None),
    "any g": (losses.LeastSquares, Y, prox.L2Ball(0.01), None),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("backend", ["numpy", "cupy", "torch", "strict"], indirect=True)
def test_other_structures(on64, name):
    kind, target, g, outputs = OTHERS[name]
    f = kind(on64(X), on64(target), intercept=True)
    result = ax.minimize(f, on64(np.zeros((241, outputs) if outputs else 241)), g)
    assert result.success and g(host(result.x)[:-1]) < np.inf
    assert_stationary(f, g, result.x, 1e-5, intercept=True)


@pytest.mark.parametrize("layout", ["csr", "csc", "torch"])
@pytest.mark.parametrize("kernels", [False, True])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_layouts(layout, kernels, monkeypatch):
    expected = ax.minimize(losses.Logistic(X, Y, W, intercept=True), np.zeros(241), prox.L1(3)).x
    if kernels:
        need("numba")
        monkeypatch.setattr("adprox_xp._backend.matrices.sparse.KERNEL_SIZE", 0)
        monkeypatch.setattr("adprox_xp._backend.threads.WORK_PER_THREAD", 50)
    put = need("torch").asarray if layout == "torch" else np.asarray
    A = (
        put(X).to_sparse()
        if layout == "torch"
        else need("scipy.sparse").coo_array(X).asformat(layout)
    )
    f = losses.Logistic(A, put(Y), put(W), intercept=True)
    result = ax.minimize(f, put(np.zeros(241)), prox.L1(3))
    assert result.success and (result.nit < 60 or layout == "torch")
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_units_of_the_columns_do_not_matter(on):
    A, b = np.random.default_rng(0).standard_normal((2, 100, 5))
    units, shift = np.geomspace(1e-4, 1e4, 5), on.pick(10, 1e4)
    slopes = np.linalg.lstsq(np.c_[A, np.ones(100)], b[:, 0])[0][:5]
    f = losses.LeastSquares(on((A + shift) * units), on(b[:, 0]), intercept=True)
    result = ax.minimize(f, on(np.zeros(6)))
    assert result.success and result.nit < 30
    on.check(result.x[:5] * on(units), slopes, on.pick(1e-3, 1e-8))


def test_multiples_and_ridges_keep_the_structure():
    f = losses.LeastSquares(X, Y, intercept=True)
    direct = ax.minimize(f, np.zeros(241), prox.ElasticNet(3, 5))
    mean = f / 50 + losses.Ridge(0.1)
    result = ax.minimize(mean, np.zeros(241), prox.L1(0.06))
    assert result.gap <= 1e-9 * result.fun == pytest.approx(1e-9 * direct.fun / 50)
    np.testing.assert_allclose(result.x, direct.x, atol=1e-7)
    np.testing.assert_allclose(result.state.grad, mean.grad(result.x), atol=1e-12)


def test_nonnegative_least_squares_and_quadratics():
    A, b, _, _ = planted_lasso(400, 300)
    expected = need("scipy.optimize").nnls(A, b)[0]
    for f in (losses.LeastSquares(A, b), losses.Quadratic(A.T @ A, -A.T @ b)):
        result = ax.minimize(f, np.ones(300), prox.NonNegative())
        assert result.success and result.gap is None
        np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_an_underdetermined_problem_keeps_its_least_norm_solution():
    result = ax.minimize(losses.LeastSquares(X, Y), np.zeros(240))
    np.testing.assert_allclose(result.x, np.linalg.pinv(X) @ Y, atol=1e-7)


def test_observers_see_the_callers_variables():
    f, g, states = losses.Logistic(X, Y, intercept=True), prox.L1(3), []
    result = ax.minimize(f, np.zeros(241), g, callback=states.append, history=True)
    assert [state.k for state in states] == list(range(1, result.nit + 1))
    for state, fun in zip(states, result.history["fun"], strict=True):
        assert fun == pytest.approx(f(state.x) + g(state.x[:-1]))
        np.testing.assert_allclose(state.grad, f.grad(state.x), atol=1e-9)
    np.testing.assert_array_equal(states[-1].x, result.x)


def test_a_constant_target_is_solved_at_once():
    f = losses.LeastSquares(X[:3], np.ones(3), intercept=True)
    result = ax.minimize(f, np.zeros(241), prox.L1(1))
    assert result.success and result.nit < 10
    np.testing.assert_allclose(result.x, np.eye(241)[-1], atol=1e-12)


@pytest.mark.parametrize("layout", ["C", "F", "csr"])
def test_memory_stays_under_twice_the_data(layout):
    rng = np.random.default_rng(0)
    if layout == "csr":
        A = need("scipy.sparse").random_array((3000, 6000), density=0.01, format="csr", rng=rng)
    else:
        A = np.asarray(rng.standard_normal((600, 1500)), order=layout)
    b = rng.standard_normal(A.shape[0])
    f, g = losses.LeastSquares(A, b, intercept=True), prox.L1(0.3 * np.abs(A.T @ b).max())
    ax.minimize(f, np.zeros(A.shape[1] + 1), g)  # loads any kernels
    tracemalloc.start()
    ax.minimize(f, np.zeros(A.shape[1] + 1), g)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (12 * A.nnz if layout == "csr" else A.nbytes)


def test_a_users_classes_can_declare_structure():
    A, b, strength, x = WIDE
    sizes = []

    class Squares:
        is_quadratic = True

        def __init__(self, A):
            self.A = A

        def __call__(self, x):
            return np.sum((self.A @ x - b) ** 2) / 2

        def grad(self, x):
            return self.A.T @ (self.A @ x - b)

        def restrict(self, index):
            sizes.append(len(index))
            return Squares(self.A[:, index])

        def curvatures(self, x):
            return np.sum(self.A**2, axis=0)

        def hessian(self, x):
            return self.A.T @ self.A

    class Weighted:
        def __init__(self, weights):
            self.weights = weights

        def __call__(self, x):
            return self.weights @ np.abs(x)

        def prox(self, v, step):
            return v - np.clip(v, -step * self.weights, step * self.weights)

        def restrict(self, index):
            return Weighted(self.weights[index])

        def rescale(self, scale):
            return Weighted(self.weights * scale)

    class Certified(Squares):
        def duality_gap(self, x):
            r = A @ x - b
            r *= min(1, strength / np.abs(A.T @ r).max())
            return self(x) + strength * np.abs(x).sum() + r @ r / 2 + r @ b

    for f, g in ((Squares(A), Weighted(np.full(600, strength))), (Certified(A), prox.L1(strength))):
        sizes.clear()
        result = ax.minimize(f, 0 * x, g)
        assert result.success and sizes and max(sizes) < 300
        assert (result.gap is None) == (type(f) is Squares)
        np.testing.assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["loss", "function", "gradient"])
@pytest.mark.parametrize("least, turn", [(0, 0), (0, 0.7), (-1, 0.7)])
@pytest.mark.parametrize("start", [0, 1, 1000])
def test_long_steps_down_an_endless_slope_are_no_success(dtype, form, least, turn, start):
    R = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    # Rounding may leave the flat direction a curvature of either sign; make sure of it.
    flat = least - 4 * np.finfo(dtype).eps * (turn > 0)
    f = losses.Quadratic(((R * [1, flat]) @ R.T).astype(dtype), R[:, 1].astype(dtype))
    x0, jac = (start * R[:, 0]).astype(dtype), None if form == "loss" else f.grad
    assert not quietly(None if form == "gradient" else f, x0, jac=jac, max_iter=300).success


def test_a_far_start_does_not_blunt_the_gram_matrix():
    A, b, strength, x = planted_lasso()
    result = ax.minimize(losses.LeastSquares(A, b), x + 1e8, prox.L1(strength))
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_an_indefinite_quadratic_ends_at_a_minimum_and_not_at_its_saddle():
    result = ax.minimize(losses.Quadratic([[1, 0], [0, -1]]), [1, 0.1], prox.Box(-2, 2))
    assert result.success
    np.testing.assert_allclose(result.x, [0, 2], atol=1e-7)
