"""With no `jac`, the gradient comes from PyTorch or JAX."""

import contextlib
import gc
import weakref

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import prox

from ..support import need, planted_lasso

both = pytest.mark.parametrize("backend", ["torch", "jax"], indirect=True)


@both
def test_a_lasso(on):
    A, b, strength, x = planted_lasso()
    A, b = on(A), on(b)
    result = ax.minimize(lambda v: on.xp.sum((A @ v - b) ** 2) / 2, on(0 * x), prox.L1(strength))
    assert result.success and not getattr(result.x, "requires_grad", False)
    on.check(result.x, x, on.pick(1e-3, 1e-7))


@both
def test_complex_and_structured_variables(on):
    def f(x):
        return on.xp.sum(abs(x["z"] - (3 + 4j)) ** 2) / 2 + on.xp.sum((x["w"][0] - 2) ** 2)

    result = ax.minimize(f, {"z": on([0j]), "w": (on([0.0]), on([7.0]))})
    assert result.success and list(result.x) == ["z", "w"]
    on.check(result.x["z"], [3 + 4j], on.pick(1e-4, 1e-8))
    on.check(result.x["w"][0], [2.0], on.pick(1e-4, 1e-8))
    on.check(result.x["w"][1], [7.0])  # f does not use it


@both
def test_a_loss_inside_a_function(on64):
    masked = ax.losses.MaskedLeastSquares(on64([4, 4]), on64([3, 1]))
    result = ax.minimize(lambda x: masked(x) + x @ x / 2, on64([0, 0]))
    on64.check(result.x, [3, 2], 1e-8)


@both
def test_f_must_return_one_number(on64):
    for f in (lambda x: x * x, lambda x: (x @ x, 2 * x)):
        with pytest.raises(ValueError, match="one real number"):
            ax.minimize(f, on64([1.0, 2.0]))


@pytest.mark.parametrize("mode", ["enable_grad", "no_grad", "inference_mode"])
def test_the_callers_tensors_and_graph_are_untouched(mode):
    torch, graphs = need("torch"), []
    weight, x0 = torch.full((3,), 2.0, requires_grad=True), torch.zeros(3, requires_grad=True)
    centre = weight * weight  # part of a graph that the caller still needs

    def f(x):
        inner = x - centre
        graphs.append(weakref.ref(inner))
        return (inner**2).sum() + (inner**4).sum()

    with getattr(torch, mode)(), contextlib.ExitStack() as stack:
        stack.callback(gc.enable)
        gc.disable()
        result = ax.minimize(f, x0)
        assert not any(graph() is not None for graph in graphs)
    assert result.success and torch.allclose(result.x, centre, atol=1e-3)
    assert weight.grad is None and x0.grad is None and result.x.grad_fn is None
    centre.sum().backward()
    assert weight.grad.tolist() == [4, 4, 4]


def test_a_broken_graph_is_named():
    torch = need("torch")
    for f in (lambda x: (x @ x).item(), lambda x: (x @ x).detach()):
        with pytest.raises(TypeError, match="no path from x"):
            ax.minimize(f, torch.ones(2))


def test_numpy_has_no_autodiff():
    with pytest.raises(TypeError, match="pass the gradient as jac"):
        ax.minimize(np.sum, np.ones(2))
