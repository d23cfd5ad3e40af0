"""Numbers that carry a bound on their rounding error, so that no slack is chosen by hand."""

from __future__ import annotations

from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)


class Uncertain:
    """An array of values, each within its `error` of the exact one."""

    __array_ufunc__ = None  # makes NumPy defer to the operators below

    def __init__(self, value: Any, error: Any = 0.0) -> None:
        self.value = np.asarray(value, dtype=float)
        self.error = error + 4 * _EPS * np.abs(self.value)

    def __getitem__(self, index: Any) -> Uncertain:
        return Uncertain(self.value[index], self.error[index])

    def __add__(self, other: Any) -> Uncertain:
        other = uncertain(other)
        return Uncertain(self.value + other.value, self.error + other.error)

    def __mul__(self, other: Any) -> Uncertain:
        other = uncertain(other)
        error = self.error * (np.abs(other.value) + other.error) + np.abs(self.value) * other.error
        return Uncertain(self.value * other.value, error)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Uncertain:
        return self + -1.0 * other

    def __truediv__(self, exact: Any) -> Uncertain:
        return self * (1 / exact)

    def __pow__(self, power: int) -> Uncertain:
        return self if power == 1 else self * self ** (power - 1)

    def running_minimum(self) -> Uncertain:
        least = np.minimum.accumulate(self.value)
        return Uncertain(least, least - np.minimum.accumulate(self.value - self.error))


def uncertain(value: Any) -> Uncertain:
    return value if isinstance(value, Uncertain) else Uncertain(value)
