"""Arrays that record what is done to them, so that the portable code can write its own kernels.

A `Lazy` lives only inside a `region`. What cannot be recorded, such as a sort or a product of
matrices, computes its operands and is left to CuPy.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import cupy
import numpy as np

from ..libraries import pytrees
from .code import OF_INTEGERS, OF_REALS, POSITION
from .graph import GATHER, LONGEST_INT32, Fold, Node
from .launch import C_TYPES
from .program import compute

BOOL, INT32, INT64, DOUBLE = map(np.dtype, ("bool", "int32", "int64", "float64"))
DEEPEST = 48  # operations in a chain, past which it is stored: a kernel has room for few arguments
UNROLLED, MOST_REPEATS = 4, 12  # entries of an axis that are combined in one expression; and in all
ENOUGH_RESULTS, LEAST_SPAN = 1 << 14, 1 << 11  # a long axis is split if that fills a device better

# Python's operators, and NumPy's names for them.
ARITHMETIC = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
}
COMPARISONS = {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
_KINDS = {"sum": "SUM", "max": "MAX", "min": "MIN", "any": "MAX", "all": "MIN"}
_PAIRWISE = {"SUM": "add", "MAX": "maximum", "MIN": "minimum"}


class Lazy(Node):
    """In-place operators give a new one, so code in a region must not count on aliases."""

    __slots__ = ()
    __array_ufunc__ = None  # so that CuPy's and NumPy's operators give way to these

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def device(self) -> Any:
        return cupy.cuda.Device()

    @property
    def T(self) -> Any:
        return eagerly(operator.attrgetter("T"), self)

    @property
    def mT(self) -> Any:
        return eagerly(cupy.swapaxes, self, -1, -2)

    def __cupy_get_ndarray__(self) -> Any:
        """For `array += lazy`, which asks no operator of ours."""
        return settled(self)

    def __getitem__(self, key: Any) -> Any:
        return sliced(self, key)

    def __bool__(self) -> bool:
        return bool(settled(self))

    def __float__(self) -> float:
        return float(settled(self))

    def __abs__(self) -> Any:
        return applied("abs", self)

    def __neg__(self) -> Any:
        return applied("negative", self)

    def __pos__(self) -> Any:
        return applied("positive", self)

    def __invert__(self) -> Any:
        return applied("logical_not", self) if self.dtype == BOOL else eagerly(cupy.invert, self)

    def __pow__(self, power: Any) -> Any:
        is_square = type(power) is int and power == 2
        return applied("multiply", self, self) if is_square else applied("pow", self, power)

    def __rpow__(self, base: Any) -> Any:
        return applied("pow", base, self)

    def __matmul__(self, other: Any) -> Any:
        return product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return product(other, self)

    def clip(self, lower: Any, upper: Any) -> Any:
        v = self if lower is None else applied("maximum", self, lower)
        return v if upper is None else applied("minimum", v, upper)


def _define(method: str, name: str) -> None:
    setattr(Lazy, f"__{method}__", lambda a, b: applied(name, a, b))
    if method in ARITHMETIC:
        setattr(Lazy, f"__r{method}__", lambda a, b: applied(name, b, a))
        setattr(Lazy, f"__i{method}__", lambda a, b: converted(applied(name, a, b), a.dtype))


for _method, _name in (ARITHMETIC | COMPARISONS).items():
    _define(_method, _name)


# Entering and leaving.


def region(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of lazy arguments. Its results are computed, unless this is within a region."""
    seen: dict[int, Any] = {}

    def entered(value: Any) -> Any:
        if id(value) not in seen:
            seen[id(value)] = lifted(value)
        return seen[id(value)]

    results = function(*_mapped(entered, arguments))
    return results if has_lazies(arguments) else settled(results)


def lifted(value: Any) -> Any:
    """A CuPy array of a dtype that the kernels know, as a `Lazy`; anything else as it is."""
    if not isinstance(value, cupy.ndarray) or value.dtype not in C_TYPES:
        return value
    if value.data.device_id not in (-1, current := cupy.cuda.get_device_id()):
        raise ValueError(f"an array is on device {value.device.id}, but the work is on {current}.")
    leaf = Lazy("", (), value.shape, value.dtype)
    leaf.array = value
    return leaf


