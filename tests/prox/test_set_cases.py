"""Known answers and hard inputs for sets and for penalties that depend on order."""

import numpy as np
import pytest

from adprox_xp import prox
from adprox_xp._backend.primitives import sequences

from ..support import Place, host, host_reads, load_backend, need

rng = np.random.default_rng(0)
dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"], ids="numpy-{}".format)


def sets(n, s=1.0):
    a = np.linspace(1, 2, n)
    return [
        prox.Simplex(s),
        prox.L1Ball(s),
        prox.L2Ball(s),
        prox.Sphere(s),
        prox.LInfBall(s),
        prox.HalfSpace(a, s),
        prox.Hyperplane(1, s),
        prox.Hyperplane(a, 0),
        prox.BoxSum(0, 3 * s / n, s),
        prox.BoxSum(-s, None, 0),
        prox.BoxSum(None, s, -s),
        prox.BoxSum(None, None, s),
        prox.SecondOrderCone(),
        prox.KSparse(2),
        prox.Isotonic(),
    ]


def test_interior_points_are_returned_exactly(on):
    planes = [prox.HalfSpace([1, 3], 1), prox.Isotonic(False), prox.KSparse(2)]
    for g in (prox.L1Ball(1), prox.L2Ball(1), prox.LInfBall(1), *planes):
        for v in ([0.2, -0.1], [0.0, 0.0]):
            np.testing.assert_array_equal(host(g.prox(on(v))), host(on(v)))
    v = on([[0.7, 0.1], [0.1, 0.3]])
    for g in (prox.PSD(), prox.NuclearBall(2), prox.L1Ball(2)):
        np.testing.assert_array_equal(host(g.prox(v)), host(v))


def test_unsymmetric_input(on):
    on.check(prox.PSD().prox(on([[1, 4], [0, 1]])), np.full((2, 2), 1.5))


def test_ties_and_zero(on):
    on.check(prox.KSparse(3).prox(on([1, -1, 2, 1, -1, 1])), [1.0, -1, 2, 0, 0, 0])
    on.check(prox.KSparse(0).prox(on([1, 2])), [0.0, 0])
    on.check(prox.Sphere(2, axis=0).prox(on([[0, 3], [0, 4]])), [[2, 1.2], [0, 1.6]])


def test_far_points_keep_their_detail(on):
    v = on([1e30, 1e30, 0, -1e30, 1e30, 1])
    on.check(prox.Simplex(3).prox(v), [1.0, 1, 0, 0, 1, 0])
    on.check(prox.L1Ball(4).prox(v), [1.0, 1, 0, -1, 1, 0])
    on.check(prox.BoxSum(0, 2, 3).prox(v), [1.0, 1, 0, 0, 1, 0])
    on.check(prox.BoxSum(0, 2, 8).prox(v), [2, 2, 0.5, 0, 2, 1.5])
    on.check(prox.L2Ball(2e-30).prox(v), [1e-30, 1e-30, 0, -1e-30, 1e-30, 0])


def test_one_line_spans_all_axes_and_all_arrays():
    v = rng.standard_normal((2, 3, 2))
    for g in (prox.Simplex(), prox.KSparse(3), prox.Isotonic(), prox.Slope(np.arange(12)[::-1])):
        expected = g.prox(v.ravel()).reshape(v.shape)
        np.testing.assert_array_equal(g.prox(v), expected)
        np.testing.assert_array_equal(g.prox((v[0], v[1])), expected)


@dtypes
def test_sets_accept_their_projections_at_any_distance(dtype):
    for n in (2, 3, 7, 50):
        for s in (1e-15, 0.3, 1e15):
            for g in sets(n, s):
                for length in (1e-15, 0.1, 1, 1e4, 1e8, 1e15):
                    noise = rng.standard_normal(n)
                    for v in (noise, np.round(noise), 1 + 1e-6 * noise, np.linspace(1, 2, n)):
                        assert g(g.prox((s * length * v).astype(dtype))) == 0, (g, n, s, length)


