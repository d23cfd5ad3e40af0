"""Models of A·x."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, clamp
from .._backend.links import Link
from ._linear import LinearModel


class LeastSquares(LinearModel):
    """f(x) = ½·Σ wᵢ·(aᵢ·x − bᵢ)². A is dense or sparse; with k columns in b, x has k too.

    >>> LeastSquares([[1, 0], [0, 2]], [1, 1]).grad([0, 0])
    array([-1., -2.])
    """

    _link = Link.SQUARES

    def __init__(self, A: Any, b: Any, weights: Any = None) -> None:
        super().__init__(A, b, weights)

    def _losses(self, z: Array) -> Array:
        return 0.5 * (z - self.target) ** 2

    def _slopes(self, z: Array) -> Array:
        return z - self.target


class Logistic(LinearModel):
    """f(x) = Σ wᵢ·log(1 + exp(−yᵢ·aᵢ·x)), with the labels y in ±1 or in 0/1.

    >>> Logistic([[1.0], [2.0]], [0, 1]).grad([0.0])
    array([-0.5])
    """

    _link = Link.LOGISTIC
    _target_name = "y"

    def __init__(self, A: Any, y: Any, weights: Any = None) -> None:
        super().__init__(A, y, weights)
        self.target = signs(self.target)

    def _losses(self, z: Array) -> Array:
        margin = self.target * z
        wrong = clamp(margin, None, 0.0)
        return self.xp.log1p(self.xp.exp(2 * wrong - margin)) - wrong

    def _slopes(self, z: Array) -> Array:
        # Where exp gives ∞ the slope is 0, as it should be.
        return self.target / (-1 - self.xp.exp(self.target * z))


def signs(y: Array) -> Array:
    """Labels in ±1 or 0/1, as ±1."""
    xp = arrays.namespace(y)
    if not (arrays.holds(xp.abs(y) == 1) or arrays.holds((y == 0) | (y == 1))):
        found = sorted(set(arrays.to_host(y).ravel().tolist()))
        raise ValueError(
            f"y must hold two classes, labelled -1 and 1 or 0 and 1; got the labels {found[:5]}"
            f"{' and more' if len(found) > 5 else ''}. For one class against the rest, pass "
            "y == label."
        )
    return 2 * xp.astype(y > 0, y.dtype) - 1
