"""Bad input is refused before the loop, by name."""

import numpy as np
import pytest
import scipy.sparse

import adprox_xp as ax
from adprox_xp import losses, prox, rules

from ..support import need

A, b, x0 = np.arange(6.0).reshape(3, 2), np.ones(3), np.zeros(2)
f = losses.LeastSquares(A, b)
HOLED = np.where(A == 3, np.nan, A)

REFUSED = [
    ("x0 contains NaN", lambda: ax.minimize(f, [np.inf, 0])),
    ("x0 is empty", lambda: ax.minimize(f, [])),
    ("x0 must be an array", lambda: ax.minimize(f, "start")),
    ("x0 has dtype float16", lambda: ax.minimize(f, x0.astype("float16"))),
    (r"x0 has shape \(3,\).*\(2,\)", lambda: ax.minimize(f, b)),
    ("A contains NaN", lambda: losses.LeastSquares(HOLED, b)),
    ("A contains NaN", lambda: losses.LeastSquares(scipy.sparse.csr_array(HOLED), b)),
    ("A has masked", lambda: losses.LeastSquares(np.ma.masked_invalid(HOLED), b)),
    ("A must be a matrix", lambda: losses.LeastSquares(b, b)),
    ("b contains NaN", lambda: losses.LeastSquares(A, b * np.inf)),
    (r"b has shape \(2,\)", lambda: losses.LeastSquares(A, x0)),
    ("weights must be at least 0", lambda: losses.LeastSquares(A, b, -b)),
    ("weights has shape", lambda: losses.LeastSquares(A, b, A)(x0)),
    ("y must hold two classes", lambda: losses.Logistic(A, [0, 1, 2])),
    ("y must hold two classes", lambda: losses.Logistic(A, [0, 1, -1])),
    ("strength must be at least 0; got -1", lambda: prox.L1(-1)),
    ("strength must be at least 0; got nan", lambda: prox.L1(np.nan)),
    ("lower must be a number; got nan", lambda: prox.Box(np.nan)),
    ("l2 must be at least 0", lambda: prox.ElasticNet(1, [1, -1])),
    (r"strength has shape \(2, 1\)", lambda: ax.minimize(f, x0, prox.L1([[1], [1]]))),
    ("lower ≤ upper", lambda: prox.Box([0, 2], 1)),
    ("lower has shape", lambda: prox.Box([0, 0], [1, 1, 1])),
    ("step must be greater than 0", lambda: prox.L1(1).prox(x0, -1)),
    ("method must be one of", lambda: ax.minimize(f, x0, method="newton")),
    ("method must be one of", lambda: ax.iterate(f, x0, method=rules.AdGD)),
    ("'armijo' needs values", lambda: ax.minimize(None, x0, jac=f.grad, method="armijo")),
    ("gamma must lie", lambda: rules.AdGD(1)),
    ("shrink must lie", lambda: rules.Armijo(1.2, 2)),
    ("step must be greater", lambda: rules.Fixed(0)),
    ("step0 must be greater", lambda: ax.minimize(f, x0, step0=0)),
    ("tol must be at least", lambda: ax.minimize(f, x0, tol=-1)),
    ("max_iter must be an integer", lambda: ax.minimize(f, x0, max_iter=2.5)),
    ("callback must be", lambda: ax.minimize(f, x0, callback=3)),
    ("pass the gradient as jac", lambda: ax.minimize(np.sum, x0)),
    ("f and jac are both None", lambda: ax.minimize(None, x0)),
    (r"must return \(value, gradient\)", lambda: ax.minimize(np.sum, x0, jac=True)),
    ("f must return one real number", lambda: ax.minimize(np.abs, x0, jac=lambda x: x)),
    (r"\(jac\) has shape \(2, 1\)", lambda: ax.minimize(None, x0, jac=lambda x: x[:, None])),
    (r"\(jac\) must be an array", lambda: ax.minimize(None, x0, jac=lambda x: None)),
    ("not finite at x0", lambda: ax.minimize(None, x0, jac=lambda x: 1 / x)),
    ("prox of g has shape", lambda: ax.minimize(f, x0, lambda v, step: v[:1])),
    ("g must be an object", lambda: ax.minimize(f, x0, 0.1)),
    ("g must be an object", lambda: ax.minimize(f, x0, prox.NonNegative)),
]


@pytest.mark.parametrize(("message", "call"), REFUSED, ids=[row[0] for row in REFUSED])
def test_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_mixed_libraries():
    torch = need("torch")
    with pytest.raises(TypeError, match="x0 is a torch array but A is a numpy array"):
        ax.minimize(f, torch.zeros(2))
    with pytest.raises(TypeError, match="b is a torch array"):
        losses.LeastSquares(A, torch.ones(3))
    with pytest.raises(TypeError, match="strength is a torch array"):
        ax.minimize(f, x0, prox.L1(torch.ones(2)))
    with pytest.raises(TypeError, match=r"\(jac\) is a numpy array"):
        ax.minimize(None, torch.zeros(2), jac=lambda x: np.ones(2))


def test_mixed_devices(strict):
    elsewhere = strict.xp.zeros(2)
    with pytest.raises(ValueError, match="x0 is on device"):
        ax.minimize(losses.LeastSquares(strict(A), strict(b)), elsewhere)
    with pytest.raises(ValueError, match=r"\(jac\) is on device"):
        ax.minimize(None, strict(x0), jac=lambda x: elsewhere)
