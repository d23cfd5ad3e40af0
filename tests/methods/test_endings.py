"""Inputs on which a cheap test of convergence is wrong, each for a reason of its own."""

import warnings

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import ConvergenceWarning, Status, losses, operators, prox

from ..support import host, need

T = np.arange(10.0)
BOTH = pytest.mark.parametrize("dtype", ["float32", "float64"])
METHODS = pytest.mark.parametrize("method", ["auto", "adproxgd"])
may_warn = pytest.mark.filterwarnings("ignore::adprox_xp.ConvergenceWarning")


def dataset(name):
    return getattr(need("sklearn.datasets"), f"load_{name}")(
        return_X_y=True, **({"scaled": False} if name == "diabetes" else {})
    )


def ends(status, words, *arguments, **options):
    with pytest.warns(ConvergenceWarning, match=words):
        result = ax.minimize(*arguments, **options)
    assert result.status is status and not result.success and result.certificate is None
    return result


# Solutions that look like something else.


@METHODS
def test_a_solution_reached_in_one_leap_is_not_unbounded(method):
    for seed in range(20):
        b = np.random.default_rng(seed).standard_normal(20)
        f, jac = (lambda x, b=b: 1.5 * x @ x - b @ x), (lambda x, b=b: 3 * x - b)
        result = ax.minimize(f, np.zeros(20), jac=jac, method=method)
        assert result.success
        np.testing.assert_allclose(result.x, b / 3, atol=1e-9)


def test_nothing_is_unbounded_inside_a_ball():
    f = losses.LeastSquares(np.c_[T + 2000, np.ones(10)], 3 + 2 * T)
    result = ax.minimize(f, np.zeros(2), prox.L2Ball(2e4))
    assert result.success
    np.testing.assert_allclose(result.x, [2, -3997], rtol=1e-7)
    far = ax.minimize(np.sum, np.zeros(2), prox.LInfBall(1e30), jac=np.ones_like)
    assert far.success and far.fun == -2e30


def test_a_right_answer_does_not_warn():
    linear_model, estimators = need("sklearn.linear_model"), need("adprox_xp.estimators")
    X, y = dataset("diabetes")
    expected = linear_model.Lasso(1e-3, tol=1e-14, max_iter=10**6).fit(X, y).predict(X)
    fitted = estimators.Lasso(1e-3).fit(np.float32(X), np.float32(y))
    np.testing.assert_allclose(fitted.predict(X), expected, atol=0.05)

    rng = np.random.default_rng(0)
    Z = np.c_[60 * rng.standard_normal(200), rng.standard_normal(200)]
    y = Z @ [0.02, 1] + 0.1 * rng.standard_normal(200)
    expected = linear_model.Lasso(1e-3, tol=1e-14).fit(Z, y).coef_
    stamped = estimators.Lasso(1e-3).fit(Z + np.array([1.7e9, 0]), y)
    np.testing.assert_allclose(stamped.coef_, expected, rtol=1e-6)


@METHODS
@BOTH
def test_a_solution_of_zero_beside_h(method, dtype):
    f = losses.LeastSquares(
        np.array([[1, 2], [3, -1], [0.5, 1]], dtype), np.array([1, 2, -1], dtype)
    )
    third = {"h": prox.L1(1), "K": operators.Gradient((2,))}
    result = ax.minimize(f, np.zeros(2, dtype), prox.L1(10), method=method, **third)
    assert result.success and result.fun == pytest.approx(3) and result.nit < 100


# Points that look like solutions.


def two_scales(x):
    return 0.5 * (1e8 * x[0] ** 2 + (x[1] - 1001) ** 2)


def two_scales_grad(x):
    return np.array([1e8 * x[0], x[1] - 1001], x.dtype)


@may_warn
@BOTH
@pytest.mark.parametrize("method", ["auto", "adproxgd", "adgd", "adgd2020", "armijo"])
def test_the_stiff_direction_is_not_all(method, dtype):
    for f in (two_scales, None)[: 1 + (method != "armijo")]:
        result = ax.minimize(
            f, np.array([0.001, 1000], dtype), jac=two_scales_grad, method=method, max_iter=2000
        )
        assert result.success or method != "auto"
        assert not result.success or abs(result.x[1] - 1001) < (
            0.11 if dtype == "float32" else 2e-5
        )


