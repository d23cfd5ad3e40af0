"""The Numba kernels against the portable form and plain NumPy."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from adprox_xp import losses, minimize, operators, prox
from adprox_xp._backend import matrices
from adprox_xp._backend.primitives import fourier, splitting, vectors
from adprox_xp._backend.primitives.vectors import Shrink, Vectors

from ..support import Place, check_splitting, load_backend, need, planted_lasso

STEP = 0.3
LAYOUTS = ["C", "F", "csr", "csc"]


@pytest.fixture(params=["float32", "float64"])
def at(request):
    return Place(load_backend("numpy"), request.param)


@pytest.fixture
def kernels(monkeypatch):
    """Send even tiny inputs to the kernels, on three threads. Counts the calls of each kind."""
    need("numba")
    from adprox_xp._backend import threads
    from adprox_xp._backend.cpu import grids, products, sparse
    from adprox_xp._backend.cpu.vectors import CpuVectors

    monkeypatch.setenv("ADPROX_XP_KERNELS", "1")
    monkeypatch.setattr(vectors, "CPU_KERNEL_LENGTH", 1)
    monkeypatch.setattr(splitting, "CPU_KERNEL_LENGTH", 1)
    monkeypatch.setattr(matrices.dense, "KERNEL_SIZE", 1)
    monkeypatch.setattr(matrices.sparse, "KERNEL_SIZE", 0)
    monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    spies = mock.Mock()

    def watch(owner, method, spy):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a, **k: spy() and original(*a, **k))

    watch(CpuVectors, "forward_backward", spies.steps)
    watch(CpuVectors, "squares", spies.norms)
    watch(products.DenseProducts, "evaluate", spies.products)
    watch(sparse.SparseProducts, "evaluate", spies.products)
    for name in ("forward", "adjoint", "capped"):
        watch(grids, name, getattr(spies, name))
    return spies


@pytest.fixture
def fused(kernels):
    chosen = vectors.vectors_for(np.zeros(1))
    assert chosen.has_kernels
    return chosen


def random(at, *shape):
    return at(np.random.default_rng(shape).standard_normal(shape))


@pytest.mark.parametrize("n", [1, 2, 7, 1001])
def test_vector_work_at_every_length(fused, at, n):
    old_x, old_grad, x, grad = data = random(at, 4, n)
    g = Shrink(0.2, 0.7, -0.5, 0.9)
    v = x - STEP * grad
    plain = np.clip(np.sign(v) * np.maximum(abs(v) - STEP * 0.2, 0) / (1 + STEP * 0.7), -0.5, 0.9)
    at.check(fused.forward_backward(x, grad, STEP, g), plain)
    np.testing.assert_array_equal(fused.forward(x, grad, STEP), Vectors().forward(x, grad, STEP))
    parts = ((old_x - x) / STEP + grad - old_grad, x - old_x, grad - old_grad, x, grad)
    for expected in (np.linalg.norm(parts, axis=1), Vectors().norms(*data, STEP)):
        np.testing.assert_allclose(fused.norms(*data, STEP), expected, rtol=100 * at.eps)


@pytest.mark.parametrize("per_entry", [False, True])
def test_non_finite_entries_and_parameters(fused, at, per_entry):
    x, grad, *rest = random(at, 6, 101)
    x[3], grad[8], grad[20], grad[100] = np.nan, np.nan, np.inf, -np.inf
    l1, l2, lower, upper = np.abs(rest)
    l1[::7] = l2[::11] = lower[::3] = upper[::5] = np.inf
    choices = [Shrink(l1, l2, -lower, upper)] if per_entry else [Shrink(np.inf), Shrink(lower=0.0)]
    for g in choices:
        with np.errstate(invalid="ignore"):
            expected = Vectors().forward_backward(x, grad, STEP, g)
        at.check(fused.forward_backward(x, grad, STEP, g), expected)


def test_nan_reaches_the_norms_that_read_it(fused, at):
    data = random(at, 4, 100)
    data[3, -1] = np.nan
    assert np.isnan(fused.norms(*data, STEP)).tolist() == [True, False, True, False, True]


def test_both_kernels_round_the_step_alike(fused, at):
    old_x, old_grad = random(at, 2, 1001)
    x = fused.forward(old_x, old_grad, 0.01)
    assert fused.norms(old_x, old_grad, x, 0 * x, 0.01)[0] == 0


@pytest.mark.parametrize("sign", [-1, 1])
def test_norms_whose_squares_leave_the_range(fused, at, sign):
    data, scale = random(at, 4, 40), at.pick(1e25, 1e200) ** sign
    norms = fused.norms(*(data * scale), STEP, rescale=True)
    np.testing.assert_allclose(np.divide(norms, scale), Vectors().norms(*data, STEP), rtol=1e-5)


def test_read_only_strided_and_broadcast_vectors(fused, at):
    data = random(at, 2, 90)
    data.flags.writeable = False
    x, grad, g = data[0, ::2], data[1, ::-2], Shrink(l1=np.broadcast_to(at(0.5), 45))
    at.check(fused.forward_backward(x, grad, STEP, g), Vectors().forward_backward(x, grad, STEP, g))


@pytest.mark.parametrize("n", [1, 2, 1001])
def test_three_term_kernels(kernels, at, n):
    chosen = splitting.splitting_for(np.zeros(n))
    assert type(chosen).__name__ == "CpuSplitting"
    check_splitting(chosen, at, n)
    check_splitting(splitting.Splitting(), at, n)


@pytest.mark.parametrize(
    "shape, axes",
    [((7,), [0]), ((1, 2), [0, 1]), ((5, 1), [1, 0]), ((3, 4, 5), [0, 1, 2]), ((3, 4, 5), [1, 0])],
)
def test_differences(kernels, at, shape, axes):
    K, x, y = operators.Gradient(shape, axes), random(at, *shape), random(at, len(axes), *shape)

    def plain(x):
        return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in axes])

    at.check(K(np.asfortranarray(x)), plain(x))
    back = [np.vdot(plain(unit.reshape(shape)), y) for unit in np.eye(x.size)]
    at.check(K.adjoint(y), np.reshape(back, shape))
    assert kernels.forward.called and kernels.adjoint.called


@pytest.mark.parametrize("power", [0, -0.9, 0.9])
def test_capped_norms_at_any_scale(kernels, at, power):
    v, scale = random(at, 3, 40, 50), float(np.finfo(at.dtype).max) ** power
    v[:, 0, 0], v[0, 1, 1] = 0, np.nan
    expected = v / np.maximum(np.linalg.norm(v, axis=0) / 1.5, 1)
    at.check(prox.Conjugate(prox.L21(1.5 * scale, 0)).prox(v * scale) / scale, expected)
    far = prox.Conjugate(prox.L21(5.0, 0)).prox(at([[3], [4]]) * max(scale, 1))
    at.check(far, [[3], [4]])
    assert kernels.capped.called


def test_deblurring_with_kernels_off_and_on(kernels, at, monkeypatch):
    need("scipy")
    blur = operators.Convolution(np.ones((3, 3)) / 9, (12, 15))
    b, third = random(at, 12, 15), {"h": prox.L21(0.1, 0), "K": operators.Gradient((12, 15))}
    options = {"method": "adproxgd", "tol": 0, "max_iter": 12, **third}
    monkeypatch.setenv("ADPROX_XP_KERNELS", "0")
    # Weights turn off the shortcut through the spectrum.
    plain = minimize(losses.LeastSquares(blur, b, np.ones(12)), b, prox.Box(-2, 2), **options)
    assert not kernels.capped.called
    monkeypatch.setenv("ADPROX_XP_KERNELS", "1")
    monkeypatch.setattr(fourier, "SCIPY_SIZE", 1)
    tuned = minimize(losses.LeastSquares(blur, b), b, prox.Box(-2, 2), **options)
    at.check(tuned.x, plain.x, 1e3 * at.eps)
    assert kernels.capped.call_count == 12 and tuned.fun == pytest.approx(plain.fun, 100 * at.eps)


def lay_out(A, layout):
    if layout in ("C", "F"):
        return np.array(A, order=layout)
    return need("scipy.sparse").csr_array(A).asformat(layout)


def data_set(at, n, p):
    A = random(at, n, p)
    A[abs(A) < 0.5] = 0
    A[1::5] = 0  # empty rows
    x = random(at, p) / p**0.5
    x[2::3] = 0  # the kernels skip these columns
    return A, at(np.where(np.arange(n) % 3, 1, -1)), x


def compare(at, kernels, matrix, dense, y, x, weights=None):
    A, w = dense.astype(float), 1.0 if weights is None else weights
    z = A @ x
    formulas = {
        losses.LeastSquares: (0.5 * (z - y) ** 2, z - y),
        losses.Logistic: (np.logaddexp(0, -y * z), -y * np.exp(-np.logaddexp(0, y * z))),
    }
    for model, (values, slopes) in formulas.items():
        loss, before = model(matrix, y, weights), kernels.products.call_count
        value, grad = loss.value_and_grad(x)
        at.check(value, np.sum(w * values))
        at.check(grad, A.T @ (w * slopes))
        at.check(loss.grad(x), grad)
        assert kernels.products.call_count == before + 2
        with mock.patch.dict(os.environ, ADPROX_XP_KERNELS="0"):
            at.check(model(matrix, y, weights).grad(x), grad, 1000 * at.eps)
        assert kernels.products.call_count == before + 2


# One test for each layout, so that each kernel is compiled by one worker.
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products(kernels, at, layout):
    # The last two shapes cross the edges of the kernels' blocks.
    for n, p in [(1, 1), (2, 9), (13, 1), (37, 6), (50, 23), (6301, 7), (803, 515)]:
        A, y, x = data_set(at, n, p)
        matrix, weights = lay_out(A, layout), at(np.arange(1, n + 1) % 4 / 2)
        compare(at, kernels, matrix, A, y, x)
        compare(at, kernels, matrix, A, y, x, weights)
    A, y, x = data_set(at, 37, 6)
    for size in (0, 1e3, 1e15):  # margins far beyond the range of exp
        compare(at, kernels, lay_out(A, layout), A, y, size * x)
    x[0] = np.nan
    for model in (losses.LeastSquares, losses.Logistic):
        value, grad = model(lay_out(A, layout), y).value_and_grad(x)
        assert np.isnan(value) and np.isnan(grad[0])


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_unsorted_duplicate_wide_and_read_only_indices(kernels, layout):
    sparse, at = need("scipy.sparse"), Place(load_backend("numpy"), "float64")
    _, y, x = data_set(at, 21, 21)
    indices = np.random.default_rng(0).integers(0, 21, 21 * 9)
    matrix = getattr(sparse, f"{layout}_array")((21, 21))
    parts = (random(at, 21 * 9), indices, np.arange(22, dtype=np.int64) * 9)
    matrix.data, matrix.indices, matrix.indptr = parts
    dense = matrix.toarray()
    assert np.count_nonzero(dense) < matrix.nnz and not matrix.has_sorted_indices
    for part in parts:
        part.flags.writeable = False
    compare(at, kernels, matrix, dense, y, x)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_read_only_and_strided_data(kernels, layout):
    at = Place(load_backend("numpy"), "float64")
    A, y, x = data_set(at, 37, 6)
    matrix, y, weights = lay_out(A, layout), np.repeat(y, 2)[::2], np.linspace(0, 1, 37)
    for array in (matrix, y, x, weights):
        array.flags.writeable = False
    compare(at, kernels, matrix, A, y, x, weights)


def solve(dtype="float64", layout="C", seed=0):
    A, b, strength, solution = planted_lasso(seed=seed)
    loss = losses.LeastSquares(lay_out(A.astype(dtype), layout), b.astype(dtype))
    x0 = np.zeros(len(solution), dtype)
    return minimize(loss, x0, prox.L1(strength), method="adproxgd"), solution


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_whole_solve_with_kernels_off_and_on(kernels, at, layout, monkeypatch):
    for switch in ("0", "1"):
        assert not kernels.mock_calls
        monkeypatch.setenv("ADPROX_XP_KERNELS", switch)
        result, solution = solve(at.dtype, layout)
        assert result.success
        at.check(result.x, solution, at.pick(1e-3, 1e-7))
    # The certificate's few products with the Hessian count as gradients, but are not fused.
    assert result.nit < kernels.products.call_count <= result.njev
    assert min(kernels.steps.call_count, kernels.norms.call_count) >= result.nit


def test_solves_from_several_threads_repeat_exactly(kernels):
    def answer(seed):
        return solve(seed=seed)[0].x

    alone = [answer(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(answer, range(8), timeout=120)), alone)


def run_fresh(script):
    prelude = "import os, sys\nimport numpy as np\nfrom adprox_xp import losses, minimize, prox\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + script],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "ADPROX_XP_KERNELS": "1", "NUMBA_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr


LARGE_SOLVE = """
from adprox_xp._backend.primitives.vectors import CPU_KERNEL_LENGTH
def solve():
    x0 = np.zeros(4 * CPU_KERNEL_LENGTH)
    return np.allclose(minimize(None, x0, prox.L1(1), jac=lambda x: x - 3).x, 2)
