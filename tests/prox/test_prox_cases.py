"""Small inputs with known answers, and the corners of penalties that the table does not reach."""

import tracemalloc

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, operators, prox
from adprox_xp._backend.primitives.segments import Segments
from adprox_xp.testing import check_prox

from ..catalogue.entry import MATRIX
from ..catalogue.penalties import LABELS, ROTATION, ROWS, SHIFT, mcp, scad, search
from ..support import host, need

V = np.array([3.0, -0.2, 1.4, -4.0, 0.0, 0.7])
NONCONVEX = [prox.L0, prox.MCP, prox.SCAD, prox.LogSum, prox.LHalf]


def test_integer_input():
    np.testing.assert_array_equal(prox.L1().prox(np.array([3, -1]), 0.5), [2.5, -0.5])


def test_weights_for_each_entry(on):
    g = prox.L1([1, 2])
    assert float(g(on([3, -4]))) == 11
    on.check(g.prox(on([3, -4]), 0.5), [2.5, -3])


def test_hard_threshold(on):
    assert float(prox.L0(0.5)(on([0.2, 0, 3]))) == 1
    on.check(prox.L0(0.5).prox(on([0.7, 1.2])), [0, 1.2], 0 if on.dtype == "float64" else None)


def test_a_stationary_point_is_compared_with_zero(on):
    on.check(prox.LogSum(1, 0.1).prox(on([2, 3])), [0, 2.63427], 2e-6)


def test_a_group_of_zeros(on):
    on.check(prox.GroupL1(1, [0, 0, 1, 1]).prox(on([0, 0, 3, 4])), [0, 0, 2.4, 3.2])


def test_complex_threshold(on):
    on.check(prox.L1().prox(on([3 + 4j, 0])), [2.4 + 3.2j, 0])


def test_a_structured_variable(on):
    x = prox.L1().prox({"w": on([2, -0.5]), "b": on([3])})
    on.check(x["w"], [1.0, 0.0])
    on.check(x["b"], [2.0])


@pytest.mark.parametrize("kind", [*NONCONVEX, prox.SquaredL2, prox.Huber, prox.L1])
def test_weights_of_zero_and_infinity(kind, on):
    g = kind([0, 0, 0, np.inf, np.inf, np.inf])
    x = g.prox(on([0, 1e-3, -2, 0, 1e-3, -2]))
    on.check(x, [0, 1e-3, -2, 0, 0, 0])
    assert float(g(x)) == 0
    assert float(g(on(V))) == np.inf


@pytest.mark.parametrize("step", [0.5, 2 - 1e-9, 2.0, 2.5, 3.0, 4.0, 4.5, 50.0])
def test_numpy_nonconvex_steps_beyond_weak_convexity(step):
    v = np.linspace(-9, 9, 721)
    for g, terms in (
        (prox.MCP(0.8, 2), mcp),
        (prox.SCAD(0.6, 3), scad),
        (prox.LogSum(0.5, 1), lambda a: 0.5 * np.log1p(a)),
        (prox.LHalf(0.5), lambda a: 0.5 * np.sqrt(a)),
    ):
        pair = g.prox(v, step), search(terms)(v, step)
        ours, found = (terms(abs(x)) + (x - v) ** 2 / (2 * step) for x in pair)
        assert np.all(ours <= found + 1e-13)
        assert g(v) == pytest.approx(terms(abs(v)).sum())


def test_logarithms_keep_their_digits(on):
    x = np.array([1e-25, 1e-12, 1e-3, 1, 1e12, 1e30])
    found = host(prox.LogBarrier(2).prox(on(x - 2 / x)))
    np.testing.assert_allclose(found, x, rtol=10 * on.eps)
    # Rounding v, which is as large as 115, moves log x by that many eps.
    found = host(prox.NegativeEntropy(2).prox(on(x + 2 * (np.log(x) + 1))))
    np.testing.assert_allclose(found, x, rtol=200 * on.eps)
    for g in (prox.LogBarrier(0), prox.NegativeEntropy(0)):
        on.check(g.prox(on(V)), np.maximum(V, 0))
        assert float(g(g.prox(on(V)))) == 0


