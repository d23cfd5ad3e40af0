"""Operators against dense matrices and SciPy."""

import math

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

from adprox_xp import losses, minimize
from adprox_xp.operators import Convolution, Diagonal, Gradient, Identity, Mask, Product, Stack
from adprox_xp.testing import check_adjoint

from ..support import host_reads, need

rng = np.random.default_rng(0)
SHAPE = (4, 5)
KERNEL, D, X, Z = (rng.standard_normal(shape) for shape in [(3, 2), SHAPE, SHAPE, SHAPE])
WAVY, KEPT = KERNEL + 1j * KERNEL[::-1], D > 0


def gradient(x, axes=(0, 1)):
    return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in axes])


def blur(x, kernel=KERNEL):
    return ndimage.convolve(x, kernel, mode="wrap")


def dense(function, shape):
    columns = [np.ravel(function(e.reshape(shape))) for e in np.eye(math.prod(shape))]
    return np.stack(columns, axis=1)


# Each with what it should compute, and whether it knows its norm.
CASES = {
    "identity": (Identity(), lambda x: x, True),
    "diagonal": (Diagonal(D), lambda x: D * x, True),
    "complex diagonal": (Diagonal(D + 1j * Z), lambda x: (D + 1j * Z) * x, True),
    "mask": (Mask(KEPT), lambda x: KEPT * x, True),
    "gradient": (Gradient(SHAPE), gradient, True),
    "convolution": (Convolution(KERNEL, SHAPE), blur, True),
    "complex convolution": (Convolution(WAVY, SHAPE), lambda x: blur(x, WAVY), True),
    "multiple": (np.float64(-3) * Gradient(SHAPE) / 2, lambda x: -1.5 * gradient(x), True),
    "complex multiple": (Convolution(KERNEL, SHAPE) * 2j, lambda x: 2j * blur(x), True),
    "product": (Gradient(SHAPE) @ Mask(KEPT), lambda x: gradient(KEPT * x), False),
    "stack": (Stack([Identity(), -Diagonal(D)]), lambda x: np.stack([x, -D * x]), False),
    "ragged": (Stack([Gradient(SHAPE), Identity()]), lambda x: np.append(gradient(x), x), False),
}


@pytest.mark.parametrize("name", CASES)
def test_products_on_every_backend(on, name):
    K, reference, _ = CASES[name]
    matrix = dense(reference, SHAPE)
    for x in (X, X + 1j * Z):
        y = reference(x)
        on.check(K @ on(x), y)
        on.check(K.adjoint(on(y)), (matrix.conj().T @ y.ravel()).reshape(SHAPE))


@pytest.mark.parametrize("name", ["identity", "convolution", "complex convolution"])
def test_least_squares_of_an_operator(on, name):
    K, reference, _ = CASES[name]
    for x, b in ((X, Z), (X + 1j * D, Z), (X, Z + 1j * D)):
        f, residual = losses.LeastSquares(K, on(b)), (reference(x) - b).ravel()
        slope = (dense(reference, SHAPE).conj().T @ residual).reshape(SHAPE)
        value, grad = f.value_and_grad(on(x))
        on.check(value, np.linalg.norm(residual) ** 2 / 2)
        for actual in (grad, f.grad(on(x))):
            on.check(actual, slope if np.iscomplexobj(x) else slope.real)


@pytest.mark.parametrize("name", CASES)
def test_transposes_norms_and_ownership(name):
    K, reference, knows_norm = CASES[name]
    matrix, x, y = dense(reference, SHAPE), X.copy(), reference(X).copy()
    np.testing.assert_allclose(dense(K.T, y.shape), matrix.T, atol=1e-12)
    np.testing.assert_allclose(dense(K.T.H, SHAPE), matrix.conj(), atol=1e-12)
    norm = pytest.approx(np.linalg.norm(matrix, 2)) if knows_norm else None
    assert K.norm_bound() == norm and K.H.norm_bound() == norm
    assert not np.shares_memory(K(x), x) and not np.shares_memory(K.adjoint(y), y)
    assert np.array_equal(x, X) and np.array_equal(y, reference(X))
    check_adjoint(K, X if name == "identity" else None)
    if name != "identity":
        with pytest.raises(ValueError, match=r"\) acts on the shape \(4, 5\), but x has shape"):
            K(X.T)
        with pytest.raises(ValueError, match=r"\.H acts on the shape"):
            K.adjoint(np.ones((7, 3)))


