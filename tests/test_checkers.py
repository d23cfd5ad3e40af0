"""The public checkers accept what is right and reject what is nearly right."""

import numpy as np
import pytest
from hypothesis import given

from adprox_xp import losses, prox, testing
from adprox_xp.testing import check_adjoint, check_gradient, check_prox

from .support import need, planted_lasso

A, b, _, _ = planted_lasso()
V = np.linspace(-3, 2, 12)


@given(testing.convex_problems())
def test_generated_problems_are_what_they_claim(p):
    check_gradient(p.f, p.x0)
    step = 1 / p.lipschitz(np.linalg.norm(p.x0 - p.x_star))
    v = p.x_star - step * p.f.grad(p.x_star)
    fixed = v if p.g is None else p.g.prox(v, step)
    assert np.linalg.norm(fixed - p.x_star) <= 1e-10 * np.linalg.norm([v, p.x0])


def test_gradient(on):
    f, x = losses.LeastSquares(on(A), on(b)), on(V)
    check_gradient(f, x)
    one_entry = on(np.where(np.arange(12) == 3, on.pick(1.2, 1.001), 1))
    for jac in (lambda x: f.grad(x) * on.pick(1.02, 1.0001), lambda x: f.grad(x) * one_entry):
        with pytest.raises(AssertionError, match="slope"):
            check_gradient(f, x, jac=jac)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_gradient_near_the_edge_of_the_domain(scale):
    def f(x):
        return -np.sum(np.log(x))

    x = scale * np.array([1e-3, 1.0])
    check_gradient(f, x, jac=lambda x: -1 / x)
    for wrong in (lambda x: 1 / x, lambda x: 0 * x):
        with pytest.raises(AssertionError):
            check_gradient(f, x, jac=wrong)


def tampered(base, change, *arguments):
    class Wrong(base):
        def prox(self, v, step=1.0):
            return change(super().prox, v, step)

    return Wrong(*arguments)


def test_prox(on):
    check_prox(prox.L1(0.5), on(V))
    check_prox(prox.Box(-1, 1), on(V))
    for g in (
        tampered(prox.L1, lambda p, v, step: p(v, 1.0), 0.5),  # ignores the step
        tampered(prox.L1, lambda p, v, step: p(v, on.pick(1.2, 1.001) * step), 0.5),
        tampered(prox.Box, lambda p, v, step: p(2 * v, step) / 2, -1, 1),  # too small a box
        tampered(prox.Box, lambda p, v, step: v, -1, 1),
    ):
        with pytest.raises(AssertionError, match="At step"):
            check_prox(g, on(V))


def test_a_nonconvex_prox():
    class Count:
        convex = False

        def __init__(self, factor):
            self.factor = factor

        def __call__(self, x):
            return np.count_nonzero(x)

        def prox(self, v, step):
            return v * (v * v > self.factor * step)

    check_prox(Count(2), [1.2, 3.0, 0.1])
    with pytest.raises(AssertionError):
        check_prox(Count(1), [1.2, 3.0, 0.1])


def test_checkers_ask_for_values():
    with pytest.raises(TypeError, match="value of g"):
        check_prox(lambda v, step: v, V)
    with pytest.raises(TypeError, match="value of f"):
        check_gradient(None, V, jac=np.sin)


def test_adjoint(on):
    M = on(A[:12])
    check_adjoint(M)
    check_adjoint((lambda x: M @ x, lambda y: y @ M), on(V))
    for adjoint in (lambda y: M @ y, lambda y: 1.1 * (y @ M), lambda y: (y @ M)[:3]):
        with pytest.raises(AssertionError, match="adjoint"):
            check_adjoint((lambda x: M @ x, adjoint), on(V))


def test_a_complex_adjoint_needs_its_conjugate():
    check_adjoint(need("scipy.sparse").csr_array(A))
    check_adjoint((lambda x: 1j * x, lambda y: -1j * y), V + 0j)
    with pytest.raises(AssertionError):
        check_adjoint((lambda x: 1j * x, lambda y: 1j * y), V + 0j)


def test_a_check_of_no_steps_is_refused():
    with pytest.raises(ValueError, match="steps is empty"):
        testing.check_prox(prox.L1(), [1.0], steps=[])
