"""Reductions of an array in its own shape, to one number for each problem that it holds."""

from __future__ import annotations

from typing import Any

from . import arrays
from .arrays import Array, Flag


class Whole:
    """The array is of one problem."""

    def _reduced(self, name: str, values: Array) -> Array:
        return getattr(arrays.namespace(values), name)(values)

    def total(self, values: Array) -> Array:
        return self._reduced("sum", values)

    def largest(self, values: Array) -> Array:
        return self._reduced("max", values)

    def least(self, values: Array) -> Array:
        return self._reduced("min", values)

    def inner(self, a: Array, b: Array) -> Array:
        return arrays.inner(a, b)

    def everywhere(self, flags: Any) -> Flag:
        return arrays.everywhere(flags)


class Batch(Whole):
    """The last axis counts the problems. Results broadcast against it, until they are `read`."""

    def _reduced(self, name: str, values: Array) -> Array:
        return getattr(arrays.namespace(values), name)(values, axis=tuple(range(values.ndim - 1)))

    def inner(self, a: Array, b: Array) -> Array:
        return self.total(a * b)

    def everywhere(self, flags: Any) -> Flag:
        return arrays.read([self._reduced("all", flags)])[0]


WHOLE = Whole()
