"""CuPy's standard namespace, for lazy arrays too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, wraps
from types import ModuleType
from typing import Any

import array_api_compat.cupy as standard
import cupy

from . import lazy
from .code import FORMULAS
from .lazy import Lazy


def _concat(parts: Sequence[Any], axis: int = 0) -> Any:
    is_plain = len({(part.dtype, part.shape[1:]) for part in parts}) == 1 and parts[0].ndim > 0
    if is_plain and axis % parts[0].ndim == 0 and any(part.size for part in parts):
        return lazy.joined(parts)
    return lazy.eagerly(standard.concat, parts, axis=axis)


def _asarray(x: Lazy, dtype: Any = None, device: Any = None, copy: bool | None = None) -> Any:
    return lazy.converted(x, x.dtype if dtype is None else dtype, bool(copy))


def _broadcast_to(x: Lazy, shape: Sequence[int]) -> Any:
    if x.array is not None:
        return lazy.eagerly(standard.broadcast_to, x, shape)
    return Lazy("positive", (x,), tuple(shape), x.dtype)


def _sort(x: Lazy, axis: int = -1, descending: bool = False, stable: bool = True) -> Any:
    """In the memory that holds x's copy. Equal numbers have no order to keep."""
    ordered = lazy.settled(-x if descending else +x)
    ordered.sort(axis)
    return -lazy.lifted(ordered) if descending else lazy.lifted(ordered)


def _cumulative_sum(x: Lazy, axis: int | None = None) -> Any:
    """CuPy has a quicker way for a vector, if it is given no axis."""
    return lazy.eagerly(cupy.cumsum, x, axis=None if x.ndim == 1 else axis)


def _moveaxis(x: Lazy, source: int, destination: int) -> Any:
    if source % x.ndim == destination % x.ndim:
        return x
    return lazy.eagerly(standard.moveaxis, x, source, destination)


def _mean(x: Lazy, **options: Any) -> Any:
    total = lazy.folded("sum", x, dtype=lazy.DOUBLE, **options)
    return lazy.converted(total / (x.size // total.size), x.dtype)


RECORDED: dict[str, Callable[..., Any]] = {
    **{name: partial(lazy.applied, name) for name in FORMULAS},
    **{name: partial(lazy.folded, name) for name in ("sum", "max", "min", "any", "all")},
    "asarray": _asarray,
    "astype": lambda x, dtype, copy=True: lazy.converted(x, dtype, copy),
    "broadcast_to": _broadcast_to,
    "concat": _concat,
    "count_nonzero": lambda x: lazy.folded("sum", lazy.converted(x, lazy.BOOL)),
    "cumulative_sum": _cumulative_sum,
    "full_like": lazy.filled,
    "mean": _mean,
    "moveaxis": _moveaxis,
    "ones_like": partial(lazy.filled, fill_value=1),
    "reshape": lazy.reshaped,
    "round": partial(lazy.applied, "rint"),
    "sort": _sort,
    "where": lazy.where,
    "zeros_like": partial(lazy.filled, fill_value=0),
}


class _Namespace(ModuleType):
    def __init__(self, plain: ModuleType, recorded: dict[str, Callable[..., Any]]) -> None:
        super().__init__(plain.__name__)
        self._plain, self._recorded = plain, recorded

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._plain, name)
        if isinstance(value, ModuleType):
            value = _Namespace(value, {})
        elif callable(value) and not isinstance(value, type):
            value = _either(value, self._recorded.get(name, partial(lazy.eagerly, value)))
        setattr(self, name, value)
        return value


def _either(plain: Callable[..., Any], recorded: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(plain)
    def call(*arguments: Any, **options: Any) -> Any:
        return (recorded if lazy.has_lazies(arguments) else plain)(*arguments, **options)

    return call


NAMESPACE = _Namespace(standard, RECORDED)
