"""The sets that need a factorization: SpectralBox, NuclearBall, Rank and Affine."""

import numpy as np
import pytest

from adprox_xp import prox

from .support import Place, host, host_reads

rng = np.random.default_rng(0)
U, V = np.linalg.qr(rng.standard_normal((2, 4, 4)))[0]
M = rng.standard_normal((4, 4))
A, b = rng.standard_normal((5, 16)), rng.standard_normal(5)


def sets(scale=1.0):
    box, ball = prox.SpectralBox(0.1 * scale, scale), prox.NuclearBall(scale)
    return [box, ball, prox.Rank(2), prox.Affine(A, scale * b)]


def test_planted_spectra(on):
    box = prox.SpectralBox(0, 2).prox(on(U * [-1, 0.5, 1, 3] @ U.T + M - M.T))
    on.check(box, U * [0, 0.5, 1, 2] @ U.T)
    v = U * [5, 4, 2, 1] @ V
    on.check(prox.NuclearBall(3).prox(on(v)), U * [2, 1, 0, 0] @ V)
    on.check(prox.NuclearBall(0).prox(on(v)), 0 * v)
    on.check(prox.Rank(3).prox(on(v)), U * [5, 4, 2, 0] @ V)
    for loose in (prox.NuclearBall(13), prox.NuclearBall(np.inf), prox.Rank(4)):
        on.check(loose.prox(on(v)), v)


def test_complex(strict):
    Q = np.linalg.qr(U + 1j * M)[0]
    v = Q * [5, 4, 2, 1] @ Q.conj().T
    strict.check(prox.SpectralBox(None, 3).prox(strict(v)), Q * [3, 3, 2, 1] @ Q.conj().T)
    strict.check(prox.NuclearBall(3).prox(strict(v)), Q * [2, 1, 0, 0] @ Q.conj().T)
    rows = Q.conj().T[:2]
    strict.check(prox.Affine(rows, 0).prox(strict(Q @ [1, 2, 3, 4])), Q @ [0, 0, 3, 4])


def test_affine_with_redundant_and_badly_scaled_rows(on):
    v = M.ravel()
    expected = v - A.T @ np.linalg.solve(A @ A.T, A @ v - b)
    mix = np.vstack([np.diag([1e-20, 1, 1, 1, 1e20]), [0, 1, 2, 0, 0], np.zeros(5)])
    on.check(prox.Affine(on(mix @ A), on(mix @ b)).prox(on(v)), expected)


def test_affine_far_along_its_normal(strict):
    on = Place(strict.backend, "float32")
    g = prox.Affine([[1, 1]], 1)
    assert float(g(g.prox(on([1e25, 1e25])))) == 0
    on.check(prox.Affine(U, U @ [1, 2, 3, 4]).prox(on(1e25 * M[0])), [1.0, 2, 3, 4])


def test_affine_follows_a_changed_b():
    g = prox.Affine([[1, 1]], [2])
    g.prox([0, 0])
    g.b = [4]
    np.testing.assert_allclose(g.prox([0, 0]), [2, 2])


def test_each_set_accepts_its_projection_at_any_scale(on):
    for scale in (1e-20, 1.0, 1e20):
        for g in sets(scale):
            assert float(g(on(10 * scale * M))) == np.inf, g
            for distance in (1e-12, 1, 1e12):
                assert float(g(g.prox(on(scale * distance * M)))) == 0, (g, scale, distance)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_large_projections_are_accepted_and_near_misses_are_not(dtype):
    v = np.random.default_rng(1).standard_normal((150, 150)).astype(dtype)
    for g in (prox.SpectralBox(0.5, 1), prox.NuclearBall(500), prox.Rank(7)):
        x = g.prox(v)
        assert g(x) == 0 and g(x + 1e-3 * (v - x)) == np.inf, g


def test_non_finite_input_gives_nan(on64):
    for g in sets():
        for bad in (np.nan, np.inf):
            v = on64(np.where(M > 1, bad, M))
            assert np.isnan(host(g.prox(v))).all() and float(g(v)) == np.inf


def test_nothing_is_read_to_the_host(strict):
    v, all_sets = strict(M), sets()
    with host_reads(strict) as sizes:
        for g in all_sets:
            g(g.prox(v))
    assert sizes == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.Affine([[1, 1], [2, 2]], [1, 2.001]), "inconsistent"),
        (lambda: prox.Affine([[1, 1], [0, 0]], [1, 1e-30]), "inconsistent"),
        (lambda: prox.Affine(A, b[1:]), "b has shape"),
        (lambda: prox.Affine(A * np.nan, b), "A contains NaN"),
        (lambda: prox.Affine(A, b).prox(b), "16 columns"),
        (lambda: prox.SpectralBox(2, 1), "no room"),
        (lambda: prox.SpectralBox([0, 1]), "lower must be one"),
        (lambda: prox.SpectralBox(0).prox(A), "square"),
        (lambda: prox.NuclearBall(-1), "radius"),
        (lambda: prox.NuclearBall(1).prox(b), "matrix"),
        (lambda: prox.Rank(1.5), "rank"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
