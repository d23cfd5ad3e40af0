"""What every proximal operator must satisfy, on every backend and in both precisions.

NumPy is held to the definition of the prox and to an oracle; the others are held to NumPy.
"""

import warnings
from itertools import cycle

import numpy as np
import pytest
from numpy.linalg import norm

from adprox_xp import prox
from adprox_xp._backend import arrays
from adprox_xp.prox._base import Constraint, Penalty
from adprox_xp.testing import check_prox

from ..catalogue import ENTRIES
from ..support import Place, host, host_reads, load_backend, need

STEP = 0.75


def rows(keep=lambda entry: True):
    return pytest.mark.parametrize(
        "entry", [pytest.param(e, id=e.name) for e in ENTRIES if keep(e)]
    )


def is_set(entry):
    return isinstance(entry.make(1.0), Constraint)


@pytest.fixture(params=["float32", "float64"], ids="numpy-{}".format)
def on_host(request):
    return Place(load_backend("numpy"), request.param)


def objective(g, x, v, step):
    return float(g(x)) + norm(x - v) ** 2 / (2 * step)


def assert_close(on, actual, expected, v):
    """Equal up to the rounding of the larger of input and output."""
    size = np.max(np.abs(expected))
    on.check(actual, expected, 200 * on.eps * max(size, np.max(np.abs(v))) / (size or 1))


def test_every_public_name_has_a_row():
    public = {
        name
        for name, value in vars(prox).items()
        if isinstance(value, type) and issubclass(value, Penalty) and not name.startswith("_")
    }
    names = [entry.name for entry in ENTRIES]
    assert len(set(names)) == len(names)
    assert public - {"Penalty", "Constraint"} <= {name.partition("-")[0] for name in names}


@rows()
def test_optimality(entry, on_host):
    g = entry.make(1.0)
    assert g.convex == (entry.cvx is not None)
    # Each precision meets each kind of input, at a different step.
    steps = on_host.pick([0.1, STEP, 10.0], [10.0, 0.1, STEP])
    for v, step in zip(entry.points().values(), cycle(steps)):
        check_prox(g, on_host(v), steps=step)


@rows(lambda entry: entry.one_entry)
def test_one_entry(entry, on_host):
    for value in on_host.pick([-2.5, 0.25], [2.5, 0.0]):
        v = np.full((1,) * len(entry.shape), value * (0.6 + 0.8j if entry.complex else 1))
        check_prox(entry.make(1.0), on_host(v), steps=STEP)


@rows(lambda entry: entry.cvx)
def test_firmly_nonexpansive(entry, on_host):
    g = entry.make(1.0)
    for seed in range(12):
        u = entry.random(seed)
        u, v = on_host(u), on_host(u + entry.random(seed + 50) / 4 ** (seed % 4))
        moved = g.prox(u, STEP) - g.prox(v, STEP)
        slack = 100 * on_host.eps * (norm(u) + norm(v)) * norm(u - v)
        assert norm(moved) ** 2 <= np.vdot(moved, u - v).real + slack


@rows()
def test_backends_agree(entry, on):
    g, reference = entry.make(1.0), entry.make(1.0)
    for name, v in entry.points().items():
        given = on(v)
        v = np.array(host(given), dtype=v.dtype)
        x, expected = g.prox(given, STEP), reference.prox(v, STEP)
        value = g(x)
        assert (value.dtype, value.shape) == (arrays.real_dtype(given), ())
        assert arrays.device(value) == arrays.device(given)
        np.testing.assert_array_equal(host(given), v)
        if g.convex or name in ("random", "small"):
            assert_close(on, x, expected, v)
        # Where there are several minimizers, only the minimum must agree.
        reached = float(value) + norm(host(x) - v) ** 2 / (2 * STEP)
        least = objective(reference, expected, v, STEP)
        assert abs(reached - least) <= 200 * on.eps * (1 + abs(least) + norm(v) ** 2), name


@rows()
def test_huge_and_tiny_scales(entry, on):
    v = entry.random(0)
    expected = entry.make(1.0).prox(v, STEP)
    # Squares of entries overflow or vanish at these lengths.
    exponent = on.pick(80, 640) // (2 if entry.squares else 1)
    for length in (2.0**exponent, 2.0**-exponent):
        g = entry.make(length)
        x = g.prox(on(length * v), STEP)
        assert_close(on, on(host(x) / length), expected, v)
        if isinstance(g, Constraint):
            assert float(g(x)) == 0


@rows(is_set)
def test_a_set_accepts_its_projection(entry, on):
    g = entry.make(1.0)
    for seed, length in enumerate([1e-6, 0.1, 1, 1, 10, 1e3, 1e6]):
        x = g.prox(on(length * entry.random(seed)))
        assert float(g(x)) == 0, length
        assert_close(on, g.prox(x), host(x), host(x))


@rows(lambda entry: entry.interior is not None)
def test_interior_points_stay(entry, on):
    g, v = entry.make(1.0), entry.interior + 0 * entry.random(0)
    assert float(g(on(v))) == 0
    on.check(g.prox(on(v)), v)


@rows()
def test_input_is_untouched_and_output_is_fresh(entry, on_host):
    g = entry.make(1.0)
    for v in map(on_host, [*entry.points().values(), g.prox(entry.random(0))]):
        before = v.copy()
        v.flags.writeable = False
        first = g.prox(v, STEP)
        kept = first.copy()
        g(v)
        assert not np.shares_memory(first, v)
        first[...] = np.nan
        np.testing.assert_array_equal(g.prox(v, STEP), kept)
        np.testing.assert_array_equal(v, before)


@rows(lambda entry: not entry.host_side)
def test_a_call_reads_nothing_to_the_host(entry, strict):
    v = strict(entry.random(0))
    g = entry.make(1.0)._bound(v)
    with host_reads(strict) as reads, arrays.quiet():
        g._value(g._prox(v, STEP))
    assert reads == []


@rows(lambda entry: entry.cvx)
def test_numpy_agrees_with_cvxpy(entry):
    cp, g = need("cvxpy"), entry.make(1.0)
    x = cp.Variable(entry.shape, complex=entry.complex)
    form = entry.cvx(cp, x)
    value, constraints = (
        form if isinstance(form, tuple) else (0, form) if isinstance(form, list) else (form, [])
    )
    for name, step in (("random", STEP), ("small", 0.1), ("ties", 3.0)):
        v = entry.points()[name]
        parts = [cp.real(x - v), cp.imag(x - v)] if entry.complex else [x - v]
        distance = sum(map(cp.sum_squares, parts))
        problem = cp.Problem(cp.Minimize(value + distance / (2 * step)), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        ours = g.prox(v, step)
        # An interior-point method finds the minimum to its tolerance, and x to the root of that.
        assert objective(g, ours, v, step) == pytest.approx(problem.value, rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(ours, x.value, atol=1e-3)


@rows(lambda entry: entry.brute)
def test_numpy_agrees_with_brute_force(entry):
    g = entry.make(1.0)
    for v in [*entry.points().values(), *map(entry.random, range(2, 6))]:
        for step in (0.1, STEP, 2.0, 3.0, 10.0):
            ours, found = (
                objective(g, x, v, step) for x in (g.prox(v, step), entry.brute(v, step))
            )
            assert ours <= found + 1e-10 * (1 + abs(found))
            assert np.isfinite(found)


@rows(lambda entry: entry.invalid)
def test_numpy_refuses_invalid_parameters_by_name(entry):
    for build, name in entry.invalid:
        with pytest.raises((TypeError, ValueError), match=name):
            build()
