"""Launches the kernels of `kernels.cu` on CuPy arrays."""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from .arrays import Array, Scalar, is_array, namespace
from .vectors import Shrink, Vectors

BLOCK = 256  # as in kernels.cu
MAX_BLOCKS = 1024
KERNEL_NAMES = [
    f"{name}<{real}>" for name in ("forward_backward", "squares") for real in ("float", "double")
]


def source() -> str:
    return files("adprox_xp._backend").joinpath("kernels.cu").read_text()


@cache
def _module() -> Any:
    import cupy

    return cupy.RawModule(code=source(), options=("--std=c++17",), name_expressions=KERNEL_NAMES)


def _blocks(x: Array) -> int:
    return max(1, min(MAX_BLOCKS, -(-x.shape[0] // BLOCK)))


def _raw(v: Array, like: Array) -> Array:
    """A kernel sees a bare pointer: no strides, dtype or length."""
    if v.dtype != like.dtype or v.shape != like.shape:
        raise TypeError(f"a kernel expected {like.dtype} {like.shape}, not {v.dtype} {v.shape}")
    return v if v.flags.c_contiguous else v.copy()


def _launch(name: str, like: Array, *arguments: Any) -> None:
    real = "float" if like.dtype == np.float32 else "double"
    kernel = _module().get_function(f"{name}<{real}>")
    kernel((_blocks(like),), (BLOCK,), (*arguments, np.int64(like.shape[0])))


class CudaVectors(Vectors):
    fused = True

    def forward(self, x: Array, grad: Array, step: Scalar) -> Array:
        return self.forward_backward(x, grad, step, Shrink())

    def forward_backward(self, x: Array, grad: Array, step: Scalar, g: Shrink) -> Array:
        x = _raw(x, x)
        out = namespace(x).empty_like(x)
        pointers = [_raw(p, x) if is_array(p) else x for p in g]  # x fills the unread ones
        scalars = [np.float64(0 if is_array(p) else p) for p in g]
        arrays = np.int64(sum(1 << j for j, p in enumerate(g) if is_array(p)))
        vectors = (out, x, _raw(grad, x), *pointers)
        _launch("forward_backward", x, *vectors, *scalars, arrays, np.float64(step))
        return out

    def squares(self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar) -> Any:
        xp = namespace(x)
        partial = xp.empty((5, _blocks(x)), dtype=xp.float64)
        vectors = [_raw(a, x) for a in (old_x, old_grad, x, grad)]
        _launch("squares", x, partial, *vectors, np.float64(step))
        return list(xp.sum(partial, axis=1))
