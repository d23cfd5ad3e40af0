"""Offsets, and the Tweedie, Kullback-Leibler and Cox losses, in solves."""

import pickle

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, operators, prox

from ..derivatives.tools import agrees, place
from ..support import host, need
from .formulas import partial_likelihood

rng = np.random.default_rng(0)
N = 120
Z = rng.standard_normal((N, 4))
RAW = np.float32(Z * [1, 300, 0.01, 2] + [0, 0, 0, 2020]).astype(float)
SHIFT, WEIGHTS = np.log(rng.uniform(0.1, 5, N)), rng.integers(0, 4, N).astype(float)
COUNTS = rng.poisson(np.exp(Z[:, 0] - Z[:, 1] / 2 + SHIFT)).astype(float)
AMOUNTS = rng.gamma(COUNTS + 1e-300)
TIME, EVENT = np.ceil(5 * rng.exponential(np.exp(-Z[:, 0]))), 1.0 * (rng.random(N) < 0.7)

# From a way to place an array, A, and options: a loss. And whether it has an intercept.
MODELS = {
    "poisson": (lambda on, A, **k: losses.Poisson(A, on(COUNTS), intercept=True, **k), 1),
    "tweedie": (lambda on, A, **k: losses.Tweedie(A, on(AMOUNTS), 1.4, intercept=True, **k), 1),
    "counts": (
        lambda on, A, **k: losses.KullbackLeibler(A, on(COUNTS + 5), intercept=True, **k),
        1,
    ),
    "cox": (lambda on, A, **k: losses.Cox(A, on(TIME), on(EVENT), **k), 0),
}


