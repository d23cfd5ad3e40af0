"""Penalties on groups of entries that are given by labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._backend.primitives.segments import Groups, Segments
from .._inputs import checks
from ._base import Penalty
from ._bends import Bend, chained, of_group_threshold, of_threshold
from ._moduli import shrink_groups, soft_threshold

_ADVICE = "give one label for each entry of x, such as [0, 0, 1, 1]"


class _OfGroups(Penalty):
    _takes_complex = _joint = True
    _static = ("groups",)

    def __init__(self, strength: Any, groups: Any) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)
        self.groups = _as_labels(groups)
        self._numbered: Any = None
        self._number()

    def _number(self) -> None:
        """Number the groups in the order of their labels, and check `strength` against them."""
        if self._numbered is not self.groups:
            self._numbered = self.groups = _as_labels(self.groups)
            labels, index = np.unique(self.groups, return_inverse=True)
            self._count, self._index = len(labels), index.ravel()
        if (shape := tuple(getattr(self.strength, "shape", ()))) not in ((), (self._count,)):
            raise ValueError(
                f"strength has shape {shape} but there are {self._count} groups; give one number, "
                "or one for each group in the order of the sorted labels."
            )

    def _prepare(self, x: Array) -> None:
        self._number()
        if self.groups.shape not in (tuple(x.shape), (arrays.size(x),)):
            raise ValueError(
                f"{type(self).__name__}'s groups has shape {self.groups.shape} but x has shape "
                f"{tuple(x.shape)}; {_ADVICE}."
            )
        self._fit("strength", x, (self._count,))
        self._groups = Segments(self._index, x, self._count)

    def _prox(self, v: Array, step: Scalar) -> Array:
        return shrink_groups(self._groups, v, step * self.strength)

    def _bend(self, v: Array, step: Scalar) -> Bend | None:
        return of_group_threshold(self._groups, v, step * self.strength)

    def _parts_with_steps(self) -> Groups:
        return self._groups

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, self._groups.norms(x))


class GroupL1(_OfGroups):
    """g(x) = Σ strengthⱼ·‖xⱼ‖₂ over the groups xⱼ of entries with one label.

    `groups` has a label, a number or a string, for each entry of x. `strength` is one number, or
    one for each group in the order of the sorted labels.

    >>> GroupL1(1, ["b", "a", "b", "a"]).prox([3, 0.1, 4, 0.2])
    array([2.4, 0. , 3.2, 0. ])
    """


class SparseGroup(_OfGroups):
    """g(x) = Σ l1ᵢ·|xᵢ| + Σ strengthⱼ·‖xⱼ‖₂, with groups as in `GroupL1`.

    >>> SparseGroup(1, 1, [0, 0, 0, 1]).prox([4, 5, 0.5, 1.5])
    array([2.4, 3.2, 0. , 0. ])
    """

    def __init__(self, l1: Any, strength: Any, groups: Any) -> None:
        self.l1 = checks.parameter("l1", l1, 0.0, infinite=True)
        super().__init__(strength, groups)

    def _prepare(self, x: Array) -> None:
        super()._prepare(x)
        self._fit("l1", x)

    def _cuts(self, step: Scalar) -> Any:
        return (self._groups.spread(step) if getattr(step, "ndim", 0) else step) * self.l1

    def _prox(self, v: Array, step: Scalar) -> Array:
        return super()._prox(soft_threshold(v, self._cuts(step)), step)

    def _bend(self, v: Array, step: Scalar) -> Bend | None:
        cuts = self._cuts(step)
        return chained(of_threshold(v, cuts), super()._bend(soft_threshold(v, cuts), step))

    def _value(self, x: Array) -> Array:
        return super()._value(x) + self._weighted_sum(self.l1, self.xp.abs(x))


def _as_labels(groups: Any) -> np.ndarray:
    message = f"groups must be an array of labels, not {checks.describe(groups)}; {_ADVICE}."
    try:
        labels = np.array(arrays.to_host(groups))
    except ValueError as error:
        raise ValueError(message) from error
    if labels.dtype == object:  # as a data frame holds strings
        labels = np.array(labels.tolist())
    if labels.ndim == 0 or labels.size == 0 or labels.dtype.kind not in "biufSU":
        raise ValueError(message)
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise ValueError(f"groups contains NaN; {_ADVICE}.")
    return labels