def test_the_stiff_direction_is_not_all_under_jit():
    jax = need("jax")
    solve = jax.jit(lambda x: ax.minimize(two_scales, x, max_iter=300))
    result = solve(jax.numpy.array([0.001, 1000], "float32"))
    assert not result.success or result.fun < 1e-2


@pytest.mark.parametrize("with_values", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_users_own_regression_on_raw_columns_in_float32(seed, with_values):
    rng = np.random.default_rng(seed)
    A = np.float32(
        np.c_[5e4 * rng.uniform(0.5, 1.5, 100), rng.standard_normal((100, 3)), np.ones(100)]
    )
    b = np.float32(A @ [1e-3, 2, -1, 0.5, 3] + 0.3 * rng.standard_normal(100))

    def f(x):
        return np.mean((A @ x - b) ** 2)

    result = ax.minimize(
        f if with_values else None, np.zeros(5, "f"), jac=lambda x: A.T @ (A @ x - b) / 50
    )
    assert result.success and result.x.dtype == np.float32
    best = f(np.linalg.lstsq(np.float64(A), np.float64(b))[0])
    assert f(np.float64(result.x)) == pytest.approx(best, rel=2e-4)


@may_warn
@METHODS
def test_the_stiff_direction_is_not_all_beside_h(method):
    f = losses.LeastSquares(np.diag(np.float32([1000, 1])), np.float32([1000, 1]))
    result = ax.minimize(f, np.zeros(2, "f"), h=prox.Box(None, 5), method=method, max_iter=500)
    assert result.success or method != "auto"
    assert not result.success or np.allclose(result.x, 1, atol=0.1)


@BOTH
def test_a_saturated_start(dtype):
    X, y = dataset("breast_cancer")
    reference = need("sklearn.linear_model").LogisticRegression(
        C=1e15, solver="newton-cholesky", tol=1e-12
    )
    margins = (2 * y - 1) * reference.fit(X[:, :4], y).decision_function(X[:, :4])
    f = losses.Logistic(X[:, :4].astype(dtype), y, intercept=True)
    result = ax.minimize(f, np.ones(5, dtype))
    assert result.success
    assert result.fun == pytest.approx(np.logaddexp(0, -margins).sum(), rel=1e-4)


@pytest.mark.parametrize("size", [1, 2000])
def test_auto_does_not_leap_onto_a_plateau(size):
    def f(x):
        return -np.exp(-1000 * x @ x)

    result = ax.minimize(f, np.full(size, 0.015 / size**0.5), jac=lambda x: -2000 * x * f(x))
    assert result.success and result.fun == pytest.approx(-1)


@may_warn
@pytest.mark.parametrize("max_iter", range(1, 6))
def test_auto_never_ends_above_its_start(max_iter):
    def f(x):
        return -np.exp(-1000 * x @ x)

    x0 = np.array([0.015])
    result = ax.minimize(f, x0, jac=lambda x: -2000 * x * f(x), max_iter=max_iter, step0=0.01)
    assert result.fun == f(result.x) <= f(x0)


@pytest.mark.parametrize("scale", [1e-20, 1e-25])
@pytest.mark.parametrize("backend", ["numpy", "cupy"], indirect=True)
def test_an_objective_that_underflows(on64, scale):
    put = lambda a: on64.xp.astype(on64(a), on64.xp.float32)  # noqa: E731
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 4)))[0]
    f = losses.LeastSquares(put(basis), put(scale * basis @ [3, -2, 0.5, 0]))
    result = ax.minimize(f, put(np.zeros(4)), prox.L1(scale))
    assert result.success
    np.testing.assert_allclose(host(result.x) / scale, [2, -1, 0, 0], atol=1e-3)


# Raw columns.


@BOTH
def test_an_offset_beside_h(dtype):
    f = losses.LeastSquares(
        (T[:, None] + 2000).astype(dtype), (3 + 2 * T).astype(dtype), intercept=True
    )
    result = ax.minimize(f, np.zeros(2, dtype), h=prox.L1(1e-3))
    assert result.success
    assert result.x[0] == pytest.approx(2 - 1e-3 / 82.5, abs=3e-5 if dtype == "float32" else 2e-6)


