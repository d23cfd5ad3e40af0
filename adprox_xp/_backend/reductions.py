"""Reductions of an array in its own shape, to one number for each problem that it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import arrays
from .arrays import Array, Flag


@dataclass(frozen=True)
class Whole:
    """The array is of one problem."""

    is_batch = False

    def _reduced(self, name: str, values: Array) -> Array:
        return getattr(arrays.namespace(values), name)(values)

    def total(self, values: Array) -> Array:
        return self._reduced("sum", values)

    def largest(self, values: Array) -> Array:
        return self._reduced("max", values)

    def least(self, values: Array) -> Array:
        return self._reduced("min", values)

    def all(self, flags: Array) -> Array:
        return self._reduced("all", flags)

    def inner(self, a: Array, b: Array) -> Array:
        return arrays.inner(a, b)

    def norm(self, values: Array) -> Array:
        return arrays.safe_norm(values)

    def everywhere(self, flags: Any) -> Flag:
        return arrays.everywhere(flags)

    def shape(self, values: Array) -> tuple[int, ...]:
        """Of one problem's part."""
        return tuple(values.shape)

    def vectors(self, values: Array) -> Array:
        """With each problem's entries along the first axis."""
        return arrays.flat(values)

    def beside(self, shared: Array) -> Array:
        """An array in the shape of one problem's part, made to broadcast against them all."""
        return shared

    def stacked(self, values: Array) -> Array:
        """With the problems first, as linear algebra wants them."""
        return values

    def unstacked(self, values: Array) -> Array:
        return values


class Batch(Whole):
    """The last axis counts the problems. Results broadcast against it, until they are `read`."""

    is_batch = True

    def _reduced(self, name: str, values: Array) -> Array:
        return getattr(arrays.namespace(values), name)(values, axis=tuple(range(values.ndim - 1)))

    def inner(self, a: Array, b: Array) -> Array:
        if arrays.is_complex(a):
            xp = arrays.namespace(a)
            return self.total(xp.real(xp.conj(a) * b))
        if arrays.is_host(a) and a.ndim == 2 and a.shape == b.shape:
            return np.einsum("ij,ij->j", a, b)  # with no temporary
        return self.total(a * b)

    def norm(self, values: Array) -> Array:
        xp, most = arrays.namespace(values), self.largest(abs(values))
        unit = values / xp.where(most > 0, most, 1.0)
        return most * xp.sqrt(self.inner(unit, unit))

    def everywhere(self, flags: Any) -> Flag:
        return arrays.read([self.all(flags)])[0]

    def shape(self, values: Array) -> tuple[int, ...]:
        return tuple(values.shape[:-1])

    def vectors(self, values: Array) -> Array:
        return arrays.namespace(values).reshape(values, (-1, values.shape[-1]))

    def beside(self, shared: Array) -> Array:
        return shared[..., None]

    def stacked(self, values: Array) -> Array:
        return arrays.namespace(values).moveaxis(values, -1, 0)

    def unstacked(self, values: Array) -> Array:
        return arrays.namespace(values).moveaxis(values, 0, -1)


WHOLE, EACH = Whole(), Batch()
