"""Every loss against its formula, written plainly in JAX and differentiated by it."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox, testing

from ..support import host_reads, load_backend, need
from .formulas import partial_likelihood

rng = np.random.default_rng(0)
A, B, W = rng.standard_normal((9, 4)), rng.standard_normal((9, 4)), rng.uniform(0, 2, 9)
b, X, C = B[:, 0], rng.standard_normal((5, 4)), rng.standard_normal((4, 4))
W[2], x, Y, S = 0, X[:4, 0], np.sign(b), C @ C.T + np.eye(4)
LABELS, MASK, Z = np.arange(9) % 4, C > 0, X[:4, 0] + 1j * X[:4, 1]

EVENTS = np.array([1, 1, 1, 0, 1, 0, 1, 1, 1])


def huber(j, r, delta):
    return j.where(abs(r) <= delta, r * r / 2, delta * (abs(r) - delta / 2))


# name: (class, target, options, ℓ)
MODELS = {
    "squares": (losses.LeastSquares, b, {}, lambda j, z: (z - b) ** 2 / 2),
    "huber": (losses.Huber, b, {"delta": 0.7}, lambda j, z: huber(j, z - b, 0.7)),
    "logistic": (losses.Logistic, Y, {}, lambda j, z: j.logaddexp(0, -Y * z)),
    "hinge": (losses.SquaredHinge, Y, {}, lambda j, z: j.maximum(0, 1 - Y * z) ** 2),
    "poisson": (losses.Poisson, LABELS, {}, lambda j, z: j.exp(z) - LABELS * z),
    "gamma": (losses.Gamma, abs(b), {}, lambda j, z: z + abs(b) / j.exp(z)),
    "tweedie": (
        losses.Tweedie,
        LABELS,
        {"power": 1.3},
        lambda j, z: j.exp(0.7 * z) / 0.7 + LABELS * j.exp(-0.3 * z) / 0.3,
    ),
    "tweedie at 1": (losses.Tweedie, LABELS, {"power": 1}, lambda j, z: j.exp(z) - LABELS * z),
    "tweedie at 2": (losses.Tweedie, abs(b), {"power": 2}, lambda j, z: z + abs(b) / j.exp(z)),
}


def model_row(kind, target, options, each):
    return (
        lambda on: kind(on(A), on(target), weights=on(W), intercept=True, **options),
        X[:, 0],
        lambda j, x: W @ each(j, A @ x[:4] + x[4]),
    )


def cross_entropy(j, z):
    return W @ (j.log(j.exp(z).sum(axis=1)) - z[np.arange(9), LABELS])


# name: (the loss on a backend, a point, the formula)
TABLE = {name: model_row(*row) for name, row in MODELS.items()} | {
    "multi-output": (
        lambda on: losses.LeastSquares(on(A), on(B), on(W), intercept=True),
        X,
        lambda j, x: j.sum(W @ (A @ x[:4] + x[4] - B) ** 2) / 2,
    ),
    "a weight for each entry": (
        lambda on: losses.LeastSquares(on(A), on(B), on(B**2)),
        C,
        lambda j, x: j.sum(B**2 * (A @ x - B) ** 2) / 2,
    ),
    "multinomial": (
        lambda on: losses.Multinomial(on(A), on(LABELS), on(W), intercept=True),
        X,
        lambda j, x: cross_entropy(j, A @ x[:4] + x[4]),
    ),
    "probabilities": (
        lambda on: losses.Multinomial(on(A), on(np.eye(4)[LABELS]), on(W)),
        C,
        lambda j, x: cross_entropy(j, A @ x),
    ),
    "counts": (
        lambda on: losses.KullbackLeibler(on(A), on(LABELS), on(W), offset=9),
        x,
        lambda j, x: W @ (A @ x + 9 - LABELS + LABELS * j.log(LABELS.clip(1) / (A @ x + 9))),
    ),
    "offsets": (
        lambda on: losses.Multinomial(on(A), on(LABELS), on(W), offset=on(B)),
        C,
        lambda j, x: cross_entropy(j, A @ x + B),
    ),
    "efron": (
        lambda on: losses.Cox(on(A), on(LABELS), on(EVENTS), weights=on(W), offset=on(b)),
        x,
        lambda j, x: partial_likelihood(j, A @ x + b, LABELS, EVENTS, W),
    ),
    "breslow": (
        lambda on: losses.Cox(on(A), LABELS.tolist(), EVENTS.tolist(), "breslow"),
        x,
        lambda j, x: partial_likelihood(j, A @ x, LABELS, EVENTS, np.ones(9), "breslow"),
    ),
    "log-sum-exp": (
        lambda on: losses.LogSumExp(on(A), on(b), 0.5, on(W)),
        x,
        lambda j, x: 0.5 * j.log(W @ j.exp((A @ x - b) / 0.5)),
    ),
    "quadratic": (lambda on: losses.Quadratic(on(S), on(x)), x, lambda j, v: v @ S @ v / 2 + x @ v),
    "unsymmetric": (lambda on: losses.Quadratic(on(C)), x, lambda j, v: v @ C @ v / 2),
    "masked": (
        lambda on: losses.MaskedLeastSquares(on(np.where(MASK, S, np.nan))),
        C,
        lambda j, x: j.sum(MASK * (x - S) ** 2) / 2,
    ),
    "gaussian": (
        lambda on: losses.GaussianLikelihood(on(S)),
        S + C / 10,
        lambda j, x: j.trace(S @ x) - j.linalg.slogdet((x + x.T) / 2)[1],
    ),
    "ridge": (lambda on: losses.Ridge(abs(x)), Z, lambda j, z: abs(x) @ abs(z) ** 2 / 2),
    "envelope": (
        lambda on: losses.MoreauEnvelope(prox.L1(1.0), 0.7),
        C,
        lambda j, x: j.sum(huber(j, x, 0.7)) / 0.7,
    ),
    "sum, which spares the intercept": (
        lambda on: sum([losses.LeastSquares(on(A), on(b), intercept=True) / 4, 3 * losses.Ridge()]),
        X[:, 0],
        lambda j, x: j.sum((A @ x[:4] + x[4] - b) ** 2) / 8 + 1.5 * x[:4] @ x[:4],
    ),
    "function": (
        lambda on: np.float64(2) * losses.Function(lambda v: v @ v, lambda v: 2 * v),
        x,
        lambda j, x: 2 * x @ x,
    ),
}
for name, M, t, point in [
    ("complex", A + 1j * B, b + 1j * W, Z),
    ("complex x, real A", A, b, Z),
    ("real x, complex A", A + 1j * B, b + 1j * W, x),
]:
    TABLE[name] = (
        lambda on, M=M, t=t: losses.LeastSquares(on(M), on(t)),
        point,
        lambda j, v, M=M, t=t: j.sum(abs(M @ v - t) ** 2) / 2,
    )


@pytest.mark.parametrize("name", TABLE)
def test_value_and_gradient(on, name):
    load_backend("jax")
    jax, (make, point, formula) = need("jax"), TABLE[name]
    with warnings.catch_warnings():  # an older JAX warns as it takes a gradient's real part
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        value, grad = jax.value_and_grad(lambda v: formula(jax.numpy, v))(point)
    f, v = make(on), on(point)
    for actual in (f(v), f.value_and_grad(v)[0]):
        on.check(actual, float(value))
    for actual in (f.grad(v), f.value_and_grad(v)[1]):
        on.check(actual, np.conj(grad))


@pytest.mark.parametrize("name", TABLE)
def test_a_call_reads_nothing(strict, name):
    f, v = TABLE[name][0](strict), strict(TABLE[name][1])
    bound = f._bound(v)
    with host_reads(strict) as reads:
        bound._evaluate(v, True, True)
    assert reads == []


def test_the_table_and_the_manual_cover_every_loss():
    page = (Path(__file__).parents[2] / "docs/losses.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(\w+)\(", page, re.MULTILINE)) == sorted(losses.__all__)
    made = "".join(repr(make(np.asarray)) for make, _, _ in TABLE.values())
    assert all(f"{name}(" in made for name in losses.__all__)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("layout", ["dense", "csr"])
def test_models_inherit_the_kernels(name, layout, monkeypatch):
    need("numba")
    monkeypatch.setenv("ADPROX_XP_KERNELS", "1")
    monkeypatch.setattr("adprox_xp._backend.matrices.dense.KERNEL_SIZE", 1)
    monkeypatch.setattr("adprox_xp._backend.matrices.sparse.KERNEL_SIZE", 1)
    kind, target, options, each = MODELS[name]
    matrix, v = A if layout == "dense" else need("scipy.sparse").csr_array(A), X[:, 0]
    f = kind(matrix, target, weights=W, intercept=True, offset=B[:, 1], **options)
    assert f._bound(v)._kernels() is not None
    assert f.value_and_grad(v)[0] == pytest.approx(
        W @ each(np, A @ v[:4] + v[4] + B[:, 1]), rel=1e-13
    )
    testing.check_gradient(f, v)


def forms():
    sparse = lambda layout: lambda: need("scipy.sparse").coo_array(A).asformat(layout)  # noqa: E731
    yield from ((layout, sparse(layout)) for layout in "csr csc coo lil dok bsr dia".split())  # noqa: SIM905
    yield "scipy operator", lambda: need("scipy.sparse.linalg").aslinearoperator(A)
    yield "pylops", lambda: need("pylops").MatrixMult(A)
    yield "functions", lambda: (lambda v: A @ v, lambda y: A.T @ y)


@pytest.mark.parametrize("make", dict(forms()).values(), ids=dict(forms()))
@pytest.mark.parametrize("target", [b, B], ids=["one output", "four"])
def test_every_form_of_matrix(make, target):
    expected = np.linalg.lstsq(np.c_[A, np.ones(9)], target)[0]
    result = ax.minimize(losses.LeastSquares(make(), target, intercept=True), 0 * expected)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_sparse_tensors(layout):
    torch = need("torch")
    matrix = getattr(torch.asarray(A), f"to_sparse_{layout}")()
    for target in (b, B):
        expected = np.linalg.lstsq(A, target)[0]
        f = losses.LeastSquares(matrix, torch.asarray(target))
        np.testing.assert_allclose(ax.minimize(f, torch.asarray(0 * expected)).x, expected, 1e-5)


def test_operators_on_images():
    image = rng.standard_normal((6, 5))
    roll = (lambda v: np.roll(v, 1, 0), lambda y: np.roll(y, -1, 0))
    for operator in (roll, need("pylops").Roll((6, 5), axis=0, shift=1)):
        result = ax.minimize(losses.LeastSquares(operator, roll[0](image)), 0 * image)
        np.testing.assert_allclose(result.x, image, atol=1e-7)


def test_a_huge_sparse_matrix_is_never_made_dense():
    n = 300_000
    f = losses.LeastSquares(need("scipy.sparse").eye_array(n), np.full(n, 3.0))
    np.testing.assert_allclose(ax.minimize(f, np.zeros(n), prox.L1(1)).x, 2)


def test_the_intercept_escapes_g(on):
    result = ax.minimize(
        losses.LeastSquares(on(A), on(b + 5), intercept=True), on(X[:, 0]), prox.L1(99)
    )
    assert result.success
    on.check(result.x, [0, 0, 0, 0, b.mean() + 5], on.pick(1e-4, 1e-7))


def test_huge_arguments_stay_finite(on):
    for f in (
        losses.LogSumExp(on(A), on(b)),
        losses.Poisson(on([[1e-6] * 4, A[0]]), [1, 1], [1, 0]),
    ):
        assert np.isfinite(float(f(on(1e4 * A[0]))))
    assert np.isfinite(float(losses.Multinomial(on(A), on(LABELS))(on(1e4 * C))))


def test_the_gaussian_loss_outside_its_domain(on):
    f = losses.GaussianLikelihood(on(S))
    assert float(f(on(-S))) == np.inf
    result = ax.minimize(f, on(np.eye(4)))
    assert result.success
    on.check(result.x, np.linalg.inv(S), on.pick(1e-2, 1e-6))


def test_a_used_loss_survives_pickling():
    f = losses.Huber(A, b) + losses.Ridge(2.0)
    assert f(x) == pickle.loads(pickle.dumps(f))(x)


@pytest.mark.parametrize(
    "message, attempt",
    [
        ("delta", lambda: losses.Huber(A, b, 0)),
        ("of y must be at least 0", lambda: losses.Poisson(A, b)),
        ("of y must be greater", lambda: losses.Gamma(A, LABELS)),
        ("y must hold the labels", lambda: losses.Multinomial(A, b)),
        (r"shape \(4, 4\)", lambda: losses.Multinomial(A, LABELS)(C[:, :3])),
        (r"\(5,\), with the intercept", lambda: losses.LeastSquares(A, b, intercept=True)(x)),
        ("adjoint is wrong", lambda: losses.LeastSquares((C.dot, C.dot), x)(x)),
        ("pair", lambda: losses.LeastSquares(np.cumsum, x)),
        ("A maps x0", lambda: losses.LeastSquares((C.dot, C.T.dot), b)(x)),
        ("real numbers", lambda: losses.Logistic(A, Y)(Z)),
        ("Q must be square", lambda: losses.Quadratic(A)),
        ("target, where", lambda: losses.MaskedLeastSquares([np.nan], [1])),
        ("mask is", lambda: losses.MaskedLeastSquares(C, MASK[0])),
        ("not convex", lambda: losses.MoreauEnvelope(prox.Rank(1))),
        ("as g", lambda: losses.Ridge() + prox.L1()),
        ("factor", lambda: -1 * losses.Ridge()),
        ("one array", lambda: losses.LeastSquares(A, b)({"w": x})),
    ],
)
def test_refusals(message, attempt):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
