"""The base of entries that act on all of x as one vector, or on each line along an axis."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.primitives.segments import Groups, Slices
from .._inputs import checks
from .._inputs.problems import Problems
from ._base import Constraint, Penalty
from ._bends import Bend, shaped
from ._moduli import epsilon


def checked_axis(axis: Any) -> int | None:
    if axis is not None and not _is_integer(axis):
        raise TypeError(f"axis must be an integer or None; got {checks.describe(axis)}.")
    return None if axis is None else int(axis)


def checked_axes(axis: Any) -> int | tuple[int, ...] | None:
    """As `checked_axis`, or a tuple of at least two."""
    axes = axis if isinstance(axis, (tuple, list)) else [axis]
    if axis is not None and not (axes and all(map(_is_integer, axes))):
        raise TypeError(
            f"axis must be an integer, a tuple of integers or None; got {checks.describe(axis)}."
        )
    return checked_axis(axes[0]) if len(axes) == 1 else tuple(map(int, axes))


def _is_integer(axis: Any) -> bool:
    return isinstance(axis, numbers.Integral) and not isinstance(axis, bool)


def check_axis_fits(g: Any, x: Array) -> None:
    if g.axis is None:
        return
    axes = g.axis if isinstance(g.axis, tuple) else (g.axis,)
    if len({axis % x.ndim for axis in axes if -x.ndim <= axis < x.ndim}) < len(axes):
        remedy = "one of its axes" if len(axes) == 1 else "some of its axes, each once"
        raise ValueError(
            f"{type(g).__name__}'s axis is {g.axis}, but x has shape {tuple(x.shape)}; name "
            f"{remedy}."
        )


class AlongAxis(Penalty):
    """Acts on each line along `axis`; or, if that is None, on all the entries together."""

    axis: Any = None  # an integer; or a tuple, for a subclass that uses `checked_axes`

    @property
    def _joint(self) -> bool:  # type: ignore[override]
        return self.axis is None

    def _for_each(self, x: Array, problems: Problems) -> Any:
        check_axis_fits(self, x)
        axis = problems.inner_axis(self, self.axis, x)
        g = super()._for_each(x, problems)
        g.axis = axis
        return g


class Lines(AlongAxis):
    """Moves `axis` to the end and back. With `axis=None`, all the entries form one line."""

    _per_line: tuple[str, ...] = ()  # the parameters that broadcast to x without the axis

    def _prepare(self, x: Array) -> None:
        name, shape = type(self).__name__, tuple(x.shape)
        check_axis_fits(self, x)
        if arrays.size(x) == 0:
            raise ValueError(f"{name} needs at least one entry, but x has shape {shape}.")
        self._length = arrays.size(x) if self.axis is None else shape[self.axis]
        # The relative error of a pairwise sum, with room to spare.
        self._slack = 4 * (4 + math.log2(self._length)) * epsilon(x)

    def _in_batch(self, name: str, x: Any, problems: Problems, without: int | None = None) -> Any:
        return super()._in_batch(name, x, problems, self.axis if name in self._per_line else None)

    def _lines(self, x: Array) -> Array:
        if self.axis is None:
            return arrays.flat(x)
        # Flattening puts each line in one piece of memory, the only kind NumPy sums pairwise.
        moved = self.xp.moveaxis(x, self.axis, -1)
        return self.xp.reshape(arrays.flat(moved), moved.shape)

    def _restored(self, x: Array, like: Array) -> Array:
        if self.axis is None:
            return self.xp.reshape(x, like.shape)
        return self.xp.moveaxis(x, -1, self.axis)

    def _bend_of_lines(self, action: Callable[[Array], Array], v: Array) -> Bend:
        """From its action on a stack of arrays like `_lines(v)`."""
        if self.axis is None:
            return action
        move, axis = self.xp.moveaxis, self.axis % v.ndim + 1
        return shaped(lambda stack: move(action(move(stack, axis, -1)), -1, axis), v)

    def _sums(self, x: Array) -> Array:
        return self.xp.sum(x, axis=-1, keepdims=True)


class LineSet(Lines, Constraint):
    """A set that each line must lie in. Its two methods work along the last axis."""

    def _nearest(self, v: Array) -> Array:
        raise NotImplementedError

    def _holds(self, x: Array) -> Array:
        raise NotImplementedError

    def _normal_part(self, v: Array) -> Callable[[Array], Array] | None:
        """The derivative of v − `_nearest(v)`, on a stack of arrays like v."""
        return None

    def _bend(self, v: Array, step: Any) -> Bend | None:
        action = self._normal_part(self._lines(v))
        return action and self._bend_of_lines(action, v)

    def _parts_with_steps(self) -> Groups | None:
        return None if self.axis is None else Slices(self.axis)

    def _project(self, v: Array) -> Array:
        return self._restored(self._nearest(self._lines(v)), v)

    def _contains(self, x: Array) -> Array:
        flags = self._holds(self._lines(x))
        return self._restored(flags, x) if self._over.is_batch else flags
