"""Small inputs with known answers, each for a kind of fault."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox


def test_integer_input():
    np.testing.assert_array_equal(prox.L1(1).prox(np.array([3, -1]), 0.5), [2.5, -0.5])


def test_weights_per_entry(on):
    g = prox.L1([1, 2])
    on.check(g(on([3, -4])), 11.0)
    on.check(g.prox(on([3, -4]), 0.5), [2.5, -3])


def test_weights_of_zero_and_infinity(on):
    f = losses.LeastSquares(on(np.eye(2)), on([2, 2]), weights=[0.5, 0.5])
    result = ax.minimize(f, on([1, 1]), prox.L1([0, np.inf]))
    on.check(result.x, [2.0, 0.0])
    assert result.success and result.fun == pytest.approx(1)


def test_logistic_at_any_margin(on):
    f = losses.Logistic(on([[1.0], [1.0]]), on([1, -1]))
    with np.errstate(all="raise"):
        for margin in (1e3, 1e30):
            value, grad = f.value_and_grad(on([margin]))
            on.check(value, margin)
            on.check(grad, [1.0])


def test_changed_parameter_takes_effect():
    g = prox.L1(1.0)
    assert g.prox([3.0])[0] == 2
    g.strength = 2.0
    assert g.prox([3.0])[0] == 1
