"""Complex variables, and tuples, lists and dicts of arrays."""

from collections import namedtuple

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, prox, testing, theory

from ..support import host

Pair = namedtuple("Pair", "w b")
CENTRE = {"w": np.array([[3.0, -0.5]]), "b": np.array([3 + 4j])}


def towards(centre):
    return lambda x: {key: x[key] - centre[key] for key in reversed(centre)}


def test_a_prox_of_a_dict():
    found = prox.L1(1).prox({"w": [2, -0.5], "b": [3]})
    assert {key: leaf.tolist() for key, leaf in found.items()} == {"w": [1, 0], "b": [2]}
    assert prox.L1(1)({"w": [2, -0.5], "b": [3]}) == 5.5


@pytest.mark.parametrize(
    "g, b", [(prox.L1(1), [2.4 + 3.2j]), ({"b": None, "w": prox.L1(1)}, [3 + 4j])]
)
def test_one_g_for_all_or_one_for_each(on, g, b):
    centre = {key: on(leaf) for key, leaf in CENTRE.items()}
    result = ax.minimize(None, {k: 0 * v for k, v in centre.items()}, g, jac=towards(centre))
    assert result.success and list(result.x) == list(result.state.grad) == ["w", "b"]
    on.check(result.x["w"], [[2, 0]], on.pick(1e-4, 1e-8))
    on.check(result.x["b"], b, on.pick(1e-4, 1e-8))


@pytest.mark.parametrize("kind", [tuple, list, Pair._make])
def test_containers_nest_and_keep_their_kind_and_dtypes(kind):
    x0 = kind([np.ones(2, "float32"), {"c": np.ones((), "float64"), "d": 1, "e": np.ones(0)}])
    result = ax.minimize(losses.MoreauEnvelope(prox.Box(2, 2)), x0)
    assert result.success and type(result.x) is type(x0)
    assert (result.x[0].dtype, result.x[1]["c"].dtype) == (np.float32, np.float64)
    np.testing.assert_allclose([*result.x[0], result.x[1]["c"], result.x[1]["d"]], 2, rtol=1e-4)


def test_plain_numbers_are_one_array_unless_ragged():
    assert ax.minimize(losses.Ridge(), [[1, 2], [3, 4]]).x.shape == (2, 2)
    assert [leaf.shape for leaf in ax.minimize(losses.Ridge(), [[1, 2], [3]]).x] == [(2,), (1,)]


def test_a_joint_constraint_sees_all_the_parts():
    first, second = prox.Affine([[1, 1, 1]], [0]).prox((np.array([1.0, 2.0]), np.array([6.0])))
    np.testing.assert_allclose([*first, *second], [-2, -1, 3])


def test_a_users_prox_gets_the_whole_container():
    def swap_in_order(v, step):
        mean = (v[0] + v[1]) / 2
        return np.minimum(v[0], mean), np.maximum(v[1], mean)

    x0 = (np.zeros(1), np.zeros(1))
    result = ax.minimize(None, x0, swap_in_order, jac=lambda x: (x[0] - 3, x[1] - 1))
    np.testing.assert_allclose(result.x, [[2], [2]])


def test_the_checkers_take_containers():
    f, x = losses.MoreauEnvelope(prox.L1(1)), CENTRE
    testing.check_gradient(f, x)
    testing.check_prox(prox.L1(1), x)
    assert theory.verify(f, x, x_star={"w": [[0, 0]], "b": [0]}, lipschitz=1).ok


@pytest.mark.parametrize(
    "message, x0, g, jac",
    [
        ("structure of x0", CENTRE, None, lambda x: (x["w"], x["b"])),
        (r"\['w'\] has shape", CENTRE, None, lambda x: {"w": x["w"][0], "b": x["b"]}),
        ("g is a dict with the keys", CENTRE, {"v": prox.L1(1)}, lambda x: x),
        ("g is a list of 2", np.zeros(2), [prox.L1(1), prox.L1(2)], lambda x: x),
        ("real x", CENTRE, prox.Box(0, 1), lambda x: x),
        ("at least one array", {}, None, lambda x: x),
        ("x0 contains NaN", {"w": [np.nan]}, None, lambda x: x),
        ("x0", {"w": "text"}, None, lambda x: x),
    ],
)
def test_refusals(message, x0, g, jac):
    with pytest.raises((ValueError, TypeError), match=message):
        ax.minimize(None, x0, g, jac=jac)


def test_complex_numbers_beside_integers_stay_complex(backend):
    A = backend.asarray(np.diag([1, 2]), "int64")
    x = ax.minimize(losses.LeastSquares(A, [1j, 2]), [0j, 0j]).x
    np.testing.assert_allclose(host(x), [1j, 1], atol=1e-3)
    parts = prox.L1(1).prox({"w": A, "b": [3 + 4j]})
    np.testing.assert_allclose(host(parts["b"]), [2.4 + 3.2j], rtol=1e-6)
