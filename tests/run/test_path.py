"""`path`, against the optimality conditions and against separate solves."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._run import path as module

from ..support import host, load_backend, need


def data(rows, columns, seed=0):
    """Correlated columns with uneven scales and offsets."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    z = A[:, :4] @ [1.0, -1.0, 0.5, 0.5] + 0.5 * rng.standard_normal(rows)
    return (A + rng.uniform(0, 3, columns)) * rng.uniform(0.3, 3, columns), z


MODELS = {
    "squares": (losses.LeastSquares, lambda z: z + 5),
    "logistic": (losses.Logistic, lambda z: 1.0 * (z > 0)),
    "huber": (losses.Huber, lambda z: z),
    "hinge": (losses.SquaredHinge, np.sign),
    "poisson": (losses.Poisson, lambda z: np.round(np.exp(z / 2))),
}


@pytest.fixture
def separate(monkeypatch):
    """The calls of `minimize`."""
    calls = []
    monkeypatch.setattr(module, "minimize", lambda *a, **k: calls.append(a) or ax.minimize(*a, **k))
    return calls


def grid(f, size, count=12):
    return np.abs(f.grad(np.zeros(size))[: size - f.intercept]).max() * np.geomspace(1, 0.01, count)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(80, 6), (40, 500)])
@pytest.mark.parametrize("name", MODELS)
def test_each_point_meets_the_optimality_conditions(name, shape, intercept, separate):
    (A, z), (model, target) = data(*shape), MODELS[name]
    f, size = model(A, target(z), intercept=intercept), shape[1] + intercept
    strengths = grid(f, size, 30)
    found = ax.path(f, np.zeros(size), prox.L1(), strengths)
    assert found.success.all()
    assert len(separate) <= (0 if name in ("squares", "logistic") else 15)
    for strength, x, fun in zip(strengths, found.x, found.fun, strict=True):
        w, pull = x[: shape[1]], -f.grad(x) / strength
        excess = np.where(w == 0, abs(pull[: shape[1]]) - 1, abs(pull[: shape[1]] - np.sign(w)))
        assert excess.max() < 1e-4 and abs(pull[shape[1] :]).sum() < 1e-4
        assert fun == pytest.approx(f(x) + strength * abs(w).sum(), rel=1e-12)


