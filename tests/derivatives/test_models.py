"""JAX's pytrees and PyTorch's modules as x0."""

import dataclasses
from functools import cache

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox

from ..support import host, need
from .tools import place

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 4))
B = A @ [2, 0, 0, -1] + 3
BEST = ax.minimize(losses.LeastSquares(A, B, intercept=True), np.zeros(5), prox.L1(2.0)).x


@cache
def model_class():
    @dataclasses.dataclass
    class Model:
        w: object
        b: object
        unused: object = None
        count: object = None
        name: str = "linear"

    return need("jax").tree_util.register_dataclass(Model, ["w", "b", "unused", "count"], ["name"])


def loss(model):
    assert model.name == "linear" and model.unused is None
    return ((A @ model.w + model.b - B) ** 2).sum() / 2


@pytest.mark.parametrize("way", ["plain", "jit", "own functions"])
def test_a_registered_dataclass(way):
    jax, on, Model = need("jax"), place("jax"), model_class()
    x0, seen = Model(on(np.zeros(4)), 0.0, count=jax.numpy.arange(2)), []
    if way == "jit":
        g = Model(prox.L1(2.0), None)
        result = jax.jit(lambda x0: ax.minimize(loss, x0, g, method="adproxgd"))(x0)
    elif way == "plain":
        result = ax.minimize(loss, x0, {"w": prox.L1(2.0)}, callback=lambda s: seen.append(s.x))
        assert type(seen[0]) is Model
    else:

        def jac(model):
            misfit = A @ model.w + model.b - B
            return Model(A.T @ misfit, misfit.sum())

        def shrink(v, step):
            return dataclasses.replace(v, w=prox.L1(2.0).prox(v.w, step))

        result = ax.minimize(loss, x0, shrink, jac=jac)
    assert type(result.x) is type(result.state.grad) is Model and result.success
    assert result.x.count.tolist() == [0, 1] and result.x.unused is None
    np.testing.assert_allclose([*result.x.w, result.x.b], BEST, atol=1e-4)


def test_an_equinox_module_and_the_derivative_of_its_fit():
    jax, equinox, on = need("jax"), need("equinox"), place("jax")
    layers = [
        equinox.nn.Linear(4, 1, key=jax.random.key(0)),
        equinox.nn.Dropout(0.3, inference=True),
    ]
    model = equinox.nn.Sequential([*layers, equinox.nn.Lambda(jax.numpy.ravel)])

    def fitted(shift):
        def f(model):
            return ((jax.vmap(model)(on(A))[:, 0] - on(B) - shift) ** 2).sum() / 2

        return ax.minimize(f, model, {"layers": [{"weight": prox.L1(2.0)}, None, None]}).x

    found = fitted(0.0)
    assert found.layers[1].p == 0.3
    np.testing.assert_allclose(found.layers[0].weight[0], BEST[:4], atol=1e-4)
    assert jax.grad(lambda shift: fitted(shift).layers[0].bias[0])(0.0) == pytest.approx(1)


def test_none_leaves_and_a_dict_that_names_some_parts():
    def jac(x):
        misfit = A @ x["w"] + x["more"][1] - B
        return {"w": A.T @ misfit, "more": (None, misfit.sum())}

    x0 = {"w": np.zeros(4), "more": (None, np.zeros(()))}
    x = ax.minimize(None, x0, {"w": prox.L1(2.0)}, jac=jac).x
    assert x["more"][0] is None
    np.testing.assert_allclose([*x["w"], x["more"][1]], BEST, atol=1e-4)
    along = ax.path(None, x0, {"w": prox.L1()}, [2.0, 4.0], jac=jac).x
    assert along["more"][0] is None and along["w"].shape == (2, 4)
    assert prox.L1(1).prox({"a": None, "b": np.array([3.0])}) == {"a": None, "b": 2}
    with pytest.raises(ValueError, match=r"keys \['weight'\] but x is a dict with the keys"):
        ax.minimize(None, x0, {"weight": prox.L1(2.0)}, jac=jac)


def test_a_batch_with_a_none_leaf():
    x0, c = {"w": np.zeros((3, 2)), "b": np.zeros(3), "no": None}, np.arange(6.0).reshape(3, 2)

    def f(x):
        value = ((x["w"] - c) ** 2).sum(axis=1) / 2 + (x["b"] - 1) ** 2 / 2
        return value, {"w": x["w"] - c, "b": x["b"] - 1, "no": None}

    x = ax.minimize(f, x0, {"w": prox.L1(1)}, jac=True, batch_axis=0).x
    np.testing.assert_allclose(x["w"], np.maximum(c - 1, 0), atol=1e-6)
    assert x["no"] is None and x["b"] == pytest.approx(1)


@pytest.mark.parametrize("form", ["module", "named", "dict", "generator"])
def test_a_torch_module_with_a_frozen_bias(form):
    torch, on = need("torch"), place("torch")
    model = torch.nn.Linear(4, 1, dtype=torch.float64)
    model.bias.requires_grad_(False).fill_(1.0)
    before = host(model.weight).copy()

    def f(x):
        weight, bias = x if form == "generator" else (x["weight"], x["bias"])
        return ((on(A) @ weight[0] + bias - on(B)) ** 2).sum() / 2

    x0 = {
        "module": model,
        "named": model.named_parameters(),
        "dict": dict(model.named_parameters()),
        "generator": model.parameters(),
    }[form]
    expected = ax.minimize(losses.LeastSquares(A, B - 1), np.zeros(4), prox.L1(2.0)).x
    result = ax.minimize(f, x0, prox.L1(2.0))
    for x in (result.x, ax.minimize(f, result.state, prox.L1(2.0)).x):
        weight, bias = x if form == "generator" else x.values()
        np.testing.assert_allclose(host(weight[0]), expected, atol=1e-4)
        assert bias is model.bias and bias == 1 and (host(model.weight) == before).all()


def test_parameters_that_are_all_frozen_are_fitted():
    torch = need("torch")
    x0 = torch.nn.Linear(2, 1).requires_grad_(False)
    x = ax.minimize(lambda x: sum(((p - 2) ** 2).sum() for p in x.values()), x0).x
    assert host(x["bias"]) == pytest.approx(2, 1e-3)