def test_a_sum_of_losses_with_groups():
    cp, (X, y) = need("cvxpy"), dataset("breast_cancer")
    spread, u = X.std(axis=0), cp.Variable(30)
    w = u / spread
    groups = sum(cp.norm(w[j::10]) for j in range(10))
    loss = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, (X / spread) @ u)))
    best = cp.Problem(cp.Minimize(loss + cp.sum_squares(w) / 2 + groups)).solve("CLARABEL")
    g = prox.GroupL1(1, np.arange(30) % 10)
    result = ax.minimize(losses.Logistic(X, y) + losses.Ridge(1), np.zeros(30), g)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("start", ["identity", "diagonal"])
def test_the_graphical_lasso_on_a_raw_covariance(start):
    S = np.cov(dataset("wine")[0].T, bias=True)
    f, g = losses.GaussianLikelihood(S), prox.L1(0.1 * (1 - np.eye(13)))
    theirs = need("sklearn.covariance").graphical_lasso(
        S, 0.1, tol=1e-8, enet_tol=1e-12, max_iter=2000
    )[1]
    result = ax.minimize(f, np.eye(13) if start == "identity" else np.diag(1 / np.diag(S)), g)
    assert result.success and result.fun == pytest.approx(f(theirs) + g(theirs), rel=1e-7)


def test_a_year_beside_dummies_in_a_sparse_float32_matrix():
    sparse, estimators, rng = (
        need("scipy.sparse"),
        need("adprox_xp.estimators"),
        np.random.default_rng(0),
    )
    X = np.c_[np.eye(5)[rng.integers(5, size=5000)], rng.integers(2018, 2024, 5000)]
    y = X @ [1, -1, 2, 0, 0.5, 0.7] - 1400 + 0.1 * rng.standard_normal(5000)
    expected = need("sklearn.linear_model").Lasso(0.01, tol=1e-12, max_iter=10**5).fit(X, y)
    fitted = estimators.Lasso(0.01).fit(sparse.csr_array(np.float32(X)), np.float32(y))
    np.testing.assert_allclose(fitted.predict(X), expected.predict(X), atol=3e-3)


# No minimizer.


@METHODS
@BOTH
@pytest.mark.parametrize("classes", [2, 3])
def test_separable_classes_are_named_early(method, dtype, classes):
    rng = np.random.default_rng(0)
    labels = np.arange(60) % classes
    X = (rng.standard_normal((60, 3)) + 8 * np.eye(3)[labels]).astype(dtype)
    f = (losses.Logistic if classes == 2 else losses.Multinomial)(X, labels, intercept=True)
    x0 = np.zeros((4,) if classes == 2 else (4, 3), dtype)
    result = ends(Status.SEPARABLE, "separable", f, x0, method=method)
    scores = X @ result.x[:-1] + result.x[-1]
    assert result.nit <= 32
    np.testing.assert_array_equal(scores > 0 if classes == 2 else scores.argmax(axis=1), labels)
    assert ax.minimize(f, x0, prox.SquaredL2(1e-3)).success


def test_an_estimator_names_the_separation():
    estimators, (X, y) = need("adprox_xp.estimators"), dataset("iris")
    with pytest.warns(ConvergenceWarning, match="separable"):
        fitted = estimators.LogisticRegression(C=np.inf).fit(X, y == 0)
    assert fitted.score(X, y == 0) == 1 and np.max(fitted.n_iter_) <= 32


@METHODS
@BOTH
@pytest.mark.parametrize("g", [None, prox.NonNegative(), prox.L2Ball(50)])
def test_constraints_with_no_common_point_are_named_early(method, dtype, g):
    rng = np.random.default_rng(0)
    K = rng.standard_normal((8, 5))
    K[-1] = -K[:3].sum(axis=0)  # so these four rows sum to 0, and their limits to −1
    limits = np.r_[1, 1, 1, rng.uniform(1, 2, 4), -4]
    f = losses.MaskedLeastSquares(np.ones(5, dtype))
    third = {"h": prox.Box(None, limits.astype(dtype)), "K": K.astype(dtype), "method": method}
    assert ends(Status.INFEASIBLE, "no common point", f, np.zeros(5, dtype), g, **third).nit <= 600


@BOTH
def test_an_unbounded_linear_program(dtype):
    g = prox.AddLinear(prox.NonNegative(), np.array([-1, 0.5], dtype))
    third = {"h": prox.Box(None, 1), "K": np.array([[1, -1]], dtype)}
    ends(Status.UNBOUNDED, "unbounded", None, np.zeros(2, dtype), g, **third)