def stationary(f, g, x, scales, intercept):
    """The optimality condition of an L1 penalty, with each column in its own units."""
    grad, w = f.grad(x), x[: len(x) - intercept]
    pull = grad[: len(w)] - (grad[-1] * RAW.mean(axis=0) if intercept else 0)
    slack = np.where(w == 0, np.maximum(abs(pull) - g.strength, 0), pull + g.strength * np.sign(w))
    return abs(slack / scales).max() < 1e-3 and (not intercept or abs(grad[-1]) < 1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_raw_columns_on_every_backend(on, name):
    (make, intercept), g = MODELS[name], prox.L1(2.0)
    exact = make(np.asarray, RAW, weights=WEIGHTS, offset=SHIFT)
    best = ax.minimize(exact, np.zeros(4 + intercept), g, tol=1e-13)
    assert stationary(exact, g, best.x, RAW.std(axis=0), intercept) and (best.x == 0).any()
    f = make(on, on(RAW), weights=on(WEIGHTS), offset=on(SHIFT))
    result = ax.minimize(f, on(np.zeros(4 + intercept)), g)
    x = host(result.x).astype(float)
    assert result.success and exact(x) + g(x[:4]) == pytest.approx(best.fun, on.pick(1e-4, 1e-8))


@pytest.mark.parametrize("name", MODELS)
def test_a_path_a_batch_and_a_pickle_agree_with_single_solves(name):
    (make, intercept), strengths = MODELS[name], np.array([20.0, 5, 1])
    f, x0 = make(np.asarray, Z, offset=SHIFT), np.zeros((3, 4 + intercept))
    singles = [ax.minimize(pickle.loads(pickle.dumps(f)), x0[0], prox.L1(s)).fun for s in strengths]
    np.testing.assert_allclose(ax.path(f, x0[0], prox.L1(), strengths).fun, singles, 1e-8)
    each = make(np.asarray, Z, offset=SHIFT + 0 * strengths[:, None])
    for loss in (f, each):
        batch = ax.minimize(loss, x0, prox.L1(strengths[:, None]), batch_axis=0)
        np.testing.assert_allclose(batch.fun, singles, 1e-8)


def test_a_batch_of_survival_data_with_times_of_their_own():
    A, time, event = Z.reshape(3, 40, 4), TIME.reshape(3, 40), EVENT.reshape(3, 40)
    result = ax.minimize(losses.Cox(A, time, event), np.zeros((3, 4)), batch_axis=0)
    for i, x in enumerate(result.x):
        assert result.fun[i] == pytest.approx(
            partial_likelihood(np, A[i] @ x, time[i], event[i], np.ones(40))
        )
        assert abs(losses.Cox(A[i], time[i], event[i]).grad(x)).max() < 1e-3


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("offset", ["lazy", "local", "number"])
def test_dask_blocks(name, offset):
    da, (make, intercept) = need("dask.array"), MODELS[name]
    local = 0.5 if offset == "number" else SHIFT
    remote = da.from_array(SHIFT, chunks=33) if offset == "lazy" else local
    found, expected = (
        ax.minimize(make(np.asarray, A, offset=shift), np.zeros(4 + intercept), prox.L1(2.0))
        for A, shift in ((da.from_array(Z, chunks=(50, 4)), remote), (Z, local))
    )
    assert found.success and found.fun == pytest.approx(expected.fun, 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_in_the_data_and_the_offsets(name):
    make, intercept = MODELS[name]

    def problem(put, A, weights, offset):
        f = make(put, A, weights=weights, offset=offset)
        return {"f": f, "x0": put(np.array([0.0, 0, 0, 0, 3][: 4 + intercept])), "g": prox.L1(2.0)}

    agrees(place("torch"), problem, [Z, WEIGHTS + 0.5, SHIFT])


@pytest.mark.parametrize("name", MODELS)
def test_the_hessians(name):
    make, intercept = MODELS[name]
    x, v = np.array([0.1, -0.2, 0, 0.1, 6])[: 4 + intercept], np.arange(4.0 + intercept) - 1
    f = make(np.asarray, Z, weights=WEIGHTS, offset=SHIFT)
    expected = (f.grad(x + 1e-6 * v) - f.grad(x - 1e-6 * v)) / 2e-6
    bound = f._bound(x)
    np.testing.assert_allclose(bound._hessian_at(x)(v), expected, 1e-6)
    np.testing.assert_allclose(
        losses._structure.loss_structure(bound).hessian(x) @ v, expected, 1e-6
    )


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 1.99, 2])
def test_tweedies_gap_bounds_the_error(power):
    f, g = losses.Tweedie(Z, AMOUNTS + (power == 2), power, intercept=True), prox.L1(3.0)
    best = ax.minimize(f, np.zeros(5), g, tol=1e-13)
    assert best.certificate == "duality gap"
    for steps in (0, 1, 2):
        early = ax.minimize(f, np.full(5, 0.5), g, tol=0, max_iter=steps)
        assert 0 < early.fun - best.fun <= early.gap


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("weights", [None, WEIGHTS, np.exp(3 * Z[:, 3])])
@pytest.mark.parametrize("time", [TIME, TIME + Z[:, 2] / 10, np.ones(N)])
def test_coxs_gap_bounds_the_error(ties, weights, time):
    f = losses.Cox(Z, time, EVENT, ties, weights, offset=SHIFT)
    for share in (0.99, 0.5, 0.01):
        g = prox.L1(share * abs(f.grad(np.zeros(4))).max())
        best = ax.minimize(f, np.zeros(4), g)
        assert best.certificate == "duality gap" and stationary(f, g, best.x, f(best.x), 0)
        # At 0 the penalty adds nothing to the gap, which is all the loss's.
        for x in (np.zeros(4), 0.9 * best.x, np.full(4, 30.0)):
            early = ax.minimize(f, x, g, tol=0, max_iter=0)
            assert 0 < early.fun - best.fun <= early.gap < np.inf


def test_tweedie_agrees_with_scikit_learn():
    model = need("sklearn.linear_model").TweedieRegressor(power=1.4, alpha=0.1, tol=1e-10)
    model.fit(Z, AMOUNTS)
    f = losses.Tweedie(Z, AMOUNTS, 1.4, intercept=True) / N + losses.Ridge(0.1)
    x = ax.minimize(f, np.zeros(5)).x
    np.testing.assert_allclose(x, [*model.coef_, model.intercept_], atol=1e-5)


