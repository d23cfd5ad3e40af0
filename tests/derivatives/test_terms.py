"""A prox or a loss that is called directly, under PyTorch's and JAX's derivatives."""

import numpy as np
import pytest

from adprox_xp import losses, prox

from ..batch.test_terms import MODELS, STACK, WEIGHTS
from ..catalogue import ENTRIES
from ..support import host, need
from .tools import (
    LIBRARIES,
    along,
    difference,
    directions_for,
    entry_directions,
    gradient,
    inner,
    is_of_numpy,
    numbers_of,
    place,
    with_numbers,
)

# JAX compiles each operation for each shape, so it gets the base rows.
CASES = [
    pytest.param(library, entry, id=f"{library}-{entry.name}")
    for library in LIBRARIES
    for entry in ENTRIES
    if library == "torch" or "-" not in entry.name
]


@pytest.mark.parametrize(
    ("library", "entry"), [c for c in CASES if not is_of_numpy(c.values[1].make(1.0))]
)
def test_a_prox_in_v_the_step_and_every_parameter(library, entry):
    on, g, weights = place(library), entry.make(1.0), entry.random(7)
    values = [entry.random(0), np.array(0.7), *numbers_of(g)]

    def result(put):
        return lambda v, step, *numbers: inner(
            put(weights), with_numbers(g, iter(numbers)).prox(v, step)
        )

    grads = gradient(on, result(on), *values)
    directions = [*directions_for(values[:2]), *entry_directions(entry)]
    assert all(np.isfinite(grad).all() for grad in grads)
    expected = difference(result(np.asarray), values, directions)
    assert along(grads, directions) == pytest.approx(expected, rel=1e-6, abs=1e-8)

    for point in entry.points().values() if library == "torch" else [entry.points()["zeros"]]:
        if entry.cvx is not None or type(g) not in (prox.Orthogonal, prox.Sphere):
            assert all(np.isfinite(d).all() for d in gradient(on, result(on), point, *values[1:]))


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_zero_group_and_repeated_singular_values(library):
    on = place(library)
    (grad,) = gradient(on, lambda v: prox.L21(1, axis=1).prox(v).sum(), [[0.0, 0], [3, 4]])
    np.testing.assert_allclose(grad, [[0, 0], [0.8 + 1.4 * 0.12, 0.8 + 1.4 * 0.16]])
    (grad,) = gradient(on, lambda v: prox.L21(1, axis=1)(v), [[0.0, 0], [3, 4]])
    np.testing.assert_allclose(grad, [[0, 0], [0.6, 0.8]])
    weights = np.arange(9.0).reshape(3, 3)
    # At 3·I, the symmetric part of a change passes, and the skew part shrinks as the values do.
    (grad,) = gradient(on, lambda v: (on(weights) * prox.Nuclear(1).prox(v)).sum(), 3 * np.eye(3))
    np.testing.assert_allclose(
        grad, (weights + weights.T) / 2 + (weights - weights.T) / 3, atol=1e-12
    )


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_in_x_and_its_data(library, name):
    on, (loss, target, outputs) = place(library), MODELS[name]
    values = [0.01 * np.ones((4, *outputs)), STACK[0], WEIGHTS[0] + 0.1]
    values += [target[0]] * (target.dtype == float and name != "hinge")

    def result(put):
        def of(x, A, weights, y=None):
            f = loss(A, put(1.0 * target[0]) if y is None else y, weights=weights)
            return f(x) + (f.grad(x) ** 2).sum() / 1e3

        return of

    grads, directions = gradient(on, result(on), *values), directions_for(values)
    assert along(grads, directions) == pytest.approx(
        difference(result(np.asarray), values, directions), 1e-6
    )


@pytest.mark.parametrize("library", LIBRARIES)
def test_no_shortcut_hides_a_derivative(library):
    on, x = place(library), np.array([1.0, 2.0])
    (grad,) = gradient(
        on, lambda mask: losses.MaskedLeastSquares(on([0.0, 0]), mask)(on(x)), [1.0, 1]
    )
    np.testing.assert_allclose(grad, x * x / 2)
    (grad,) = gradient(on, lambda w: losses.LeastSquares(on(np.eye(2)), on(-x), w)(on(x)), [0.0, 1])
    np.testing.assert_allclose(grad, 2 * x * x)
    (grad,) = gradient(on, lambda Q: losses.Quadratic(Q).grad(on(x))[0], np.eye(2))
    np.testing.assert_allclose(grad, [[1, 1], [1, 0]])
    (grad,) = gradient(on, lambda x: losses.Logistic(on([[1.0]]), [1]).grad(x)[0], [1e3])
    np.testing.assert_allclose(grad, 0, atol=1e-100)


def test_higher_derivatives_are_right_or_refused():
    jax, on = need("jax"), place("jax")
    hessian = jax.hessian(lambda v: prox.L2Ball(1).prox(v)[0])(on([3.0, 4.0]))
    np.testing.assert_allclose(
        hessian, jax.hessian(lambda v: v[0] / (v @ v) ** 0.5)(on([3.0, 4.0]))
    )
    np.testing.assert_allclose(jax.hessian(losses.Logistic(on([[2.0]]), [1]))(on([0.0])), [[1]])
    with pytest.raises(NotImplementedError, match="Nuclear has a first derivative only"):
        jax.hessian(lambda v: prox.Nuclear(1).prox(v)[0, 0])(on(np.diag([3.0, 2])))


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_torchs_function_transforms_and_a_tensor_that_an_optimizer_changes():
    torch, on = need("torch"), place("torch")
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        found = jacobian(prox.Simplex().prox)(on([1.0, 0.5, -1]))
        np.testing.assert_allclose(host(found), [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
    strength = torch.nn.Parameter(on(1.0))
    g = prox.L1(strength)
    with torch.no_grad():
        assert g.prox(on([3.0])) == 2
        strength += 1
        assert g.prox(on([3.0])) == 1 and g.prox(np.array([3.0])) == 1