PENALTIES = {
    "weighted": lambda p: prox.L1(np.r_[np.inf, np.linspace(0.5, 2, p - 1)]),
    "elastic": lambda p: prox.ElasticNet(0.5, np.linspace(0.1, 1, p)),
    "positive": lambda p: prox.NonNegativeL1(1.0),
    "ridge": lambda p: prox.SquaredL2(1.0),
    "unpenalized": lambda p: prox.L1(np.r_[0, np.ones(p - 1)]),
    "groups": lambda p: prox.GroupL1(1.0, np.arange(p) // 3),
    "own": lambda p: lambda v, step: v - np.clip(v, -step, step),
}


@pytest.mark.parametrize("name", ["squares", "logistic"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_it_agrees_with_separate_solves(name, penalty):
    (A, z), (model, target) = data(50, 210), MODELS[name]
    f = model(A, target(z), np.arange(50) % 3, intercept=True) + losses.Ridge(0.1)
    g, x0 = PENALTIES[penalty](210), np.zeros(211)
    strengths = np.array([3.0, 30.0, 10.0, 10.0, 5.0])
    found = ax.path(f, x0, g, strengths)
    assert found.success.all() and (found.strengths == strengths).all()
    for j, strength in enumerate(strengths):
        alone = ax.minimize(f, x0, prox.Scale(g, strength))
        np.testing.assert_allclose(found.x[j], alone.x, atol=1e-3 * abs(alone.x).max())
        if not np.isnan(found.gap[j]):
            assert found.fun[j] - alone.fun <= found.gap[j] <= 1e-9 * found.fun[j]


@pytest.mark.parametrize("name", ["squares", "logistic"])
def test_every_backend(on, name):
    (A, z), (model, target) = data(30, 220), MODELS[name]
    f, x0 = model(A, target(z), intercept=True), np.zeros(221)
    strengths, g = grid(f, 221, 6)[1:4], prox.ElasticNet(1.0, 0.1)
    found = ax.path(model(on(A), on(target(z)), intercept=True), on(x0), g, strengths)
    assert found.success.all() and found.x.dtype == on(x0).dtype
    for strength, x in zip(strengths, host(found.x).astype(float), strict=True):
        best = ax.minimize(f, x0, strength * g).fun
        assert f(x) + strength * g(x[:-1]) <= best * (1 + on.pick(1e-5, 1e-9))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_matrix_with_columns_that_repeat_or_are_empty(layout, separate):
    A, z = data(60, 300)
    A *= np.random.default_rng(0).random(A.shape) < 0.2
    A[:, 10:14], A[:, 20] = A[:, :4], 0
    f, x0 = (
        losses.LeastSquares(need("scipy.sparse").csr_matrix(A).asformat(layout), z),
        np.zeros(300),
    )
    strengths = grid(f, 300)
    found = ax.path(f, x0, prox.L1(), strengths)
    alone = [ax.minimize(f, x0, prox.L1(strength)).fun for strength in strengths]
    np.testing.assert_allclose(found.fun, alone, rtol=2e-9)
    assert len(separate) <= 2


def test_a_function_of_a_dict():
    def f(x):
        return 0.5 * np.sum((x["a"] - 3) ** 2), {"a": x["a"] - 3}

    found = ax.path(f, {"a": np.zeros(2)}, prox.L1(), [1, 2, 4], jac=True)
    np.testing.assert_allclose(found.x["a"], [[2, 2], [1, 1], [0, 0]], atol=1e-7)
    assert np.isnan(found.gap).all()


def test_a_state_as_the_start():
    f = losses.LeastSquares(np.eye(2), [3, -1])
    result = ax.minimize(f, np.zeros(2), prox.L1(1))
    found = ax.path(f, result.state, prox.L1(), [2, 0.5])
    np.testing.assert_allclose(found.x, [[1, 0], [2.5, -0.5]], atol=1e-8)
    with pytest.raises(TypeError, match="x0 is a Result"):
        ax.path(f, result, prox.L1(), [2, 0.5])


def test_one_warning_for_all_failures():
    A, z = data(40, 100)
    f = losses.Logistic(A, z > 0)
    with pytest.warns(ax.ConvergenceWarning, match="2 of 3 strengths") as caught:
        found = ax.path(f, np.zeros(100), prox.L1(), [1e6, 0.1, 0.01], max_iter=1)
    assert len(caught) == 1 and found.success.tolist() == [True, False, False]


def test_a_wrong_point_is_not_accepted(monkeypatch, separate):
    from adprox_xp._methods.structured.stretch import Stretch

    def spoilt(self, *arguments, solved=Stretch.solved):
        y, iterations = solved(self, *arguments)
        return 1.001 * y, iterations

    monkeypatch.setattr(Stretch, "solved", spoilt)
    found = ax.path(losses.LeastSquares(np.eye(2), [3, -2]), np.zeros(2), prox.L1(), [1, 0.5])
    np.testing.assert_allclose(found.x, [[2, -1], [2.5, -1.5]], rtol=1e-5)
    assert len(separate) == 2


@pytest.mark.parametrize("strengths", [[], 1.0, [[1.0]], [1, 0], [np.inf], [np.nan], ["a"]])
def test_bad_strengths(strengths):
    with pytest.raises((TypeError, ValueError), match="strengths"):
        ax.path(losses.LeastSquares(np.eye(2), [3, 1]), np.zeros(2), prox.L1(), strengths)


def test_no_penalty_and_no_transformation():
    f = losses.LeastSquares(np.eye(2), [3, 1])
    with pytest.raises(TypeError, match="g is None"):
        ax.path(f, np.zeros(2), None, [1])
    x0 = load_backend("jax").asarray(np.zeros(2))
    with pytest.raises(ValueError, match="map minimize"):
        need("jax").jit(lambda x: ax.path(lambda v: v @ v, x, prox.L1(), [1]).x)(x0)