@dtypes
def test_long_projections_are_accurate_and_near_misses_are_refused(dtype):
    n, eps = 300_000, np.finfo(dtype).eps
    noise = rng.standard_normal(n)
    spike = np.append(0.5, np.full(n - 1, 1 / n))
    for g in sets(n):
        for v in (noise, np.full(n, 0.1), spike, noise / n):
            v = v.astype(dtype)
            x = g.prox(v)
            assert g(x) == 0, g
            if g.convex:
                error = np.linalg.norm(x - g.prox(v.astype(float)))
                assert error <= 20 * eps * max(np.linalg.norm(v), np.linalg.norm(x)), g
    for g in sets(n)[:5]:
        assert g(g.prox(noise.astype(dtype)) * 1.0001) == np.inf, g


def test_long_columns_are_accepted(on):
    v = on(np.full((100_000, 2), 0.1))
    for g in (prox.Simplex(axis=0), prox.L1Ball(axis=0), prox.Sphere(axis=0)):
        x = g.prox(v)
        assert float(g(x)) == float(g(on(np.array(host(x), order="C")))) == 0, g


@pytest.mark.parametrize("radius", [0, 1e-20, 1, 100, 3000, 1e5])
def test_numpy_pruning_keeps_the_projection(radius):
    for v in (rng.standard_normal(9000), np.round(rng.standard_normal(9000)), np.ones(9000)):
        unpruned = prox.Simplex(radius, axis=1).prox(v[None])[0]
        np.testing.assert_allclose(prox.Simplex(radius).prox(v), unpruned, atol=1e-14 * radius)


def test_nan_is_never_hidden(on64):
    v = on64([1, np.nan, 3, 0, -1, 2])
    for g in (*sets(6), prox.TotalVariation1D(1), prox.Slope(np.ones(6))):
        assert np.isnan(host(g.prox(v))).any() and not float(g(v)) < np.inf, g


@pytest.mark.parametrize("cut", [1e-20, 0.01, 1, 30, 1e20, np.inf])
def test_numpy_total_variation_is_optimal_with_and_without_numba(cut, monkeypatch):
    v = np.round(np.cumsum(rng.standard_normal((2, sequences.KERNEL_SIZE)), axis=1), 1)
    x = prox.TotalVariation1D(cut, axis=1).prox(v)
    monkeypatch.setenv("ADPROX_XP_KERNELS", "0")
    np.testing.assert_allclose(prox.TotalVariation1D(cut, axis=1).prox(v), x, atol=1e-11)
    # The running sums of x − v are the dual variables.
    dual, jumps = np.cumsum(x - v, axis=1), np.diff(x, axis=1)
    assert np.abs(dual[:, -1]).max() < 1e-9 and np.abs(dual).max() <= cut + 1e-9
    at = np.abs(jumps) > 1e-9
    np.testing.assert_allclose(dual[:, :-1][at], np.copysign(cut, jumps[at]), atol=1e-9)


HOST_SIDE = [prox.Isotonic(), prox.TotalVariation1D(0.5), prox.Slope([3, 2, 2, 1, 1, 0])]


def test_a_sequential_prox_makes_one_transfer_and_its_value_none(strict):
    v = strict(rng.standard_normal(6))
    for g in HOST_SIDE:
        with host_reads(strict) as sizes:
            g(g.prox(v))
        assert sizes == [6]


def test_jax_can_trace_the_step():
    jax, on = need("jax"), Place(load_backend("jax"), "float64")
    v = rng.standard_normal(6)
    for g in (*HOST_SIDE, *sets(6), prox.Quadratic(np.eye(6))):
        on.check(jax.jit(g.prox)(on(v), 0.5), g.prox(v, 0.5))
    for g in (prox.Nuclear(), prox.LogDet()):
        on.check(jax.jit(g.prox)(on(np.diag(v)), 0.5), g.prox(np.diag(v), 0.5))