def test_groups_of_very_different_scales(on):
    scales = np.array([1, 1e-30, 1e30])
    g = prox.GroupL1(scales, [2, 1, 0] * 2)
    x = host(g.prox(on(np.concatenate([3 * scales[::-1], 4 * scales[::-1]]))))
    np.testing.assert_allclose(x / np.tile(scales[::-1], 2), [2.4] * 3 + [3.2] * 3, 10 * on.eps)


def test_segments_of_very_unequal_sizes(on):
    index = np.random.default_rng(0).permutation(np.r_[np.zeros(100_000, int), 2:5002])
    values = on(np.full(len(index), 0.1))
    tracemalloc.start()
    groups = Segments(index, values, 5003)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(index)
    # Float64 is added one term at a time.
    rtol = on.pick(20, 20_000) * on.eps
    np.testing.assert_allclose(host(groups.sum(values)), 0.1 * groups.sizes, rtol=rtol)


def test_numpy_a_long_linf_in_single_precision():
    v = np.random.default_rng(0).uniform(1, 2, 1_000_000).astype(np.float32)
    g = prox.LInf(4e5)
    np.testing.assert_allclose(g.prox(v), g.prox(v.astype(float)), rtol=5e-7)


@pytest.mark.parametrize(
    "g",
    [
        prox.Zero(),
        prox.L1(0.5),
        prox.L2(2),
        prox.L21(ROWS, 1),
        prox.LInf(2),
        prox.LInf(ROWS, -1),
        prox.Nuclear(2),
        prox.L1Ball(ROWS, 1),
        prox.L2Ball(2),
        prox.LInfBall(0.5),
        prox.NuclearBall(2),
        prox.Simplex(ROWS + 1, 1),
        prox.Box(-1, 0.5),
        prox.NonNegative(),
        prox.NonNegativeL1(0.5),
        prox.SquaredL2([0, 1, 3, np.inf]),
        prox.ElasticNet(0.5, [0, 1, 3, np.inf]),
        0.3 * prox.L1(0.7),
        prox.Translate(prox.L2(1), 0.3),
        prox.AddLinear(prox.L1(0.7), 0.3),
        prox.Conjugate(prox.L2(2)),
    ],
    ids=repr,
)
def test_numpy_conjugates_meet_moreau_and_fenchel(g):
    dual, v = prox.Conjugate(g), 2 * np.random.default_rng(0).standard_normal(MATRIX)
    x, y = g.prox(v, 0.3), dual.prox(v / 0.3, 1 / 0.3)
    np.testing.assert_allclose(x + 0.3 * y, v, atol=1e-13)
    assert g(x) + dual(y) == pytest.approx(np.vdot(x, y), abs=1e-12)
    assert np.isfinite(dual(dual.prox((1e6 * v).astype(np.float32), 0.3)))


def test_a_conjugate_with_no_value_still_has_a_prox():
    dual = prox.Conjugate(lambda v, step: prox.L1().prox(v, step))
    result = ax.minimize(losses.LeastSquares(np.eye(6), V), np.zeros(6), dual)
    np.testing.assert_allclose(result.x, np.clip(V, -1, 1), atol=1e-6)


def test_known_sums():
    l1, groups = prox.L1(0.5), prox.GroupL1(1, LABELS)
    assert sum([l1]) is l1 + 0 is prox.Zero() + l1 is l1
    assert isinstance(groups + l1, prox.SparseGroup)
    for a, b in [
        (l1, groups),
        (2 * l1, 0.5 * prox.L2()),
        (2 * prox.ElasticNet(0.2, 1), groups),
        (prox.NonNegative(), groups),
        (prox.LInf(), 2 * prox.SquaredL2()),
        (prox.L0(), prox.SquaredL2()),
        (l1, prox.SquaredL2(abs(SHIFT))),
        (l1, prox.Box(SHIFT, 3)),
        (l1, prox.LInfBall(1)),
    ]:
        check_prox(a + b, V)
        x = (b + a).prox(V)
        assert (a + b)(x) == pytest.approx(a(x) + b(x))


