"""Noticing that the user's code keeps a state, and so must really be called each time."""

from __future__ import annotations

import gc
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._backend import arrays

MOST_OBJECTS = 2000  # the nearest; a look must cost less than an iteration
SHORT = 64  # entries, of an array that may serve as a counter or a container that is looked through
LIBRARIES = ("adprox_xp", "builtins", "functools", "jax", "jaxlib", "numpy", "scipy", "typing")


class Surroundings:
    """What some objects refer to, as it is now: attributes, closures, and the globals they name."""

    def __init__(self, *roots: Any) -> None:
        self.roots = roots
        self.objects, self.contents = _reachable(roots)

    def have_changed(self) -> bool:
        objects, contents = _reachable(self.roots)
        return contents != self.contents or [*map(id, objects)] != [*map(id, self.objects)]


def _reachable(roots: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    objects: list[Any] = []
    contents: list[Any] = []
    waiting, seen = deque(roots), set()
    while waiting and len(objects) < MOST_OBJECTS:
        objects.append(value := waiting.popleft())
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, np.ndarray) and value.size <= SHORT:
            contents.append(value.tobytes())
        elif isinstance(value, (list, dict, set, deque)):
            contents.append(len(value))
        waiting.extend(_parts(value))
    return objects, contents


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, ModuleType) or arrays.is_array(value):
        return
    if isinstance(value, (list, tuple, dict, deque)):
        yield from islice(value.values() if isinstance(value, dict) else value, SHORT)
    is_code = isinstance(value, (FunctionType, type))
    if is_code and str(value.__module__).partition(".")[0] in LIBRARIES:
        return
    if isinstance(value, FunctionType):
        yield from (*(value.__closure__ or ()), *(value.__defaults__ or ()))
        yield from map(value.__globals__.get, _names(value.__code__))
    elif isinstance(value, type):
        yield from value.__bases__
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif not (hasattr(value, "__dict__") or isinstance(value, (list, tuple, dict, deque))):
        yield from gc.get_referents(value)  # of a cell, or an object with slots
    elif isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    yield type(value)
    yield from (part for name, part in getattr(value, "__dict__", {}).items() if name != "_cache")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
