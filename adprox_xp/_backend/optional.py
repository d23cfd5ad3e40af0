"""Optional dependencies, imported on use."""

from __future__ import annotations

import importlib
import os
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            f"Install it, or reinstall adprox_xp with its [{extra}] extra."
        ) from error


def kernels_enabled() -> bool:
    """The one switch for fused kernels, on the CPU and on CUDA."""
    return os.environ.get("ADPROX_XP_KERNELS", "1").lower() not in ("0", "off", "false", "no")


def cpu_kernels(name: str) -> Any:
    """A module of `_backend.cpu`, or None if kernels are off or Numba is missing."""
    if kernels_enabled() and _numba_works():
        return importlib.import_module(f"{__package__}.cpu.{name}")
    return None


def cuda_kernels(name: str, x: Any) -> Any:
    """A module of `_backend.cuda`, or None if kernels are off or x is no real array of CuPy's."""
    if type(x) is not np.ndarray and is_cupy(x) and x.dtype.kind != "c" and kernels_enabled():
        return cuda_module(name)
    return None


@cache
def cuda_module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.cuda.{name}")


class Deferred:
    """A CuPy array that may have yet to be computed. See `cuda.lazy`."""

    __slots__ = ()
    shape: tuple[int, ...]
    dtype: np.dtype


def is_cupy(x: object) -> bool:
    return isinstance(x, Deferred) or compat.is_cupy_array(x)


@cache
def _numba_works() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        return False
    return True
