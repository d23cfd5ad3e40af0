"""Progress bars, by tqdm."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .._backend.optional import require

ALMOST_DONE = 0.99  # the most that a bar shows before a certificate has passed


class _Silent:
    def update(self, n: float = 1) -> None:
        pass


def progress_bar(
    total: float, description: str, enabled: bool, **options: Any
) -> AbstractContextManager[Any]:
    """A bar for a terminal or a notebook; or, if not `enabled`, something that ignores updates."""
    if not enabled:
        return nullcontext(_Silent())
    return require("tqdm.auto", "progress", "progress=True").tqdm(
        total=total, desc=description, **options
    )


class ConvergenceBar:
    """The share of the decades from the first residual to the one that will end the run."""

    FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"

    def __init__(self) -> None:
        self._bar: Any = progress_bar(1.0, "Converging", True, bar_format=self.FORMAT, miniters=0)
        self._first = 0.0

    def show(self, k: int, residual: float, step: float, goal: float, least: float) -> None:
        """`least` is a share that is known to be done."""
        self._first = max(self._first, residual)
        share = least
        if 0 < goal < residual:
            share = max(least, math.log(self._first / residual) / math.log(self._first / goal))
        self._bar.set_postfix_str(f"k={k}, residual={residual:.2e}, step={step:.2e}", refresh=False)
        self._bar.update(max(min(share, ALMOST_DONE) - self._bar.n, 0.0))

    def close(self, finished: bool) -> None:
        if finished:
            self._bar.n = self._bar.total
        self._bar.close()
