"""What a method is: a map from one immutable state to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from .point import Point
from .standing import Standing
from .stopping import Watch

T = TypeVar("T")


class MethodState(Protocol):
    """A named tuple of scalars, arrays, `Derived` objects and other such records."""

    @property
    def point(self) -> Point: ...

    @property
    def watch(self) -> Watch: ...

    def _replace(self: T, *, point: Point = ..., watch: Watch = ...) -> T: ...


S = TypeVar("S", bound=MethodState)


class Method(Protocol[S]):
    def start(self, at: Standing) -> S:
        """From a point of g's domain. The point that it gives may not be `ok`."""

    def advance(self, state: S) -> S:
        """One iteration, whose watch may propose an ending.

        If no step gives a finite point, x stays and the watch says so.
        """


class Derived(Generic[T]):
    """A part of a state that follows from the rest: made on demand, and never stored."""

    def __init__(self, value: T | None = None) -> None:
        self.value = value

    def get(self, make: Callable[[], T]) -> T:
        if self.value is None:
            self.value = make()
        return self.value

    def release(self) -> None:
        """Free its memory, although earlier states may still be about."""
        self.value = None