def test_an_offset_moves_the_target_of_least_squares():
    image, shift = rng.random((2, 6, 6))
    for A, b, offset in (
        (Z, COUNTS, SHIFT[:, None]),
        (Z, COUNTS, 3),
        (operators.Convolution([[0.2, 1]], (6, 6)), image, shift),
    ):
        x = rng.random((4,) if A is Z else (6, 6))
        ours, plain = (
            losses.LeastSquares(A, b, offset=offset),
            losses.LeastSquares(A, b - np.squeeze(offset)),
        )
        np.testing.assert_allclose(ours.grad(x), plain.grad(x))
        assert ours(x) == pytest.approx(plain(x))


def test_an_offset_that_classifies_well_is_no_separation():
    y = np.sign(Z[:, 0] + Z[:, 1])
    f = losses.Logistic(Z[:, 2:], y, offset=3 * y)
    result = ax.minimize(f, np.ones(2) / 10)
    assert result.success and abs(f.grad(result.x)).max() < 1e-4


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_counts_with_dark_pixels_from_a_start_of_zeros(dtype):
    """Richardson and Lucy's iteration is the independent solver."""
    truth, kernel = np.zeros(64), np.array([1, 3, 8, 3, 1]) / 16
    truth[[10, 12, 40]] = 200, 80, 30
    blur = operators.Convolution(kernel, (64,))
    y = np.random.default_rng(0).poisson(blur(truth).clip(0))
    x = np.ones(64)
    for _ in range(3000):
        x = (x * blur.H(y / blur(x).clip(1e-9))).clip(0)
    f = losses.KullbackLeibler(blur, y)
    result = ax.minimize(f, np.zeros(64, dtype), prox.NonNegative())
    assert result.success and result.fun == pytest.approx(
        f(x), 1e-3 if dtype == "float32" else 1e-6
    )


# The best free line through these counts is negative at t = 0. So the solution has z = 0 there,
# and is the best line through the origin, whose slope is Σy/(Σt + λ) for an L1 strength λ.
T, RISING = np.arange(8.0), np.array([0.0, 0, 0, 0, 1, 3, 8, 12])
SLOPE = RISING.sum() / (T.sum() + 2)
LEAST = RISING[4:] @ np.log(RISING[4:] / (SLOPE * T[4:]))


def at_the_wall(put=np.asarray, A=None, g=None, x0=None, **options):
    f = losses.KullbackLeibler(put(T[:, None]) if A is None else A, put(RISING), intercept=True)
    return ax.minimize(f, put(np.zeros(2)) if x0 is None else x0, g or prox.L1(2.0), **options)


def test_a_solution_with_a_mean_of_zero(on):
    result = at_the_wall(on)
    assert result.success and result.gap is None
    assert result.fun == pytest.approx(LEAST, on.pick(1e-5, 1e-9))
    on.check(result.x, [SLOPE, 0], 1e-3)


def test_a_mean_of_zero_in_blocks_a_batch_and_a_resumed_run():
    whole = at_the_wall()
    in_blocks = at_the_wall(A=need("dask.array").from_array(T[:, None], 4))
    with pytest.warns(ax.ConvergenceWarning):
        cut = at_the_wall(max_iter=whole.nit - 5)
    resumed = at_the_wall(x0=pickle.loads(pickle.dumps(cut.state)))
    batch = at_the_wall(x0=np.zeros((2, 2)), batch_axis=1)
    assert resumed.nit == 5 and resumed.success and in_blocks.success and batch.success.all()
    assert [resumed.fun, in_blocks.fun, *batch.fun] == pytest.approx([LEAST] * 4, 1e-9)


def test_a_mean_of_zero_beside_empty_rows_weights_and_a_sum():
    A = np.vstack([np.column_stack([T, np.ones(8)]), np.zeros((3, 2))])
    half = losses.KullbackLeibler(A, np.append(RISING, [0, 0, 0]), np.full(11, 1e3)) / 2e3
    result = ax.minimize(half + half, np.zeros(2), prox.L1([2.0, 0]))
    assert result.success and result.fun == pytest.approx(LEAST, 1e-9)


