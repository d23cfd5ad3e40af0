"""Norms of a whole array, or summed over its slices along some axes."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, Scalar, clamp
from .._backend.primitives.segments import Groups, Slices, axes_of
from .._inputs import checks
from .._inputs.problems import Problems
from ._bends import Bend, of_group_threshold, shaped, signs_of
from ._lines import AlongAxis, check_axis_fits, checked_axes, checked_axis
from ._moduli import clip_moduli, kept_share, scaled
from ._nearby import At, near_groups, piecewise_linear


class _OfSlices(AlongAxis):
    _takes_complex = True

    def __init__(self, strength: Any, axis: int | tuple[int, ...] | None) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)
        self.axis = axis

    def _parts_with_steps(self) -> Groups | None:
        return None if self.axis is None else self._groups

    def _in_batch(self, name: str, x: Any, problems: Problems, without: Any = None) -> Any:
        keeps_axis = self.strength.ndim == x.ndim
        return super()._in_batch(name, x, problems, None if keeps_axis else self.axis)

    def _prepare(self, x: Array) -> None:
        """Leaves `strength` in a form that broadcasts to a reduction that keeps its axes."""
        name, axis = type(self).__name__, self.axis
        self._groups = Slices(axis)
        if axis is None:
            if getattr(self.strength, "ndim", 0):
                raise ValueError(
                    f"{name}'s strength has shape {tuple(self.strength.shape)}, but there is one "
                    "norm to weigh; give one number, or an axis."
                )
            return
        check_axis_fits(self, x)
        axes = axes_of(axis, x.ndim)
        kept = tuple(1 if i in axes else length for i, length in enumerate(x.shape))
        others = tuple(length for i, length in enumerate(x.shape) if i not in axes)
        if getattr(self.strength, "ndim", 0) in (0, x.ndim):
            self._fit("strength", x, kept)
        else:
            self._fit("strength", x, others)
            weights = self.xp.broadcast_to(self.strength, others)
            self.strength = self.xp.reshape(weights, kept)


class L2(_OfSlices):
    """g(x) = strength·‖x‖₂. With `axis`, this is `L21`.

    >>> L2(1).prox([3, 4])
    array([2.4, 3.2])
    """

    def __init__(self, strength: Any = 1.0, axis: int | tuple[int, ...] | None = None) -> None:
        super().__init__(strength, checked_axes(axis))

    def _prox(self, v: Array, step: Scalar) -> Array:
        share = kept_share(self._groups.norms(v), step * self.strength)
        return v * share if self.axis is None else scaled(v, share)

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        return near_groups(self._groups, v, step, self.strength)

    def _bend(self, v: Array, step: Scalar) -> Bend:
        return of_group_threshold(self._groups, v, step * self.strength)

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, self._groups.norms(x))


class L21(L2):
    """g(x) = Σ strengthⱼ·‖xⱼ‖₂ over the slices xⱼ along `axis`; a matrix's rows for axis=1.

    With a tuple of axes, a slice extends along all of them: for the gradient of a colour image,
    of shape (2, height, width, 3), axis=(0, 3) gives one norm for each pixel. `strength` is one
    number, or one for each slice.

    >>> L21(1, axis=1).prox([[3, 4], [0.3, 0.4]])
    array([[2.4, 3.2],
           [0. , 0. ]])
    """

    def __init__(self, strength: Any, axis: int | tuple[int, ...]) -> None:
        super().__init__(strength, axis)


class LInf(_OfSlices):
    """g(x) = strength·max|xᵢ|; with `axis`, the sum of that over the slices along it.

    >>> LInf(2).prox([4, -3, 1])
    array([ 2.5, -2.5,  1. ])
    """

    def __init__(self, strength: Any = 1.0, axis: int | None = None) -> None:
        super().__init__(strength, checked_axis(axis))

    def _prox(self, v: Array, step: Scalar) -> Array:
        # Clip at the level above which the moduli add up to step·strength.
        xp, budget = self.xp, step * self.strength
        w, axis = (arrays.flat(v), 0) if self.axis is None else (v, self.axis)
        if arrays.size(w) == 0:
            return arrays.copy(v)
        size = xp.abs(w)
        sums = xp.cumulative_sum(xp.sort(size, axis=axis, descending=True, stable=False), axis=axis)
        sums -= budget
        counts = xp.arange(1, w.shape[axis] + 1, dtype=size.dtype, device=arrays.device(v))
        sums /= xp.reshape(counts, (-1,) + (1,) * (w.ndim - 1 - axis % w.ndim))
        level = clamp(xp.max(sums, axis=axis, keepdims=True), 0.0, None)
        # A running sum loses digits on a long slice. One step of Newton's method restores them.
        above = xp.sum(xp.astype(size >= level, size.dtype), axis=axis, keepdims=True)
        spent = xp.sum(clamp(size - level, 0.0, None), axis=axis, keepdims=True)
        level = clamp(level + (spent - budget) / clamp(above, 1.0, None), 0.0, None)
        return xp.reshape(clip_moduli(w, level), v.shape)

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        def moved(at: At) -> Array:
            sizes, groups = abs(at.x), self._groups
            is_top = sizes == self.xp.max(sizes, axis=self.axis, keepdims=True)
            signs = signs_of(at.x) * self.xp.astype(is_top, sizes.dtype)
            count = groups.sum(abs(signs))
            strength = self.xp.where(count > 0, self.xp.zeros_like(count) + self.strength, 0.0)
            return -step * strength * signs / clamp(count, 1.0, None)

        return piecewise_linear(v, at, moved)

    def _bend(self, v: Array, step: Scalar) -> Bend:
        # The clipped entries move as one, unless their whole slice is 0.
        xp, x, groups = self.xp, self._prox(v, step), self._groups
        signs = signs_of(v - x)
        count = clamp(groups.sum(abs(signs)), 1.0, None)
        dead = groups.sum(abs(v)) < step * self.strength

        def action(stack: Array) -> Array:
            common = groups.stacked(stack).sum(signs * stack) / count
            return xp.where(dead, stack, abs(signs) * stack - signs * common)

        return shaped(action, v)

    def _value(self, x: Array) -> Array:
        size = self.xp.abs(x)
        if arrays.size(x) == 0:
            return self.xp.sum(size)
        return self._weighted_sum(self.strength, self.xp.max(size, axis=self.axis, keepdims=True))
