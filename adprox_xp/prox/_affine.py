"""Linear equations as a constraint."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, safe_norm
from .._backend.matrices import is_sparse
from .._backend.primitives.factors import adjoint
from .._inputs import checks
from .._inputs.problems import Problems
from ._base import Constraint
from ._bends import Bend, shaped
from ._moduli import epsilon


def dense(owner: str, name: str, matrix: Any, otherwise: str) -> Array:
    """A matrix that is to be factored. The factors of a sparse one would be dense."""
    if is_sparse(matrix):
        raise TypeError(
            f"{owner} factors {name} and needs it dense, but {name} is sparse; convert it if it "
            f"is small, or {otherwise}."
        )
    return checks.as_floating(name, matrix)


class Affine(Constraint):
    """Ax = b.

    A is dense, with a column for each entry of x. Rows may be redundant. A is factored once, on
    the host and in double precision. A projection then takes four products with a matrix no
    larger than A, on x's device.

    >>> Affine([[1, 1], [2, 2]], [1, 2]).prox([3, 0])
    array([ 2., -1.])
    """

    _takes_complex = _joint = True
    _static = ("A", "b", "_factored")

    def __init__(self, A: Any, b: Any) -> None:
        self.A = dense("Affine", "A", A, "penalize ‖Ax − b‖² in f, with losses.LeastSquares")
        self.b = checks.as_floating("b", b)
        self._factor()

    def _factor(self) -> None:
        self._factored = (self.A, self.b)
        self._rows, self._nearest = _orthonormal_form(self.A, self.b)

    def _prepare(self, x: Array) -> None:
        if self._factored[0] is not self.A or self._factored[1] is not self.b:
            self._factor()
        if (size := math.prod(self._over.shape(x))) != self._rows.shape[1]:
            raise ValueError(
                f"Affine's A has {self._rows.shape[1]} columns, but x has shape {tuple(x.shape)}; "
                "give A a column for each entry of x."
            )
        checks.real_where_x_is("Affine's A or b", self._nearest, x)
        self._rows = arrays.from_host(self._rows, x)
        self._columns = adjoint(self._rows)
        self._nearest = self._over.beside(arrays.from_host(self._nearest, x))
        self._slack = 16 * (2 + math.sqrt(size)) * epsilon(x)

    def _for_each(self, x: Array, problems: Problems) -> Affine:
        problems.check_fits_one(self, "columns in A", self.A.shape[1], x)
        return self._shared(problems)

    def _row_part(self, v: Array) -> Array:
        return self._columns @ (self._rows @ v)

    def _project(self, v: Array) -> Array:
        xp, largest, flat = self.xp, self._over.largest, self._over.vectors(v)
        # One pass leaves an error of eps·‖v‖, which may dwarf the answer. A second removes it;
        # if that takes most of what was left, nothing but rounding was left.
        once = flat - self._row_part(flat)
        twice = once - self._row_part(once)
        twice *= xp.astype(largest(xp.abs(twice)) >= 0.25 * largest(xp.abs(once)), twice.dtype)
        twice += self._nearest
        return twice if v.ndim == 1 else xp.reshape(twice, v.shape)

    def _bend(self, v: Array, step: Any) -> Bend:
        if self._over.is_batch:
            return shaped(self._row_part, self._over.vectors(v))
        return lambda rows: (rows @ self._columns) @ self._rows

    def _contains(self, x: Array) -> Array:
        x, norm = self._over.vectors(x), self._over.norm
        return norm(self._row_part(x) - self._nearest) <= self._slack * norm(x)


def _orthonormal_form(A: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span those of A, and the solution of Ax = b nearest to 0."""
    A, b = (arrays.to_host(checks.as_floating(*named)) for named in (("A", A), ("b", b)))
    if A.ndim != 2 or A.size == 0:
        raise ValueError(f"A must be a matrix with a row for each equation; got shape {A.shape}.")
    if b.shape not in ((), A.shape[:1]):
        raise ValueError(f"b has shape {b.shape} but A has {len(A)} rows; give an entry for each.")
    checks.finite("A", A)
    checks.finite("b", b)
    eps_A, eps_b = (float(np.finfo(data.dtype).eps) for data in (A, b))
    # An equation means the same at any scale, so a small row must not pass for a redundant one.
    sizes = np.max(np.abs(A), axis=1).astype(np.float64)
    impossible = np.any((sizes == 0) & (b != 0))
    sizes[sizes == 0] = 1
    A, b = A / sizes[:, None], b / sizes

    left, values, rows = np.linalg.svd(A, full_matrices=False)
    room = 2 + math.sqrt(max(A.shape))
    rank = int(np.sum(values > room * eps_A * values[0]))
    left, rows = left[:, :rank], rows[:rank]
    reachable = adjoint(left) @ b
    nearest = adjoint(rows) @ (reachable / values[:rank])
    miss = float(safe_norm(b - left @ reachable))
    # b may be the product of A and a vector much longer than `nearest`: allow half the digits.
    allowed = math.sqrt(max(eps_A, eps_b)) * safe_norm(b)
    if impossible or miss > allowed + room * eps_A * values[0] * safe_norm(nearest):
        raise ValueError(
            f"the equations Ax = b are inconsistent: A has {len(A)} rows but rank {rank}, and b "
            "is outside its range. Correct b, or drop the rows that conflict."
        )
    return rows, nearest
