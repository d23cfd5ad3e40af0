"""The search of `BoxSum`, in one kernel and with no sort."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..arrays import Array
from . import launch
from .lazy import eagerly, region

ENTRIES_OF_PART = 1 << 13  # at least, for a block to repay its waiting in each round
SEARCH_BYTES = 32  # as in brackets.cu
_PARAMETER = np.dtype([("each", np.uint64), ("all", np.float64)])


def bracket(v: Array, lower: Any, upper: Any, total: Any) -> tuple[Array, Array]:
    return region(eagerly, _bracket, v, lower, upper, total)


def _bracket(v: Array, lower: Any, upper: Any, total: Any) -> tuple[Array, Array]:
    shape, length = (*v.shape[:-1], 1), v.shape[-1]
    lines = v.size // length
    parts = max(1, min(length // ENTRIES_OF_PART, launch.MOST_BLOCKS // lines))
    given = ((lower, v.shape), (upper, v.shape), (total, shape))
    held = [_spread(value, like, v.dtype) for value, like in given]
    parameters = [
        np.array([(0, p) if isinstance(p, float) else (p.data.ptr, 0)], _PARAMETER) for p in held
    ]
    room: tuple[Any, Any] = np.intp(0), np.intp(0)
    if parts > 1:
        room = cupy.zeros(lines * SEARCH_BYTES, np.uint8), cupy.empty(3 * lines * parts)
    ends = cupy.empty(shape, v.dtype), cupy.empty(shape, v.dtype)
    kernel = launch.written("brackets", "bracket", Real=v.dtype, Bits=f"int{8 * v.itemsize}")
    sizes = np.int64(length), np.uint32(parts)
    arguments = (cupy.ascontiguousarray(v), *sizes, *parameters, *room, *ends)
    kernel((lines * parts,), (launch.threads_for(length),), arguments)
    return ends


def _spread(value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if not isinstance(value, cupy.ndarray):
        return float(value)
    return cupy.ascontiguousarray(cupy.broadcast_to(value, shape), dtype)
