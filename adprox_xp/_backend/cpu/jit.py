"""How the kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
        except RuntimeError:  # nowhere to write the cache
            return numba.njit(function, nogil=True, error_model="numpy", **options)

    return compile_


# Rounds exactly as NumPy does.
exact = _compiler(fastmath=False)
# May reorder sums, which lets them vectorize. NaN and ∞ keep their meaning.
summing = _compiler(fastmath={"reassoc", "contract"})
# Keeps its own order of operations inside a loop that may reorder.
inlined = _compiler(fastmath={"contract"}, forceinline=True)


def is_cached(module: ModuleType) -> bool:
    """Whether some kernel of its has been compiled since its source last changed."""
    for kernel in vars(module).values():
        if isinstance(kernel, numba.core.dispatcher.Dispatcher) and kernel.stats.cache_path:
            source = Path(kernel.py_func.__code__.co_filename)
            indexes = Path(kernel.stats.cache_path).glob(f"{source.stem}.{kernel.__name__}-*.nbi")
            is_own = source.stem == module.__name__.rpartition(".")[2]
            if is_own and any(i.stat().st_mtime >= source.stat().st_mtime for i in indexes):
                return True
    return False
