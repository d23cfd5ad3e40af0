"""How the kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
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
