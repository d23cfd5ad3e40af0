"""The derivatives that Newton's method and the certificates rest on, against differences."""

import numpy as np
import pytest

from adprox_xp import prox
from adprox_xp._problem import define
from adprox_xp._problem.linearization import Site
from adprox_xp._problem.metric import measure

from ..catalogue import ENTRIES
from ..losses.test_losses import TABLE
from ..support import host

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # solves silence NumPy too
REAL = [entry for entry in ENTRIES if not entry.complex]


def differences(function, x, length=1e-6):
    units = np.eye(x.size).reshape(-1, *x.shape)
    changes = [function(x + length * unit) - function(x - length * unit) for unit in units]
    return np.reshape(changes, (x.size, -1)) / (2 * length)


@pytest.mark.parametrize("entry", [e for e in REAL if e.cvx], ids=lambda entry: entry.name)
def test_a_bend_is_the_derivative_of_what_the_prox_takes_away(entry):
    g = entry.make(1.0)
    for seed, size in enumerate([1, 1, 0.3, 0.05, 4]):
        v = size * entry.random(seed)
        bend = g._bound(v)._bend(v, 0.75)
        expected = differences(lambda v: v - g.prox(v, 0.75), v)
        np.testing.assert_allclose(bend(np.eye(v.size)), expected, atol=1e-6)
        np.testing.assert_allclose(bend(np.eye(v.size)[-1:]), expected[-1:], atol=1e-6)


@pytest.mark.parametrize("backend", ["cupy", "torch", "strict"], indirect=True)
def test_bends_on_other_backends(on64):
    for entry in (entry for entry in REAL if entry.cvx):
        g, v = entry.make(1.0), entry.random(0)
        expected = g._bound(v)._bend(v, 0.75)(np.eye(v.size))
        actual = g._bound(on64(v))._bend(on64(v), 0.75)(on64(np.eye(v.size)))
        np.testing.assert_allclose(host(actual), expected, atol=1e-9, err_msg=entry.name)


@pytest.mark.parametrize("entry", REAL, ids=lambda entry: entry.name)
def test_a_stretched_penalty_has_the_prox_of_its_values(entry):
    g, v = entry.make(1.0), entry.random(0)
    rng = np.random.default_rng(0)
    scales, stretched = g._bound(v)._stretched(10 ** rng.uniform(-2, 2, v.shape))

    def objective(y):
        return float(g(scales * y)) + np.sum((y - v) ** 2) / (2 * 0.75)

    y = stretched._prox(v, 0.75)
    assert stretched._value(y) == pytest.approx(float(g(scales * y)))
    for size in np.geomspace(1e-4, 1, 30):
        rival = g.prox(scales * (y + size * rng.standard_normal(v.shape)), 1e-100) / scales
        assert objective(y) <= objective(rival) + 1e-9


@pytest.mark.parametrize("name", TABLE)
def test_hessian_products(name):
    make, x, _ = TABLE[name]
    f, x = make(np.asarray), np.asarray(x)
    direction = np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype)
    direction = direction + direction.T if x.ndim == 2 and len(x) == len(x.T) else direction
    product = f._bound(x)._hessian_at(x)
    if product is not None:
        expected = (f.grad(x + 1e-6 * direction) - f.grad(x - 1e-6 * direction)) / 2e-6
        np.testing.assert_allclose(product(direction), expected, atol=1e-6 * abs(expected).max())
    assert product is not None or "unction" in repr(f) or "Envelope" in repr(f)


@pytest.mark.parametrize("seed", range(8))
def test_a_set_that_couples_stiff_entries_to_flat_ones_does_not_inflate_the_metric(seed):
    rng = np.random.default_rng(seed)
    centre, weights = rng.standard_normal(12), 10 ** rng.uniform(-4, 4, 12)
    g = prox.Isotonic()
    problem, x = define(None, g.prox(centre), g, lambda x: weights * (x - centre))
    site = Site(x, weights * (x - centre), None, 1e-3)
    assert np.max(measure(problem, x, 1.0, lambda: site).curvatures / weights) < 10
