"""How the kernels are compiled."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching, serialize


class _CheckedFiles:
    """Numba's files for one kernel, each with a digest and a record of what it was made for.

    Damaged machine code would crash the process. And Numba writes its index first, so after a
    write that failed, the index may point to the code of another signature or an older source.
    """

    def __init__(self, files: Any, stamp: Any) -> None:
        self.files, self.stamp, self.flush = files, (stamp, numba.__version__), files.flush

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps((self.stamp, key, code))
        self.files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (saved := self.files.load(key)) is None:
            return None
        if saved[0] != hashlib.sha256(saved[1]).digest():
            return None
        stamp, own_key, code = pickle.loads(saved[1])
        return code if (stamp, own_key) == (self.stamp, key) else None


class _Cache(caching.FunctionCache):
    """It only saves time, so whatever goes wrong with it, the kernel is compiled and runs."""

    _cache_file: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self._cache_file, self._impl.locator.get_source_stamp())

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()  # or a damaged index would never be replaced
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(function, nogil=True, error_model="numpy", **options)
        # There may be nowhere to write; or a later Numba may keep its cache in another way.
        with suppress(RuntimeError, OSError, AttributeError):
            kernel._cache = _Cache(function)
        return kernel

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
            with suppress(OSError):
                if is_own and any(i.stat().st_mtime >= source.stat().st_mtime for i in indexes):
                    return True
    return False