def test_a_diverging_step_is_not_unbounded():
    options = {"jac": lambda x: 2 * x, "method": ax.rules.Fixed(3.0)}
    ends(Status.STALLED, "Shorten a fixed step", lambda x: np.abs(x).max(), [1.0], **options)


@BOTH
@pytest.mark.parametrize("seed", range(8))
def test_a_set_that_couples_stiff_entries_to_flat_ones(dtype, seed):
    rng = np.random.default_rng(seed)
    centre, weights = 2 * rng.standard_normal(12), 10 ** rng.uniform(-4, 4, 12)
    w, c = weights.astype(dtype), centre.astype(dtype)
    result = ax.minimize(
        lambda x: w @ (x - c) ** 2 / 2, 0 * c, prox.Isotonic(), jac=lambda x: w * (x - c)
    )
    solution = need("scipy.optimize").isotonic_regression(c, weights=w).x
    least, reached = (weights @ (x - c) ** 2 / 2 for x in (solution, result.x.astype(float)))
    assert result.success and reached - least <= (1e-4 if dtype == "float32" else 1e-8) * least


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_a_precision_matrix_of_raw_columns_stays_symmetric(dtype, seed):
    rng = np.random.default_rng(seed)
    S = np.cov(rng.standard_normal((8, 12)) * np.geomspace(0.1, 1e3, 8)[:, None])
    weights = 0.1 * np.median(np.diag(S)) * (1 - np.eye(8))
    result = ax.minimize(
        losses.GaussianLikelihood(S.astype(dtype)), np.eye(8, dtype=dtype), prox.L1(weights)
    )
    assert result.success and np.array_equal(result.x, result.x.T)
    # At the solution S − X⁻¹ is a subgradient of −g.
    excess = abs(S - np.linalg.inv(result.x.astype(float))) - weights
    assert np.all(excess <= 0.02 * np.sqrt(np.outer(np.diag(S), np.diag(S))))


@pytest.mark.parametrize("method", ["auto", "adproxgd"])
@pytest.mark.parametrize("seed", range(6))
def test_a_faint_penalty_along_a_flat_valley_is_not_overlooked(method, seed):
    rng = np.random.default_rng(seed)
    A, weak = rng.standard_normal((20, 50)).astype("float32"), prox.L1(10 ** rng.uniform(-6, -4))

    class Own:  # so that the run must stay in float32
        prox, __call__ = staticmethod(weak.prox), staticmethod(weak)

    f, start = losses.LeastSquares(A, A[:, 0]), (300 * rng.standard_normal(50)).astype("float32")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ax.ConvergenceWarning)
        result = ax.minimize(f, start, Own(), method=method, max_iter=300)
    # The first unit vector fits exactly.
    assert not result.success or result.fun <= 1.001 * weak.strength


@pytest.mark.parametrize(
    "g", [prox.L0(80), prox.L0(1.08), prox.LHalf(3), prox.LHalf(50), prox.KSparse(3)], ids=repr
)
@pytest.mark.parametrize("rows", [slice(100), slice(34, 100)])
def test_a_prox_that_jumps_ends_at_a_local_minimum(g, rows):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((100, 10))
    b = A[:, 0] - A[:, 1] + rng.standard_normal(100)
    f = losses.LeastSquares(A[rows], b[rows], intercept=True)
    result = ax.minimize(f, np.r_[np.zeros(10), b[rows].mean()], g, max_iter=500)
    w, grad = result.x[:-1], f.grad(result.x)
    free = w != 0
    slopes = g.strength * 0.5 * w[free] / abs(w[free]) ** 1.5 if type(g) is prox.LHalf else 0
    assert result.success and abs(np.r_[grad[:-1][free] + slopes, grad[-1]]).max() < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_log_det_whose_solution_has_uneven_scales_in_float32(seed):
    rng, sizes = np.random.default_rng(seed), np.logspace(-1.5, 2.5, 6)
    solution = np.cov(rng.standard_normal((6, 12))) * sizes * sizes[:, None]
    M = solution - 0.1 * np.linalg.inv(solution)  # so that ∇F is 0 there

    def F(x):
        return np.sum((x - M) ** 2) / 2 - 0.1 * np.linalg.slogdet(x)[1]

    f, x0 = losses.MaskedLeastSquares(np.float32(M)), np.eye(6, dtype=np.float32)
    result = ax.minimize(f, x0, prox.LogDet(0.1))
    assert result.success and F(np.float64(result.x)) == pytest.approx(F(solution), rel=1e-4)