def test_a_perfect_fit_of_counts_with_zeros():
    result = ax.minimize(losses.KullbackLeibler(np.eye(8), RISING), np.zeros(8))
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_perfect_fit_that_float32_cannot_hold_stays_in_the_domain(seed):
    """A has full row rank, so F* is 0, with a mean of 0 for every count of 0."""
    rng = np.random.default_rng(seed)
    A, counts = np.float32(rng.standard_normal((20, 50))), np.float32(rng.poisson(0.7, 20))
    f = losses.KullbackLeibler(A, counts, intercept=True)
    with pytest.warns(ax.ConvergenceWarning, match="use float64"):
        x = np.float64(ax.minimize(f, np.zeros(51, np.float32)).x)
    means = A @ x[:-1] + x[-1]
    assert means.min() >= 0 and means == pytest.approx(counts, abs=1e-4)


def test_a_solution_with_a_mean_of_zero_gives_no_wrong_derivative():
    torch = need("torch")
    strength = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ax.DerivativeWarning, match="edge of f's domain"):
        result = at_the_wall(torch.tensor, g=prox.L1(strength), differentiable=True)
    for output in (result.fun, result.x[0]):
        assert torch.autograd.grad(output, strength, retain_graph=True)[0].isnan()


def test_total_variation_of_counts_on_a_dark_ground():
    """There f is linear, and the rounding errors of the FFT must not be taken for curvature."""
    image = np.pad(np.full((24, 24), 6.0), 12)
    blur = operators.Convolution(np.ones((3, 3)) / 9, image.shape)
    f = losses.KullbackLeibler(blur, np.random.default_rng(0).poisson(blur(image).clip(0)))
    third = {"h": prox.L21(0.3, axis=0), "K": operators.Gradient(image.shape), "tol": 1e-4}
    plain = ax.minimize(f, np.ones_like(image), prox.NonNegative(), method="adproxgd", **third)
    result = ax.minimize(f, np.zeros_like(image), prox.NonNegative(), **third)
    assert result.success and plain.success and result.fun == pytest.approx(plain.fun, 1e-4)


def test_counts_outside_their_domain(on):
    f = losses.KullbackLeibler(on(np.eye(2)), on([0.0, 2]))
    values = [float(f(on(x))) for x in ([0.0, 2], [1.0, 0], [-1.0, 2], [1.0, -1])]
    assert values == [0, np.inf, np.inf, np.inf]


def test_hazards_that_are_far_apart(on):
    x = np.array([400.0, 0, 0, 0])
    f, expected = (
        losses.Cox(on(Z), on(TIME), on(EVENT)),
        partial_likelihood(np, Z @ x, TIME, EVENT, np.ones(N)),
    )
    value, grad = f.value_and_grad(on(x))
    assert float(value) == pytest.approx(expected, on.pick(1e-5, 1e-12))
    # So far out, f is almost linear along x.
    assert float(host(grad) @ x) == pytest.approx(expected, 1e-2)


def test_timestamps_beside_float32_data_make_no_ties():
    x, A = np.ones(4, "f"), Z.astype("f")
    assert losses.Cox(A, (1.7e9 + TIME).tolist(), EVENT)(x) == losses.Cox(A, TIME, EVENT)(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.Poisson(Z, COUNTS, offset=SHIFT[:-1]), "offset has shape"),
        (lambda: losses.Poisson(Z, COUNTS, offset=SHIFT * np.nan), "offset contains NaN"),
        (lambda: losses.Poisson(Z, COUNTS, offset=-np.inf), "offset must be finite"),
        (lambda: losses.Poisson(Z, COUNTS, offset="log"), "offset must be an array"),
        (lambda: losses.Poisson(Z, COUNTS, offset=Z), "offset has shape"),
        (lambda: losses.Tweedie(Z, AMOUNTS, 3), "power must be from 1 to 2"),
        (lambda: losses.Tweedie(Z, AMOUNTS, 2), "y must be greater than 0"),
        (lambda: losses.KullbackLeibler(Z, -COUNTS), "y must be at least 0"),
        (lambda: losses.Cox(Z, EVENT, TIME), "event must be 1 where"),
        (lambda: losses.Cox(Z, TIME[1:], EVENT), "time has shape"),
        (lambda: losses.Cox(Z, TIME * np.nan, EVENT), "time contains NaN"),
        (lambda: losses.Cox(Z, TIME, EVENT, "exact"), "ties must be one of"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()(np.zeros(4))
