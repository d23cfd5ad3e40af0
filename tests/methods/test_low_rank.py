"""Completion on the factors, and proxes from a subspace, against NumPy's whole SVD."""

import pickle
from unittest import mock

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._backend.primitives import subspaces

from ..support import BACKENDS, host

SHAPE = (230, 200)
# JAX would compile for each width of a block, and so keeps to whole decompositions.
but_for_jax = pytest.mark.parametrize("backend", [b for b in BACKENDS if b != "jax"], indirect=True)


def ratings(share=0.3, offset=0.0):
    rng = np.random.default_rng(0)
    target = rng.standard_normal((230, 4)) * [4, 2, 1, 0.5] @ rng.standard_normal((4, 200))
    seen = rng.random(SHAPE) < share * rng.uniform(0, 2, (230, 1))
    return target + offset + 0.3 * rng.standard_normal(SHAPE), seen * rng.uniform(0.5, 1, SHAPE)


def bounds(x, target, weights, strength):
    """F, and the dual objective at the best multiple of the gradient."""
    x = host(x).astype(float)
    slopes, value = weights * (x - target), 0.5 * np.sum(weights * (x - target) ** 2)
    s = np.clip(-np.sum(slopes * target) / (2 * value), 0, strength / np.linalg.norm(slopes, 2))
    return value + strength * np.linalg.norm(x, "nuc"), -s * np.sum(slopes * target) - s * s * value


@pytest.mark.parametrize(
    ("share", "offset", "strength", "start"),
    [(0.3, 0, 8, 0), (0.03, 3, 3, 0), (0.3, 100, 2, 0), (0.3, 0, 8, 50), (0.3, 0, 1e4, 0)],
)
def test_completion(share, offset, strength, start):
    target, weights = ratings(share, offset)
    x0 = start * np.sin(target[:, :12]) @ np.cos(target[:12])
    f, g = losses.MaskedLeastSquares(target, weights), 2 * prox.Nuclear(strength / 2)
    result = ax.minimize(f, x0, g)
    upper, lower = bounds(result.x, target, weights, strength)
    assert result.certificate == "duality gap" and result.fun == pytest.approx(upper, rel=1e-11)
    assert upper - lower <= result.gap + 1e-11 * upper <= 1.1e-9 * upper
    np.testing.assert_allclose(result.state.grad, f.grad(result.x), atol=1e-9)
    for max_iter in (0, 1, 6):
        early = ax.minimize(f, x0, g, tol=0, max_iter=max_iter)
        upper, lower = bounds(early.x, target, weights, strength)
        assert upper - lower <= early.gap + 1e-11 * upper < np.inf


def test_a_direction_that_the_search_misses_is_found_by_the_check(monkeypatch):
    monkeypatch.setattr("adprox_xp._methods.low_rank.completion.POWERS", 1)
    monkeypatch.setattr("adprox_xp._methods.low_rank.method.SPARE", 1)
    target, weights = ratings()
    result = ax.minimize(losses.MaskedLeastSquares(target, weights), 0 * target, prox.Nuclear(3.5))
    upper, lower = bounds(result.x, target, weights, 3.5)
    assert result.success and upper - lower <= 1.1e-9 * upper


def test_it_resumes_bit_for_bit_and_a_finished_run_stays():
    f, g, x0 = losses.MaskedLeastSquares(*ratings()), prox.Nuclear(8.0), np.zeros(SHAPE)
    first, whole = (
        ax.minimize(f, x0, g, tol=0, max_iter=9),
        ax.minimize(f, x0, g, tol=0, max_iter=18),
    )
    second = ax.minimize(f, pickle.loads(pickle.dumps(first.state)), g, tol=0, max_iter=9)
    assert np.array_equal(second.x, whole.x)
    done = ax.minimize(f, second.state, g)
    assert done.success and ax.minimize(f, done.state, g).nit == 0
    other = ax.minimize(f, done.state, prox.Nuclear(20.0))
    assert other.fun == pytest.approx(ax.minimize(f, x0, prox.Nuclear(20.0)).fun, rel=2e-9)