"""

FORK = """
import signal, threading
assert solve() and threading.active_count() > 1
if (child := os.fork()) == 0:
    signal.alarm(60)  # a child that waits for its parent's threads would never end
    os._exit(0 if solve() else 1)
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_solve_after_a_fork():
    need("numba")
    run_fresh(LARGE_SOLVE + FORK)


def test_a_large_solve_without_numba():
    run_fresh("sys.modules['numba'] = None" + LARGE_SOLVE + "assert solve()")


def test_a_small_solve_does_not_import_numba():
    need("numba")
    run_fresh(
        "minimize(losses.LeastSquares(np.eye(100), np.ones(100)), np.zeros(100), prox.L1(0.1))\n"
        "assert 'numba' not in sys.modules"
    )


RENTED = """
import os, scipy.sparse
from adprox_xp._backend import optional
del os.environ["ADPROX_XP_KERNELS"]
A = scipy.sparse.random(2000, 2000, 0.05, "csr", random_state=0)
f, x = losses.LeastSquares(A, np.ones(2000)), np.ones(2000)
assert minimize(f, x, prox.L1(10)).success and "numba" not in sys.modules
expected = f.grad(x)
optional._forgone["sparse"] = optional.STARTING + optional.COMPILING["sparse"] - 1e-3
for _ in range(10):
    np.testing.assert_allclose(f.grad(x), expected)
from adprox_xp._backend.cpu import jit, sparse
assert optional._loaded == {"sparse"} and sparse._by_sparse_rows.signatures
assert jit.is_cached(sparse)
"""


def test_kernels_are_loaded_once_the_work_without_them_has_cost_as_much():
    need("numba")
    run_fresh(RENTED)


@pytest.mark.parametrize(("axes", "calls"), [((1, 0), 1), ((0, -3), 1), ((0, 3), 0), ((1, 2), 0)])
def test_norms_are_capped_by_the_kernel_along_leading_axes_alone(kernels, axes, calls):
    v = np.random.default_rng(0).standard_normal((2, 3, 4, 5))
    norms = np.sqrt(np.sum(v * v, axis=axes, keepdims=True))
    capped = prox.Conjugate(prox.L21(2.0, axes)).prox(v)
    np.testing.assert_allclose(capped, v * np.minimum(1, 2 / norms))
    assert kernels.capped.call_count == calls
