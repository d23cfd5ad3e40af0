"""Attaches the emulator as soon as CuPy is imported, on a machine with no CUDA driver."""

import ctypes
import importlib.metadata
import platform
import shutil
import sys
from importlib.machinery import PathFinder, SourceFileLoader

SWITCH = "CUDA_EMULATOR"  # in the environment


class Attaching(SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        from .attach import attach

        attach()


class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        spec = PathFinder.find_spec(name, path) if name == "cupy" else None
        if spec is not None:
            spec.loader = Attaching(name, spec.origin)
        return spec


def has_driver():
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def is_possible():
    is_linux = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    has_wheel = any(importlib.metadata.distributions(name="cupy-cuda13x"))
    return is_linux and has_wheel and all(map(shutil.which, ("g++", "nm")))


def is_installed():
    return Finder in sys.meta_path


def install():
    if not is_installed() and is_possible() and not has_driver():
        sys.meta_path.insert(0, Finder)
