"""Whether this thread is running a scheduler's task, and so has no claim on the other cores."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


def in_task() -> bool:
    return getattr(_thread, "in_task", False)


@contextmanager
def as_task() -> Iterator[None]:
    before, _thread.in_task = in_task(), True
    try:
        yield
    finally:
        _thread.in_task = before
