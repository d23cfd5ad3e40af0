"""The protocols say what `minimize` takes."""

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, protocols, prox

from .catalogue import ENTRIES
from .losses.test_losses import TABLE
from .support import need


class Distance:
    def grad(self, x):
        return x - np.array([3.0, 1.0])


class Cap:
    def prox(self, v, step):
        return np.minimum(v, 2)


class Doubling:
    shape = (2, 2)

    def matvec(self, x):
        return 2 * x

    rmatvec = matvec


def test_what_each_must_offer_is_enough():
    kinds = (protocols.Loss, protocols.Penalty, protocols.Operator)
    terms = (Distance(), Cap(), Doubling())
    assert [[isinstance(t, kind) for kind in kinds] for t in terms] == np.eye(3).tolist()
    for result, expected in (
        (ax.minimize(Distance(), [0, 0], Cap()), [2, 1]),
        (ax.minimize(Distance(), [0, 0], h=Cap(), K=Doubling()), [1, 1]),
        (ax.minimize(losses.LeastSquares(Doubling(), [2, 6]), np.zeros(2), prox.Box(0, 2)), [1, 2]),
    ):
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-5)


def test_the_catalogue_follows_them():
    for entry in ENTRIES:
        g = entry.make(1.0)
        assert isinstance(g, protocols.Penalty) and isinstance(g, protocols.HasValue)
    for make, *_ in TABLE.values():
        f = make(np.asarray)
        assert isinstance(f, protocols.Loss) and isinstance(f, protocols.HasValueAndGrad)
    operator = need("scipy.sparse.linalg").aslinearoperator(np.eye(2))
    assert isinstance(operator, protocols.Operator)


@pytest.mark.parametrize("name", ["curvatures", "hessian", "duality_gap"])
def test_what_a_loss_may_offer_is_used(name):
    weights, calls = np.array([1.0, 1e4]), []

    def value(_, x):
        return weights @ (x - 1) ** 2 / 2 + 1

    answers = {
        "curvatures": lambda x: weights,
        "hessian": lambda x: np.diag(weights),
        "duality_gap": lambda x: value(None, x) - 1,
    }
    methods = {"__call__": value, "grad": lambda _, x: weights * (x - 1)}
    methods[name] = lambda _, x: calls.append(name) or answers[name](x)
    f = type("Own", (), methods | {"is_quadratic": True})()
    assert isinstance(f, getattr(protocols, "Has" + name.title().replace("_", "")))
    assert ax.minimize(f, np.zeros(2)).success and calls
