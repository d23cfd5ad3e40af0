"""A quadratic form as a penalty."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._backend.primitives.factors import adjoint, symmetric_part
from .._inputs import checks
from .._inputs.problems import Problems
from ._affine import dense
from ._base import Penalty
from ._bends import Bend, shaped


class Quadratic(Penalty):
    """g(x) = ½·xᵀQx + cᵀx.

    Q is dense, with a row for each entry of x, and its symmetric part is positive semidefinite.
    For complex x, g is the real part of ½·xᴴQx + cᴴx. Q is diagonalized once, on the host and in
    double precision; a prox with any step then takes two products on x's device.

    >>> Quadratic([[1, 0], [0, 3]], [1, 0]).prox([5, 4])
    array([2., 1.])
    """

    _takes_complex = _joint = True
    _static = ("Q", "c", "_factored")

    def __init__(self, Q: Any, c: Any = None) -> None:
        self.Q = dense("Quadratic", "Q", Q, "move the term into f, as losses.Quadratic")
        self.c = None if c is None else checks.as_floating("c", c)
        self._factor()

    def _factor(self) -> None:
        self._factored = (self.Q, self.c)
        Q = arrays.to_host(checks.as_floating("Q", self.Q))
        if Q.ndim != 2 or Q.shape[0] != Q.shape[1] or Q.size == 0:
            raise ValueError(f"Q must be a square matrix; got shape {Q.shape}.")
        c = np.zeros(len(Q)) if self.c is None else arrays.to_host(checks.as_floating("c", self.c))
        if c.ndim and c.size != len(Q):
            raise ValueError(f"c has shape {c.shape} but Q has {len(Q)} rows; match them.")
        checks.finite("Q", Q)
        checks.finite("c", c)
        values, self._vectors = np.linalg.eigh(symmetric_part(Q.astype(np.result_type(Q, float))))
        if values[0] < -16 * (2 + math.sqrt(len(Q))) * np.finfo(Q.dtype).eps * values[-1]:
            raise ValueError(
                f"Q must be positive semidefinite, but has the eigenvalue {values[0]:.3g}; move "
                "the term into f, as losses.Quadratic."
            )
        self._values = np.maximum(values, 0)
        self._slope = adjoint(self._vectors) @ np.broadcast_to(c.ravel(), len(Q))

    def _prepare(self, x: Array) -> None:
        if self._factored[0] is not self.Q or self._factored[1] is not self.c:
            self._factor()
        if math.prod(self._over.shape(x)) != len(self._values):
            raise ValueError(
                f"Quadratic's Q has {len(self._values)} rows, but x has shape {tuple(x.shape)}; "
                "give Q a row for each entry of x."
            )
        checks.real_where_x_is("Quadratic's Q or c", self._slope, x)
        self._values = self._over.beside(arrays.from_host(self._values, x, arrays.real_dtype(x)))
        self._vectors = arrays.from_host(self._vectors, x)
        self._slope = self._over.beside(arrays.from_host(self._slope, x))
        self._inverse = adjoint(self._vectors)

    def _for_each(self, x: Array, problems: Problems) -> Quadratic:
        problems.check_fits_one(self, "rows in Q", self.Q.shape[0], x)
        return self._shared(problems)

    def _prox(self, v: Array, step: Scalar) -> Array:
        y = self._inverse @ self._over.vectors(v) - step * self._slope
        return self.xp.reshape(self._vectors @ (y / (1 + step * self._values)), v.shape)

    def _bend(self, v: Array, step: Scalar) -> Bend:
        shares = step * self._values / (1 + step * self._values)
        if self._over.is_batch:
            vectors = self._over.vectors(v)
            return shaped(lambda stack: self._vectors @ (shares * (self._inverse @ stack)), vectors)
        return lambda rows: ((rows @ self._vectors) * shares) @ self._inverse

    def _value(self, x: Array) -> Array:
        y = self._inverse @ self._over.vectors(x)
        return self._over.inner(0.5 * self._values * y + self._slope, y)