def with_lazy_arrays(value: Any) -> Any:
    """As `lifted`, but a term is copied, with the same done to its attributes."""
    if not isinstance(value, pytrees.Node):
        return lifted(value)
    term = copy.copy(value)
    vars(term).update(_mapped(with_lazy_arrays, vars(term)))
    return term


def settled(values: Any) -> Any:
    """With CuPy's arrays for the lazy ones, in containers too."""
    compute(_lazies(values))
    return _mapped(lambda value: value.array if type(value) is Lazy else value, values)


def eagerly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _mapped(lifted, function(*settled(arguments), **options))


def _mapped(function: Callable[[Any], Any], values: Any) -> Any:
    if isinstance(values, dict):
        mapped = copy.copy(values)
        mapped.update({key: _mapped(function, value) for key, value in values.items()})
        return mapped
    if not isinstance(values, (tuple, list)):
        return function(values)
    return getattr(values, "_make", type(values))([_mapped(function, value) for value in values])


def _lazies(values: Any) -> list[Lazy]:
    if isinstance(values, (tuple, list, dict)):
        parts = values.values() if isinstance(values, dict) else values
        return [found for value in parts for found in _lazies(value)]
    return [values] if type(values) is Lazy else []


def has_lazies(values: Sequence[Any]) -> bool:
    return bool(_lazies(values))


# Recording.


def _operands(values: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...], Any] | None:
    """As nodes and numbers, with their dtypes and common shape; None if a kernel cannot."""
    operands, kinds = [], []
    shape: tuple[int, ...] = ()
    for value in values:
        kind: Any = type(value)
        if kind is bool or isinstance(value, np.generic):
            kind = np.dtype(kind)
            if kind not in C_TYPES:
                return None
        elif kind is not float and kind is not int:
            if type(value := lifted(value)) is not Lazy:
                return None
            kind = value.dtype
            if value.depth > DEEPEST:
                compute([value])
            if value.shape and value.shape != shape:
                shape = np.broadcast_shapes(shape, value.shape) if shape else value.shape
        operands.append(value)
        kinds.append(kind)
    return tuple(operands), tuple(kinds), shape


@cache
def _dtypes(name: str, kinds: tuple[Any, ...], _: tuple[type, ...]) -> tuple[Any, Any]:
    """That of the result, and that of the arithmetic. `float` equals a dtype, but is weaker."""
    work, *_, result = getattr(np, name).resolve_dtypes((*kinds, None))
    return result, work


def applied(name: str, *values: Any) -> Any:
    if (found := _operands(values)) is not None:
        operands, kinds, shape = found
        dtype, work = _dtypes(name, kinds, tuple(map(type, kinds)))
        if work in C_TYPES and name not in (OF_INTEGERS if work.kind == "f" else OF_REALS):
            return Lazy(name, operands, shape, dtype, work)
    return eagerly(getattr(cupy, name), *values)


def where(condition: Any, a: Any, b: Any) -> Any:
    if (found := _operands((condition, a, b))) is None:
        return eagerly(cupy.where, condition, a, b)
    operands, _, shape = found
    dtype = np.result_type(*(getattr(side, "dtype", side) for side in (a, b)))
    return Lazy("where", operands, shape, dtype)


def converted(x: Any, dtype: Any, copy: bool = False) -> Any:
    if type(x) is not Lazy or (dtype := np.dtype(dtype)) not in C_TYPES:
        return eagerly(lambda array: array.astype(dtype, copy=copy), x)
    return x if x.dtype == dtype and not copy else Lazy("positive", (x,), x.shape, dtype)


def filled(like: Lazy, fill_value: Any, dtype: Any = None) -> Lazy:
    return Lazy(
        "positive", (fill_value,), like.shape, np.dtype(like.dtype if dtype is None else dtype)
    )