@pytest.mark.parametrize("name", CASES)
def test_nothing_is_read_to_the_host(strict, name):
    with host_reads(strict) as reads:
        CASES[name][0].adjoint(CASES[name][0](strict(X)))
    assert not reads


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((6,), [0]), ((1,), [0]), ((2, 1), [0, 1]), ((1, 2), [0, 1]), ((3, 2, 4), [-1, 0, 1]),
     ((3, 4, 2), [1]), ((3, 4, 2), [0, 1])],
)  # fmt: skip
def test_gradient_in_any_dimension(strict, shape, axes):
    K, matrix = Gradient(shape, axes), dense(lambda x: gradient(x, axes), shape)
    x, y = rng.standard_normal(shape), rng.standard_normal(K.out_shape)
    back = (matrix.T @ y.ravel()).reshape(shape)
    np.testing.assert_allclose(K(np.asfortranarray(x)), gradient(x, axes))
    np.testing.assert_allclose(K.adjoint(np.asfortranarray(y)), back)
    strict.check(K(strict(x)), gradient(x, axes))
    strict.check(K.adjoint(strict(y)), back)
    assert K.norm_bound() == pytest.approx(np.linalg.norm(matrix, 2))


def test_kernels_of_fewer_axes_or_of_full_size():
    np.testing.assert_allclose(Convolution(KERNEL[:, 0], SHAPE)(X), blur(X, KERNEL.T[:1]))
    np.testing.assert_allclose(Convolution(D, SHAPE)(X), blur(X, D))


def test_factors_in_every_form():
    A, d, e = D, Diagonal(X[:, 0]), Diagonal(X[0])
    forms = [A, A.tolist(), sparse.csr_array(A), (lambda x: A @ x, lambda y: A.T @ y)]
    products = [d @ form @ e for form in forms] + [d @ (form @ e) for form in forms]
    expected = X[:, :1] * A * X[0]
    for K in [*products, d @ aslinearoperator(A) @ e, d @ Product(aslinearoperator(A), e)]:
        np.testing.assert_allclose(dense(K, (5,)), expected)
        np.testing.assert_allclose(dense(K.H, (4,)), expected.T)
    for form in forms:
        np.testing.assert_allclose(dense((d @ form).H, (4,)), A.T * X[:, 0])
    np.testing.assert_allclose(dense(Stack([A, Identity()]).H, (9,)), np.c_[A.T, np.eye(5)])
    with pytest.raises(ValueError, match="the right factor's adjoint is wrong"):
        (e @ (np.cumsum, np.cumsum))._bind(X[0])


def test_as_the_map_of_a_loss(on64):
    kernel = np.array([[0.1, 1.0, 0.2]])
    f = losses.LeastSquares(Convolution(on64(kernel), SHAPE), on64(blur(X, kernel)))
    on64.check(minimize(f, on64(0 * X)).x, X, 1e-5)


def test_as_an_argument_under_jit():
    jax = need("jax")
    K = 2 * Gradient(SHAPE) @ Convolution(KERNEL, SHAPE) @ Mask(KEPT)
    traced = jax.jit(lambda K, x: K.adjoint(K(x)))(K, jax.numpy.asarray(X))
    np.testing.assert_allclose(traced, K.adjoint(K(X)), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gradient(X), "shape must be one or more integers"),
        (lambda: Gradient((3, 0)), "each entry of shape must be"),
        (lambda: Gradient(SHAPE, axes=(1, -1)), "axes must be distinct"),
        (lambda: Gradient(SHAPE, axes=2), "axes must be distinct"),
        (lambda: Convolution(X, (3, 9)), "kernel has shape"),
        (lambda: Convolution([np.nan], 3), "kernel contains NaN"),
        (lambda: Mask([0.5, 1]), "mask must hold only"),
        (lambda: Diagonal(2), "d must be an array"),
        (lambda: Stack([]), "operators must be a list"),
        (lambda: X * Identity(), "scaled only by a number"),
        (lambda: math.inf * Identity(), "factor must be finite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
