"""NumPy's standard namespace, without the wrappers that cost more than small arrays' arithmetic."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np


def _reduction(reduce: Any) -> Any:
    return lambda x, axis=None, dtype=None, keepdims=False: reduce(x, axis, dtype, None, keepdims)


def _astype(x: Any, dtype: Any, copy: bool = True) -> Any:
    return x.astype(dtype, copy=copy)


def _filled_like(value: float) -> Any:
    def filled(x: Any, dtype: Any = None, device: Any = None) -> np.ndarray:
        out = np.empty_like(x, dtype)
        out.fill(value)
        return out

    return filled


def _cumulative_sum(x: Any, include_initial: bool = False, **options: Any) -> Any:
    if x.ndim != 1 or "dtype" in options or (include_initial and x.dtype.kind != "f"):
        return compat.array_namespace(x).cumulative_sum(
            x, include_initial=include_initial, **options
        )
    if not include_initial:
        return np.add.accumulate(x) if x.dtype.kind == "f" else x.cumsum()
    sums = np.empty(len(x) + 1, x.dtype)
    sums[0] = 0
    np.add.accumulate(x, out=sums[1:])
    return sums


class _Namespace(ModuleType):
    def __getattr__(self, name: str) -> Any:
        value = getattr(compat.array_namespace(np.empty(0)), name)
        setattr(self, name, value)
        return value


NAMESPACE = _Namespace("numpy")
vars(NAMESPACE).update(
    sum=_reduction(np.add.reduce),
    max=_reduction(np.maximum.reduce),
    min=_reduction(np.minimum.reduce),
    any=_reduction(np.logical_or.reduce),
    all=_reduction(np.logical_and.reduce),
    astype=_astype,
    cumulative_sum=_cumulative_sum,
    zeros_like=_filled_like(0),
    ones_like=_filled_like(1),
    reshape=lambda x, shape: np.asarray(x).reshape(shape),
    asarray=np.asarray,
    zeros=np.zeros,
    finfo=np.finfo,
)
