"""Launches the kernels of `kernels.cu` on CuPy arrays."""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from ..arrays import Array, Scalar, is_array, namespace
from ..primitives.splitting import FusedSplitting
from ..primitives.vectors import Shrink, Vectors

BLOCK = 256  # as in kernels.cu
MAX_BLOCKS = 1024
# How many sums each kernel makes.
SUMS = {"forward_backward": 0, "squares": 5, "reflected": 0, "relaxed": 2, "primal_update": 7}
KERNEL_NAMES = [f"{name}<{real}>" for name in SUMS for real in ("float", "double")]


def source() -> str:
    return files("adprox_xp._backend.cuda").joinpath("kernels.cu").read_text()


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


def _launch(name: str, like: Array, *arguments: Any) -> list[Array]:
    """The kernel's sums, which stay on the device."""
    xp, real = namespace(like), "float" if like.dtype == np.float32 else "double"
    kernel = _module().get_function(f"{name}<{real}>")
    partial = [xp.empty((SUMS[name], _blocks(like)), dtype=xp.float64)] if SUMS[name] else []
    kernel((_blocks(like),), (BLOCK,), (*partial, *arguments, np.int64(like.shape[0])))
    return list(xp.sum(partial[0], axis=1)) if partial else []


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
        vectors = [_raw(a, x) for a in (old_x, old_grad, x, grad)]
        return _launch("squares", x, *vectors, np.float64(step))


class CudaSplitting(FusedSplitting):
    def _run(self, name: str, outputs: int, vectors: tuple[Array, ...], *scalars: float) -> Any:
        vectors = tuple(_raw(v, vectors[0]) for v in vectors)
        results = [namespace(v).empty_like(v) for v in vectors[:outputs]]
        return *results, _launch(name, vectors[0], *results, *vectors, *map(np.float64, scalars))