def reshaped(x: Lazy, shape: Sequence[int]) -> Any:
    if x.array is not None and (x.array.flags.c_contiguous or not x.size):
        return lifted(x.array.reshape(shape))
    shape = tuple(x.size // -math.prod(shape) if n == -1 else n for n in shape)
    if math.prod(shape) != x.size:
        raise ValueError(f"cannot reshape {x.shape} to {shape}.")
    return x if shape == x.shape else Lazy("positive", (x,), shape, x.dtype)


def positions(*shape: int) -> Any:
    """Each entry's flat index."""
    return Lazy(POSITION, (), shape, INT32 if math.prod(shape) < LONGEST_INT32 else INT64)


def gathered(x: Any, places: Lazy) -> Any:
    """The flat x at these places, none of which is negative."""
    return Lazy(GATHER, (lifted(x), places), places.shape, x.dtype)


def identity(like: Any) -> Any:
    order = like.shape[0]
    return converted(positions(order, order) % (order + 1) == 0, like.dtype)


def sliced(x: Lazy, key: Any) -> Any:
    """Unless x is stored, new axes and a run along the first are recorded."""
    first, *rest = key if type(key) is tuple and key else (key,)
    rest = rest[:-1] if rest and rest[-1] is ... else rest
    if x.array is not None or not all(k is None or _is_all(k) for k in rest):
        return eagerly(operator.getitem, x, key)
    if type(first) is slice and not _is_all(first):
        run = range(x.shape[0])[first]
        if run.step != 1 or not run:
            return eagerly(operator.getitem, x, key)
        start = run.start * (x.size // x.shape[0])
        x, first = gathered(x, positions(len(run), *x.shape[1:]) + start), slice(None)
    if not (first is None or first is ... or _is_all(first)):
        return eagerly(operator.getitem, x, key)
    return reshaped(x, np.broadcast_to(False, x.shape)[(first, *rest)].shape)


def _is_all(key: Any) -> bool:
    return type(key) is slice and key == slice(None)


def joined(parts: Sequence[Any]) -> Any:
    """End to end along the first axis."""
    places = positions(sum(part.shape[0] for part in parts), *parts[0].shape[1:])
    whole, start = None, 0
    for part in parts:
        if part.size:
            piece = gathered(part, (places - start).clip(0, part.size - 1))
            whole = piece if whole is None else where(places < start, whole, piece)
            start += part.size
    return whole


def product(a: Any, b: Any) -> Any:
    """An inner product is summed in double precision."""
    if len(a.shape) != 1 or a.shape != b.shape or (found := _operands((a, b))) is None:
        return eagerly(operator.matmul, a, b)
    terms = Lazy("multiply", found[0], a.shape, DOUBLE)
    return folded("sum", terms, dtype=np.result_type(*found[1]))


def folded(name: str, x: Lazy, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    """`sum`, `max`, `min`, `any` or `all`, over neighbouring axes."""
    axes = range(x.ndim) if axis is None else sorted(a % x.ndim for a in np.atleast_1d(axis))
    first, stop = (axes[0], axes[-1] + 1) if axes else (0, 0)
    if stop - first != len(axes) or not x.size:
        return eagerly(partial(getattr(cupy, name), axis=axis, keepdims=keepdims), x)
    if name in ("any", "all"):
        x = converted(x, BOOL)
    elif name == "sum" and dtype is None and x.dtype.kind != "f":
        dtype = INT64
    dtype, kind = np.dtype(x.dtype if dtype is None else dtype), _KINDS[name]
    before, after = x.shape[:first], x.shape[stop:]
    shape = (*before, *(1,) * (len(axes) * keepdims), *after)
    results, length, inner = math.prod(shape), math.prod(x.shape[first:stop]), math.prod(after)
    if results > 1 and length <= UNROLLED and (repeats := length * (x.repeats + 1)) <= MOST_REPEATS:
        places = positions(*shape)
        starts = places + places // inner * (inner * (length - 1))
        terms = [converted(gathered(x, starts + j * inner), dtype) for j in range(length)]
        combined = reduce(partial(applied, _PAIRWISE[kind]), terms)
        combined.repeats = repeats
        return combined
    runs = 1 if results == 1 else min(length // LEAST_SPAN, ENOUGH_RESULTS // results)
    if runs > 1:
        span = -(-length // runs)
        runs = -(-length // span)
        x, length = Lazy(Fold(kind, length, inner, span), (x,), (runs * results,), DOUBLE), runs
    return Lazy(Fold(kind, length, inner, span=length), (x,), shape, dtype)


def safe_norm(x: Any) -> Any:
    """In one pass. No square of a float32 is lost in a double; a double's get three scales."""
    wide = converted(x, DOUBLE)

    def norm(v: Any) -> Any:
        return applied("sqrt", folded("sum", v * v))

    plain = norm(wide)
    if x.dtype != DOUBLE:
        return converted(plain, x.dtype)
    scale, least = 2.0**600, 1e-140  # either end of the range is then well within it
    small, large = norm(wide * scale) / scale, norm(wide * (1 / scale)) * scale
    return where(plain < least, small, where(plain < math.inf, plain, large))