@but_for_jax
def test_completion_on_each_backend(on):
    target, weights = ratings()
    f = losses.MaskedLeastSquares(on(target), on(weights))
    result = ax.minimize(f, on(0 * target), prox.Nuclear(20.0))
    upper, lower = bounds(result.x, target, weights, 20.0)
    assert result.certificate == "duality gap" and upper - lower <= on.pick(2e-5, 2e-9) * upper


def with_spectrum(values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, 200)))[0] for n in SHAPE)
    return left, np.array(values, float), right.T


SPECTRA = {
    "clear": [90, 50, 50, 20, *np.linspace(0.5, 0, 196)],
    "wider than the first block": [*np.linspace(90, 20, 19), *np.linspace(0.1, 0, 181)],
    "just over the cut": [90, 50, 2.001, *np.linspace(1.99, 1.9, 197)],
    "all over the cut": np.linspace(90, 3, 200),
    "none over the cut": np.linspace(1, 0, 200),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_prox_is_exact_whatever_came_before(spectrum, dtype):
    left, values, right = with_spectrum(SPECTRA[spectrum])
    shrunk, first = np.maximum(values - 2, 0), values * (np.arange(200) < 1)
    pairs = [(prox.Nuclear(2.0), shrunk), (prox.NuclearBall(1e4), values)]
    pairs += [(prox.NuclearBall(shrunk.sum()), shrunk), (prox.Rank(1), first)]
    v, tol = (left * values @ right).astype(dtype), 1000 * np.finfo(dtype).eps * values[0]
    left_before, values_before, right_before = with_spectrum(SPECTRA["clear"], seed=1)
    for g, expected in pairs:
        bound = g._bound(v)
        for before in (None, (left_before * values_before @ right_before).astype(dtype), v):
            if before is not None:
                bound._prox(before, 1.0)
            x = bound._prox(v, 1.0)
            np.testing.assert_allclose(x, left * expected @ right, atol=tol, err_msg=repr(g))
            wanted = 2 * expected.sum() if isinstance(g, prox.Nuclear) else 0
            assert bound._value(x) == pytest.approx(wanted, abs=20 * tol)


@but_for_jax
def test_a_prox_of_low_rank_decomposes_only_thin_matrices_and_less_when_warm(on):
    left, values, right = with_spectrum(SPECTRA["clear"])
    v, counts = on(left * values @ right), []
    bound = prox.Nuclear(2.0)._bound(v)
    with mock.patch("adprox_xp.prox._spectral.shrink_singular_values", side_effect=AssertionError):
        for _ in range(2):
            with mock.patch.object(subspaces, "within", wraps=subspaces.within) as rounds:
                on.check(
                    bound._prox(v, 1.0), left * np.maximum(values - 2, 0) @ right, 1e3 * on.eps
                )
            counts.append(rounds.call_count)
    assert counts[1] < counts[0]


@pytest.mark.parametrize("margin", [1e-2, 1e-6])
def test_the_check_tells_a_norm_from_one_just_beside_it(margin):
    left, values, right = with_spectrum(np.r_[5, np.linspace(1, 0.5, 199)])
    x, apart = left * values @ right, right[:1].T
    assert subspaces.excess(x, apart, 1 + margin, x, 400) is None
    missed = subspaces.excess(x, apart, 1 - margin, x, 400)
    assert np.linalg.norm(x @ missed) >= (1 - margin) * np.linalg.norm(missed)


def test_a_high_rank_goes_back_to_whole_decompositions():
    target, weights = ratings()[0], 1.0 + (ratings()[1] > 0)
    result = ax.minimize(losses.MaskedLeastSquares(target, weights), 0 * target, prox.Nuclear(0.1))
    upper, lower = bounds(result.x, target, weights, 0.1)
    assert result.success and result.nit < 300 and upper - lower < 1e-5 * upper


def test_many_small_singular_values_count_in_the_norm():
    left, values, right = with_spectrum(np.r_[1e6, np.linspace(0.5, 0, 199)])
    norm = prox.Nuclear(1.0)((left * values @ right).astype("float32"))
    assert norm == pytest.approx(values.sum(), rel=5e-6)
