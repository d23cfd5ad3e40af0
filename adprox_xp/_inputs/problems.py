"""The problems of a batch: from the caller's layout to the solver's, and back.

The caller counts them along any axis. Inside, they are along the last axis of x and of every
parameter, where a number for each problem broadcasts by itself. One problem that is taken out
`alone` has no such axis, and is like any that was never in a batch.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.libraries.pytrees import Node
from .._backend.primitives import indexing
from .._backend.primitives.segments import axes_of
from .._backend.reductions import EACH, WHOLE, Whole
from . import checks, trees

Shape = tuple[int, ...]


class Problems(Node):
    """All the problems of a batch, or `only` some of them."""

    index: Array = None  # of those, on x's device
    places: Array = None  # for each problem of the batch: where it is among them, or else 0
    is_present: Array = None
    over: Whole = EACH

    def __init__(self, batch_axis: Any, start: Any) -> None:
        """`start` is the whole of x0."""
        if isinstance(batch_axis, bool) or not isinstance(batch_axis, numbers.Integral):
            raise TypeError(
                f"batch_axis must be an integer or None; got {checks.describe(batch_axis)}."
            )
        self.batch_axis, self.start = int(batch_axis), start
        shapes = [tuple(leaf.shape) for leaf in trees.leaves(start)]
        for shape in shapes:
            if not -len(shape) <= self.batch_axis < len(shape):
                raise ValueError(
                    f"batch_axis is {batch_axis}, but x0 has shape {shape}; give x0 a start for "
                    "each problem, and name the axis that counts them."
                )
        self.total, *others = sorted({shape[self.batch_axis] for shape in shapes})
        if others:
            raise ValueError(
                f"the parts of x0 have the shapes {shapes}; give them one length along "
                f"batch_axis={batch_axis}."
            )
        self.count = self.total

    def only(self, index: np.ndarray) -> Problems:
        """`index` increases."""
        if len(index) == self.total:
            return self
        some, like = copy.copy(self), next(trees.leaves(self.start))
        is_present, places = indexing.places_of(index, self.total)
        some.count, some.index = len(index), arrays.placed(index, like)
        some.places, some.is_present = (arrays.placed(p, like) for p in (places, is_present))
        return some

    def alone(self, number: int) -> Problems:
        one = copy.copy(self.only(np.array([number])))
        one.over = WHOLE
        return one

    def without_others(self) -> Problems:
        """These problems, as a whole batch."""
        every = Problems(self.batch_axis, self.part(self.start))
        every.over = self.over
        return every

    # Shapes.

    def axis(self, ndim: int) -> int:
        return self.batch_axis % ndim

    def own_shape(self, x: Array) -> Shape:
        """Of one problem's part of the caller's x."""
        axis = self.axis(x.ndim)
        return (*x.shape[:axis], *x.shape[axis + 1 :])

    def with_rows(self, x: Array, rows: int) -> Array:
        """A stand-in for the caller's x, with so many rows in each problem's part."""
        shape = list(x.shape)
        shape[self.axis(x.ndim) == 0] = rows
        xp = arrays.namespace(x)
        return xp.broadcast_to(xp.zeros((), dtype=x.dtype, device=arrays.device(x)), tuple(shape))

    def inner_axis(self, term: Any, axis: int | Shape | None, x: Array) -> int | Shape:
        """A term's `axis` in the solver's layout."""
        axes, own = axes_of(axis, x.ndim), self.axis(x.ndim)
        if own in axes:
            others = [i for i in range(x.ndim) if i != self.axis(x.ndim)]
            remedy = f"give it axis={others[0]}" if len(others) == 1 else "give it another axis"
            raise self.coupling(term, f"With axis={axis}, it acts across them; {remedy}")
        inner = tuple(i - (i > own) for i in axes)
        return inner[0] if len(inner) == 1 else inner

    def coupling(self, term: Any, why: str) -> ValueError:
        return ValueError(
            f"{type(term).__name__} couples the problems along batch_axis={self.batch_axis}. "
            f"{why}. Or leave out batch_axis, to solve them as one."
        )

    def check_fits_one(self, term: Any, what: str, length: int, x: Array) -> None:
        """For a term with no axis, whose data has this length: it must be one problem's size."""
        size = arrays.size(x) // self.total
        if length != size:
            raise self.coupling(
                term, f"It has {length} {what}; give it {size}, for the entries of one problem"
            )

    # Arrays.

    def taken(self, array: Array, axis: int) -> Array:
        """These problems' part of an array that has one for each, or one for all."""
        if self.index is None or array.shape[axis] == 1:
            return array
        is_beside = arrays.library(array) == arrays.library(self.index)
        return arrays.take(array, self.index if is_beside else arrays.to_host(self.index), axis)

    def part(self, x: Any) -> Any:
        """Of the caller's x, in the caller's layout."""
        return trees.map_leaves(lambda leaf: self.taken(leaf, self.axis(leaf.ndim)), x)

    def moved(self, array: Array, axis: int) -> Array:
        return self.last(arrays.namespace(array).moveaxis(self.taken(array, axis), axis, -1))

    def last(self, array: Array) -> Array:
        """From one with these problems along its last axis."""
        return array if self.over.is_batch else array[..., 0]

    def inward(self, x: Any) -> Any:
        return trees.map_leaves(lambda leaf: self.moved(leaf, self.axis(leaf.ndim)), x)

    def outward(self, x: Any, others: Any = None) -> Any:
        """In the caller's layout, with every problem. By default, the others repeat the first."""

        def whole(leaf: Array, other: Array = None) -> Array:
            leaf = leaf if self.over.is_batch else leaf[..., None]
            xp, axis = arrays.namespace(leaf), self.axis(leaf.ndim)
            if self.index is not None:
                leaf = arrays.take(leaf, self.places, -1)
            if self.index is not None and other is not None:
                leaf = xp.where(self.is_present, leaf, xp.moveaxis(other, axis, -1))
            return arrays.contiguous(xp.moveaxis(leaf, -1, axis))

        return trees.map_leaves(whole, x) if others is None else trees.map_leaves(whole, x, others)

    def through(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of the caller's whole x that keeps the problems apart, for these alone."""
        return lambda x: self.inward(function(self.outward(x)))

    def parameter(self, name: str, value: Any, x: Any, without: int | Shape | None = None) -> Any:
        """One that broadcasts against the caller's x, or against x `without` some of its axes."""
        if not getattr(value, "ndim", 0):
            return value
        if trees.is_tree(x):
            raise TypeError(
                f"{name} is an array, but x0 is {trees.outline(x)}; give one number, or a penalty "
                "for each part."
            )
        shape, axis = list(x.shape), self.axis(x.ndim)
        for gone in () if without is None else reversed(axes_of(without, x.ndim)):
            del shape[gone]
            axis -= axis > gone
        if tuple(value.shape) == (self.total,) and shape[-1] != self.total > 1:
            each = tuple(self.total if i == axis else 1 for i in range(len(shape)))
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to the shape "
                f"{tuple(shape)} it applies to; for one value for each problem, reshape it to "
                f"{each}."
            )
        checks.broadcasts(name, value, tuple(shape))
        padded = (1,) * (len(shape) - value.ndim) + tuple(value.shape)
        return self.moved(arrays.namespace(value).reshape(value, padded), axis)

    def numbers(self, name: str, value: Any, x: Any) -> Any:
        """One number, or one for each problem: in a vector, or as it would broadcast against x."""
        if not getattr(value, "ndim", 0):
            return value
        ndim = next(trees.leaves(x)).ndim
        each = tuple(self.total if i == self.axis(ndim) else 1 for i in range(ndim))
        if tuple(value.shape) not in (each, (self.total,)):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; give one number, or one for each of the "
                f"{self.total} problems."
            )
        return self.moved(arrays.flat(value), 0)

    def data(self, name: str, values: Array, axis: int, shapes: list[Shape]) -> Array:
        """An array with one of these shapes for all problems, or for each of them along `axis`."""
        given, readings, wanted = tuple(values.shape), [], []
        for shape in dict.fromkeys(shapes):
            at = min(axis, len(shape))
            each, one = ((*shape[:at], count, *shape[at:]) for count in (self.total, 1))
            readings += [None] * (given == shape) + [at] * (given in (each, one))
            wanted += [each, shape]
        if not readings:
            raise ValueError(
                f"{name} has shape {given}, which does not fit {self.total} problems along "
                f"batch_axis={self.batch_axis}; give it the shape {wanted[0]}, or {wanted[1]} for "
                "one that they share."
            )
        if len(readings) > 1 and self.total > 1:
            raise ValueError(
                f"{name} has shape {given}, which may be shared or hold a part for each problem; "
                f"broadcast it to the shape {wanted[0]}."
            )
        return self.over.beside(values) if readings[0] is None else self.moved(values, readings[0])

    def values(self, name: str, values: Any, like: Array) -> Array:
        """What a user's function gave for the whole batch, as a number for each of these."""
        array = checks.as_array(f"the value of {name}", values) if values is not None else None
        lengths = None if array is None else [n for n in array.shape if n != 1]
        if lengths != [self.total] * (self.total > 1) or arrays.is_complex(array):
            raise ValueError(
                f"with batch_axis={self.batch_axis}, {name} must return one real number for each "
                f"of the {self.total} problems; got {checks.describe(values)}. Sum over the other "
                "axes alone."
            )
        xp, array = arrays.namespace(like), arrays.uploaded(arrays.detach(array), like)
        array = xp.astype(xp.reshape(array, (self.total,)), arrays.real_dtype(like), copy=False)
        return self.moved(array, 0)

    def check_apart(self, term: Any, name: str, function: Any, x: Array) -> None:
        """For a linear function of the caller's x: no problem may reach into its neighbours."""
        xp, axis = arrays.namespace(x), self.axis(x.ndim)
        is_odd = xp.arange(self.total, device=arrays.device(x)) % 2 == 1
        u = xp.moveaxis(arrays.random_like(x, np.random.default_rng(0)), axis, -1)
        image = function(xp.moveaxis(xp.where(is_odd, xp.zeros_like(u), u), -1, axis))
        axis = self.axis(image.ndim)
        if image.shape[axis] == self.total:
            sizes = xp.moveaxis(abs(image), axis, -1)
            rounding = float(xp.finfo(sizes.dtype).eps) ** 0.5 * xp.max(sizes)
            if arrays.holds(xp.where(is_odd, sizes, 0.0) <= rounding):
                return
        raise self.coupling(term, f"Its {name} mixes them; make it act along the other axes alone")
