"""How a solve behaves under each transformation, and where it has no derivative."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import DerivativeWarning, losses, prox

from ..support import host, need
from .tools import LIBRARIES, gradient, place

rng = np.random.default_rng(0)
A, B = rng.standard_normal((40, 8)), rng.standard_normal(40)
D, C = np.array([1.0, 4, 30]), np.array([3.0, 2, 1])


def shrunk(on, c, **options):
    """The solution is c − 1/D where that is positive, so its Jacobian has ones there."""
    d = on(D) if on.name == "torch" else D
    return ax.minimize(lambda x: (d * (x - c) ** 2).sum() / 2, on(0 * C), prox.L1(1), **options)


def lasso_slope(A, x):
    """dx/dλ in closed form, for the columns that are in use."""
    slope, used = np.zeros(len(x)), x != 0
    slope[used] = -np.linalg.pinv(A[:, used]) @ np.linalg.pinv(A[:, used].T) @ np.sign(x[used])
    return slope


@pytest.mark.parametrize("way", ["jacfwd", "jacrev", "jit of jacfwd", "jacrev of jit"])
def test_jaxs_modes(way):
    jax, on = need("jax"), place("jax")

    def function(c):
        return shrunk(on, c, method="adproxgd").x

    for name in reversed(way.split(" of ")):
        function = getattr(jax, name)(function)
    np.testing.assert_allclose(function(on(C)), np.eye(3), atol=1e-12)


@pytest.mark.parametrize("is_inside", [True, False])
def test_under_vmap_with_nan_for_a_run_that_failed(is_inside):
    jax, on = need("jax"), place("jax")

    def total(c):
        return shrunk(on, c, method="adproxgd").x.sum()

    each = jax.vmap(jax.grad(total)) if is_inside else jax.grad(lambda c: jax.vmap(total)(c).sum())
    found = jax.jit(each)(on([C, C / 10, C * np.nan]))
    np.testing.assert_allclose(found, [[1, 1, 1], [0, 0, 1], [np.nan] * 3], atol=1e-12)


def test_under_jit_a_solution_that_is_not_unique_has_nan():
    jax, on = need("jax"), place("jax")

    @jax.jit
    @jax.grad
    def slope(strength, A):
        f = losses.LeastSquares(A, on(B))
        return ax.minimize(f, on(np.zeros(8)), prox.L1(strength), method="adproxgd").x.sum()

    x = ax.minimize(losses.LeastSquares(A, B), np.zeros(8), prox.L1(0.1)).x
    assert slope(0.1, on(A)) == pytest.approx(lasso_slope(A, x).sum(), 1e-10)
    assert np.isnan(slope(0.1, on(A[:, [0, 0, 2, 3, 4, 5, 6, 7]])))


def test_what_has_no_derivative_in_a_jax_result_says_so():
    jax, on = need("jax"), place("jax")

    def parts(c):
        f = losses.MaskedLeastSquares(c, on(D))
        result = ax.minimize(f, on(0 * C), h=prox.L1(1))
        return result.state.x, result.dual, result.state.grad

    x, dual, grad = jax.jvp(parts, (on(C),), (on(C),))[1]
    np.testing.assert_allclose(x, C)
    assert np.isnan(dual).all() and np.isnan(grad).all()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_gradcheck_at_the_default_tolerance():
    torch, on = need("torch"), place("torch")

    def solve(A, strength):
        f = losses.Logistic(A, on(np.sign(B[:12])), intercept=True)
        result = ax.minimize(f, on(np.zeros(4)), prox.L2(strength), differentiable=True)
        return result.x, result.fun

    given = on(A[:12, :3]).requires_grad_(), on(0.3).requires_grad_()
    assert torch.autograd.gradcheck(solve, given, check_forward_ad=True)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_torchs_other_modes_work_or_are_refused():
    torch, on = need("torch"), place("torch")
    forward = torch.autograd.forward_ad

    def solve(c):
        f = losses.MaskedLeastSquares(c, on(D))
        return ax.minimize(f, on(0 * C), prox.L1(1), differentiable=True).x

    with torch.no_grad(), forward.dual_level():
        np.testing.assert_allclose(
            forward.unpack_dual(solve(forward.make_dual(on(C), on(D))))[1], D
        )
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        with pytest.raises(NotImplementedError, match="batch_axis in place of vmap"):
            transform(solve)(on(C))
    data = on(A).requires_grad_()
    x = ax.minimize(losses.LeastSquares(data, on(B)), on(np.zeros(8)), differentiable=True).x
    with torch.no_grad():
        data += 1
    with pytest.raises(RuntimeError, match="modified in place between minimize and"):
        x.sum().backward()


def test_torchs_default_is_detached_and_touches_no_gradient():
    torch, on = need("torch"), place("torch")
    strength, data = on(2.0).requires_grad_(), on(A).requires_grad_()
    terms = losses.LeastSquares(data, on(B)), on(np.zeros(8)), prox.L1(strength)
    result = ax.minimize(*terms)
    assert not result.x.requires_grad and type(result.fun) is float
    with torch.no_grad():
        assert not ax.minimize(*terms, differentiable=True).x.requires_grad
    assert ax.minimize(*terms, differentiable=True).fun.requires_grad
    assert strength.grad is None and data.grad is None
    assert ax.path(terms[0], terms[1], terms[2], [1.0]).success.all()


@pytest.mark.parametrize("method", ["auto", "adproxgd", "adgd", "armijo"])
@pytest.mark.parametrize("start", [0.0, 50.0])
def test_neither_the_method_nor_the_start_matters(method, start):
    on = place("torch")
    f, x0 = losses.LeastSquares(on(A), on(B)), on(np.full(8, start))

    def solve(strength):
        return ax.minimize(f, x0, prox.L1(strength), method=method, tol=1e-6, differentiable=True).x

    (found,) = gradient(on, lambda strength: solve(strength) @ on(np.arange(8.0)), 3.0)
    assert found == pytest.approx(lasso_slope(A, host(solve(3.0))) @ np.arange(8), 1e-10)


def test_the_graph_does_not_grow_with_the_iterations():
    on = place("torch")

    def nodes(node, seen):
        if node is not None and node not in seen:
            seen.add(node)
            for parent, _ in node.next_functions:
                nodes(parent, seen)
        return len(seen)

    c = on(C).requires_grad_()
    few, many = (
        shrunk(on, c, method=ax.rules.Fixed(step), differentiable=True) for step in (0.05, 0.005)
    )
    assert many.nit > 5 * few.nit and nodes(many.x.grad_fn, set()) == nodes(few.x.grad_fn, set())


@pytest.mark.parametrize(
    ("library", "dtype", "rel"),
    [("torch", "float64", 1e-8), ("torch", "float32", 1e-5), ("jax", "float32", 1e-2)],
)
def test_raw_columns_with_an_intercept(library, dtype, rel):
    on = place(library, dtype)
    raw = (A * np.geomspace(1e-2, 1e3, 8) + [0, 0, 0, 0, 2020, 0, 0, 5e3]).astype(dtype)
    f, x0 = losses.LeastSquares(on(raw), on(B), intercept=True), on(np.zeros(9))
    x = host(ax.minimize(f, x0, prox.L1(1.0)).x)[:8]
    sizes = raw.std(axis=0)

    def total(strength):
        return ax.minimize(f, x0, prox.L1(strength), differentiable=True).x[:8] @ on(sizes)

    expected = lasso_slope(raw.astype(float) - raw.astype(float).mean(axis=0), x) @ sizes
    assert gradient(on, total, 1.0)[0] == pytest.approx(expected, rel)


def test_a_sparse_matrix_and_parameters_of_no_dimension():
    on = place("torch")

    def total(b, c):
        f = losses.LeastSquares(on(A).to_sparse(), b) + losses.Quadratic(on(np.eye(8)), c)
        return ax.minimize(f, on(np.zeros(8)), differentiable=True).x.sum()

    inverse = np.linalg.inv(A.T @ A + np.eye(8))
    in_b, in_c = gradient(on, total, B, 0.5)
    np.testing.assert_allclose(in_b, A @ inverse.sum(axis=0))
    assert in_c == pytest.approx(-inverse.sum())


def test_a_linear_program():
    """At the vertex where x + 2y ≤ a and 3x + y ≤ b both hold."""
    on, K = place("torch"), np.array([[1.0, 2], [3, 1], [1, 1]])

    def first(upper):
        f, g = (lambda x: -x.sum()), prox.NonNegative()
        options = {"h": prox.Box(None, upper), "K": on(K), "differentiable": True}
        return ax.minimize(f, on([0.0, 0]), g, **options).x[0]

    np.testing.assert_allclose(gradient(on, first, [4.0, 6, 10])[0], [-0.2, 0.4, 0], atol=1e-10)


@pytest.mark.parametrize("size", [8, 100])
@pytest.mark.parametrize("kind", ["both in use", "one at 0", "no penalty", "at a bound"])
def test_columns_that_repeat(kind, size):
    on, rng = place("torch"), np.random.default_rng(1)
    A = rng.standard_normal((3 * size, size))
    b = A @ np.full(size, 2.0) + rng.standard_normal(3 * size)
    g = {"no penalty": None, "at a bound": prox.NonNegative()}.get(kind, prox.L1(1.0))
    x = ax.minimize(losses.LeastSquares(A, b), np.zeros(size), g, tol=1e-14).x
    A, x0 = np.column_stack([A, A[:, 0]]), np.append(x, 0.0)
    if kind == "both in use":
        x0[[0, -1]] = x[0] / 2

    def total(b):
        def f(x):
            return ((on(A) @ x - b) ** 2).sum() / 2

        f = f if size > 8 else losses.LeastSquares(on(A), b)
        return ax.minimize(f, on(x0), g, differentiable=True).x[0]

    with pytest.warns(DerivativeWarning, match="NaN: the solution is not unique"):
        assert np.isnan(gradient(on, total, b)[0]).all()


@pytest.mark.filterwarnings("ignore::adprox_xp.ConvergenceWarning")
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", ["x", "fun"])
def test_a_run_that_did_not_converge(library, name):
    on = place(library)

    def total(c):
        return getattr(shrunk(on, c, max_iter=2, differentiable=True), name).sum()

    with pytest.warns(DerivativeWarning, match="NaN: the run did not converge"):
        assert np.isnan(gradient(on, total, C)[0]).any()


def test_a_long_run_with_no_tolerance_counts_as_converged():
    on = place("torch")
    options = {"method": "adproxgd", "tol": 0, "max_iter": 400, "differentiable": True}
    np.testing.assert_allclose(gradient(on, lambda c: shrunk(on, c, **options).x.sum(), C)[0], 1)


def test_in_a_batch_one_problem_does_not_spoil_the_others():
    on, stack = place("torch"), np.stack([A, A[:, [0, 0, 2, 3, 4, 5, 6, 7]], 2 * A])

    def total(strength, weights):
        f = losses.LeastSquares(on(stack), on(B))
        g, x0 = prox.L1(strength), on(np.zeros((3, 8)))
        return ax.minimize(f, x0, g, batch_axis=0, differentiable=True).x.sum(axis=1) @ on(weights)

    x = ax.minimize(losses.LeastSquares(A, B), np.zeros(8), prox.L1(0.1)).x
    with pytest.warns(DerivativeWarning, match="NaN for 1 of 3 problems"):
        (each,) = gradient(on, lambda s: total(s, np.ones(3)), np.full((3, 1), 0.1))
        (shared,) = gradient(on, lambda s: total(s, [1.0, 0, 0]), 0.1)
    assert np.isnan(each[:, 0]).tolist() == [False, True, False]
    np.testing.assert_allclose([each[0, 0], shared], lasso_slope(A, x).sum())


def test_constraints_that_repeat():
    on = place("torch")

    def first(upper):
        f, K = losses.MaskedLeastSquares(on(C), on(D)), on([[1.0, 0, 0], [2, 0, 0]])
        return ax.minimize(f, on(0 * C), h=prox.Box(None, upper), K=K, differentiable=True).x[0]

    with pytest.warns(DerivativeWarning, match="repeat others"):
        assert gradient(on, first, [1.0, 2])[0] @ [1, 2] == pytest.approx(1)


@pytest.mark.parametrize("name", ["x", "fun"])
@pytest.mark.parametrize("way", ["torch", "jax", "jit"])
def test_a_second_derivative_is_refused(way, name):
    on = place("torch" if way == "torch" else "jax")

    def total(c):
        return getattr(shrunk(on, c, method="adproxgd", differentiable=True), name).sum()

    with pytest.raises(NotImplementedError, match="minimize has a first derivative only"):
        if way == "torch":
            need("torch").autograd.functional.hessian(total, on(C))
        else:
            jax = need("jax")
            jax.hessian(jax.jit(total) if way == "jit" else total)(on(C))


@pytest.mark.parametrize("library", LIBRARIES)
def test_code_that_the_library_cannot_follow_is_refused(library):
    on = place(library)

    def by_numpy(v, step):
        return on(np.maximum(np.asarray(v.detach() if library == "torch" else v), 0))

    def total(c):
        f = losses.MaskedLeastSquares(c, on(D))
        return ax.minimize(f, on(0 * C), by_numpy, differentiable=True).x.sum()

    with pytest.raises(TypeError, match=f"g's prox, but {library} cannot follow it"):
        gradient(on, total, C)


def test_arrays_that_have_no_derivatives_are_refused():
    with pytest.raises(TypeError, match="differentiable=True needs PyTorch or JAX"):
        ax.minimize(losses.Ridge(1), np.ones(2), differentiable=True)
    with pytest.raises(TypeError, match="pass a JAX array as x0"):
        need("jax").grad(lambda s: ax.minimize(losses.Ridge(1), np.ones(2), prox.L1(s)).fun)(1.0)


@pytest.mark.parametrize("where", ["a summand", "a part", "under jit"])
def test_code_that_can_be_followed_only_in_part(where):
    on = place("jax" if where == "under jit" else "torch")

    def halved(v, step):
        return (need("jax").lax.stop_gradient(v) if on.name == "jax" else v.detach()) / (1 + step)

    def total(c):
        f, x0, g = losses.MaskedLeastSquares(c, on(D)), on(0 * C), None
        if where == "a summand":
            f += losses.Function(None, lambda x: x.detach())
        else:
            g = prox.Blocks([halved, None], [1, 2])
        return ax.minimize(f, x0, g, method="adproxgd", differentiable=True).x.sum()

    if where == "under jit":
        assert np.isnan(need("jax").jit(need("jax").grad(total))(on(C))).all()
        return
    with pytest.raises(TypeError, match="torch cannot follow it"):
        gradient(on, total, C)


@pytest.mark.parametrize("is_own", [False, True])
def test_one_large_entry_in_float32_hides_no_kink(is_own):
    on, data = place("torch", "float32"), [1e5, 1.05, 1.5, 2, 0.5]

    def total(c):
        f = (lambda x: ((x - c) ** 2).sum() / 2) if is_own else losses.MaskedLeastSquares(c)
        return ax.minimize(f, on(np.zeros(5)), prox.L1(1), differentiable=True).x.sum()

    np.testing.assert_allclose(gradient(on, total, data)[0], [1, 1, 1, 1, 0], atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_loose_tolerance_gives_the_same_derivative(seed):
    on, rng = place("torch"), np.random.default_rng(seed)
    A, b = rng.standard_normal((50, 100)), rng.standard_normal(50)
    f, options = losses.LeastSquares(on(A), on(b)), {"method": "adproxgd", "tol": 1e-2}

    def total(strength):
        return ax.minimize(
            f, on(np.zeros(100)), prox.L1(strength), differentiable=True, **options
        ).x.sum()

    x = ax.minimize(losses.LeastSquares(A, b), np.zeros(100), prox.L1(0.5), tol=1e-13).x
    assert gradient(on, total, 0.5)[0] == pytest.approx(lasso_slope(A, x).sum(), 1e-8)


def test_a_solution_of_zeros():
    on = place("torch")
    (held,) = gradient(on, lambda c: shrunk(on, c, differentiable=True).x.sum(), C / 1000)

    def free(c):
        return ax.minimize(lambda x: ((x - c) ** 2).sum(), on(0 * C), differentiable=True).x.sum()

    np.testing.assert_allclose([held, gradient(on, free, 0 * C)[0]], [[0] * 3, [1] * 3])


def test_bounds_that_meet():
    on = place("torch")

    def total(lower, upper):
        f = losses.MaskedLeastSquares(on([3.0, -2, 1]))
        return ax.minimize(f, on(0 * C), prox.Box(lower, upper), differentiable=True).x.sum()

    assert gradient(on, total, 0.5, 0.5) == [1, 2]
