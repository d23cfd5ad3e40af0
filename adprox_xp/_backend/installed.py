"""The array libraries by name, for the command line, the benchmarks and the tests."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np

from . import arrays
from .arrays import Array

NAMES = ("numpy", "cupy", "torch", "jax", "strict")


class Backend(NamedTuple):
    name: str
    version: str
    like: Array  # an array on the chosen device
    on_gpu: bool

    @property
    def xp(self) -> Any:
        return arrays.namespace(self.like)

    def asarray(self, values: Any, dtype: str = "float64") -> Array:
        return arrays.from_host(values, self.like, getattr(self.xp, dtype))


class NoDevice(RuntimeError):
    """The library is installed, but has nothing to run on."""


def load(name: str) -> Backend:
    """The library on its best device, in double precision. Raises ImportError or NoDevice."""
    module = importlib.import_module("array_api_strict" if name == "strict" else name)
    on_gpu = False
    if name == "cupy":
        if not module.is_available():
            raise NoDevice("CuPy is installed, but finds no CUDA device")
        like, on_gpu = module.zeros(1), True
    elif name == "torch":
        on_gpu = module.cuda.is_available()
        like = module.zeros(1, device="cuda" if on_gpu else "cpu")
    elif name == "jax":
        module.config.update("jax_enable_x64", True)
        like, on_gpu = module.numpy.zeros(1), module.default_backend() != "cpu"
    elif name == "strict":
        like = module.zeros(1, device=module.Device("device1"))
    else:
        like = np.zeros(1)
    return Backend(name, module.__version__, like, on_gpu)


def best() -> Backend:
    """CuPy if it has a device, else PyTorch or JAX on a GPU, else NumPy."""
    for name in ("cupy", "torch", "jax"):
        try:
            backend = load(name)
        except (ImportError, NoDevice):
            continue
        if backend.on_gpu:
            return backend
    return load("numpy")