def test_rules_on_a_structured_variable():
    v = {"w": V[:4], "b": V[4:]}
    parts, runs = {"w": prox.L2(), "b": None}, prox.Blocks([prox.L2(), None], [4, 2])
    for rule in (
        lambda g: prox.Scale(g, 2),
        lambda g: prox.Translate(prox.AddLinear(g, 0.5), 1),
        lambda g: g + prox.SquaredL2(2),
        lambda g: prox.Compose(g, ROTATION),
        prox.Conjugate,
    ):
        for structured, flat in ((parts, runs), (prox.L2(), prox.L2()), (prox.L1(), prox.L1())):
            x = rule(structured).prox(v)
            np.testing.assert_allclose(np.r_[x["w"], x["b"]], rule(flat).prox(V), atol=1e-14)


def test_compose_with_functions():
    pair = (lambda x: np.fft.fft(x, norm="ortho"), lambda y: np.fft.ifft(y, norm="ortho"))
    for g in (prox.L1(), prox.L0(), prox.L2Ball(1)):
        check_prox(prox.Compose(g, pair), V + 1j * SHIFT)
    g = prox.Compose(prox.L0(), ROTATION)
    assert g(g.prox(V)) == np.count_nonzero(prox.L0().prox(ROTATION @ V))


def test_a_translated_set_still_rejects_what_is_outside():
    g = prox.Translate(prox.NonNegative(), SHIFT)
    assert g(SHIFT - 1e-9) == np.inf


@pytest.mark.parametrize(
    "make",
    [
        *NONCONVEX,
        *(prox.L1, prox.Huber, prox.Hinge, prox.LogBarrier, prox.NegativeEntropy),
        *(prox.L2, prox.LInf),
        lambda s: prox.SparseGroup(s, s, LABELS),
        lambda s: s * prox.L1(s) + prox.Box(-s, 2),
        lambda s: prox.Conjugate(prox.L2(s) + prox.SquaredL2(s)),
        lambda s: prox.Compose(prox.L1(s), ROTATION),
    ],
)
def test_jax_traces_the_step_and_the_strength(make):
    jax = need("jax")
    x = jax.jit(lambda v, s, step: make(s).prox(v, step))(V.astype(np.float32), 0.5, 0.75)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, make(0.5).prox(V, 0.75), atol=1e-5)


@pytest.mark.parametrize("axes", [(0, 3), (1, 0), (-1,), (0, 1, 2, 3)])
def test_l21_along_several_axes_as_h_is_the_penalty_on_those_groups(axes):
    image = np.random.default_rng(0).standard_normal((4, 5, 3))
    K, shape = operators.Gradient(image.shape, axes=(0, 1)), (2, *image.shape)
    kept = np.zeros(shape).sum(axis=axes, keepdims=True).shape
    labels = np.broadcast_to(np.arange(np.prod(kept)).reshape(kept), shape)
    ours, expected = (
        ax.minimize(losses.MaskedLeastSquares(image), image, h=h, K=K, tol=1e-10)
        for h in (prox.L21(0.3, axes), prox.GroupL1(0.3, labels))
    )
    assert ours.success and expected.success
    np.testing.assert_allclose(ours.x, expected.x, atol=1e-4)


def test_l21_along_several_axes_in_a_batch_that_lies_between_them():
    rng = np.random.default_rng(0)
    v, strengths = rng.standard_normal((2, 5, 4, 3)), rng.uniform(0, 3, (5, 4))
    f, g = losses.MaskedLeastSquares(v), prox.L21(strengths, (0, 3))
    np.testing.assert_allclose(ax.minimize(f, 0 * v, g, batch_axis=1).x, g.prox(v), atol=1e-7)
    with pytest.raises(ValueError, match=r"couples the problems.*axis=\(0, 3\)"):
        ax.minimize(f, v, g, batch_axis=3)
