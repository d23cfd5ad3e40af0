"""The named methods against loops written straight from the formulas."""

import itertools
import math

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox, rules

from ..support import host, planted_lasso

A, b, STRENGTH, _ = planted_lasso()


def value(x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def grad(x):
    return A.T @ (A @ x - b)


def advance(x, step):
    v = x - step * grad(x)
    return np.sign(v) * np.maximum(np.abs(v) - step * STRENGTH, 0)


def adproxgd(step, theta, L):
    excess = 2 * step**2 * L**2 - 1
    return min(math.sqrt(2 / 3 + theta) * step, step / math.sqrt(excess) if excess > 0 else np.inf)


FORMULAS = [
    ("adproxgd", 1 / 3, adproxgd),
    ("adgd", 0, lambda a, t, L: min(math.sqrt(1 + t) * a, 1 / (math.sqrt(2) * L))),
    (rules.AdGD(0.3), 0, lambda a, t, L: min(math.sqrt(1.82 + t) * a, 0.3 / L)),
    ("adgd2020", math.inf, lambda a, t, L: min(math.sqrt(1 + t) * a, 1 / (2 * L))),
    (rules.Fixed(0.004), 1, lambda a, t, L: 0.004),
]


@pytest.mark.parametrize(("method", "theta", "formula"), FORMULAS)
def test_rule_follows_its_formula(on, method, theta, formula):
    f = losses.LeastSquares(on(A), on(b))
    states = ax.iterate(f, on(np.zeros(12)), prox.L1(STRENGTH), method=method, step0=1e-3)
    x, step = np.zeros(12), 1e-3
    for k, state in enumerate(itertools.islice(states, 10), 1):
        new = advance(x, step)
        assert state.k == k
        assert state.step == pytest.approx(step, rel=1e3 * on.eps)
        on.check(state.x, new, 1e3 * on.eps)
        residual = np.linalg.norm(grad(new) - grad(x) - (new - x) / step)
        assert state.residual == pytest.approx(residual, rel=1e4 * on.eps)
        L = np.linalg.norm(grad(new) - grad(x)) / np.linalg.norm(new - x)
        following = formula(step, theta, L)
        x, step, theta = new, following, following / step


@pytest.mark.parametrize(("grow", "shrink"), [(1.2, 0.5), (1.5, 0.9)])
def test_armijo_takes_the_largest_step_that_descends(grow, shrink):
    method = rules.Armijo(grow, shrink)
    states = ax.iterate(value, np.zeros(12), prox.L1(STRENGTH), jac=grad, method=method, step0=5e-3)
    x, step, backtracks = next(states).x, 5e-3, 0
    for state in itertools.islice(states, 15):
        step *= grow
        while True:
            s = advance(x, step) - x
            if value(x + s) <= value(x) + grad(x) @ s + s @ s / (2 * step):
                break
            step, backtracks = step * shrink, backtracks + 1
        x = x + s
        assert state.step == pytest.approx(step)
        np.testing.assert_allclose(state.x, x, atol=1e-12)
    assert backtracks


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("jac", "start"),
    [(grad, 0.0), (lambda x: 4 * x**3, 1e3), (np.sinh, 30.0), (np.tanh, 100.0), (np.sinh, 1e-9)],
)
def test_first_step_meets_its_condition(jac, start, scale):
    x0 = np.full(12, start)
    first = next(ax.iterate(None, x0, jac=lambda x: scale * jac(x)))
    L = np.linalg.norm(first.grad - scale * jac(x0)) / np.linalg.norm(first.x - x0)
    assert 1 / math.sqrt(2) <= first.step * L <= 2


def test_a_rule_of_ones_own(on):
    class Halving:
        theta0 = 1.0

        def next_step(self, step, theta, curvature):
            return np.float64(0.5) / curvature

    states = ax.iterate(None, on([1.0]), jac=lambda x: 4 * x, method=Halving(), step0=0.1)
    _, second = itertools.islice(states, 2)
    assert second.step == pytest.approx(0.125, rel=1e-5)
    on.check(second.x, [0.3])


def test_kept_states_never_change(on):
    f = losses.LeastSquares(on(A), on(b))
    states = itertools.islice(ax.iterate(f, on(np.ones(12)), prox.L1(STRENGTH)), 6)
    for state, x, gradient in [(s, host(s.x).copy(), host(s.grad).copy()) for s in states]:
        np.testing.assert_array_equal(host(state.x), x)
        np.testing.assert_array_equal(host(state.grad), gradient)
    with pytest.raises(AttributeError):
        state.x = x
