"""Timing a solver in a process of its own, which can be ended.

Importing adelie pins a process to one core, and some solvers cannot be told when to give up.
"""

from __future__ import annotations

import math
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .stopwatch import Error, Solve, Stopwatch, Timing

Prepare = Callable[..., tuple[Solve, Error]]
GRACE = 2.0  # seconds beyond the limit, for a run that has begun


def _serve(pipe: Any, prepare: Prepare, arguments: tuple, clock: Stopwatch, limit: float) -> None:
    warnings.simplefilter("ignore")  # many runs are cut short on purpose
    np.seterr(all="ignore")
    solve, error = prepare(*arguments)

    def announced(tol: float) -> Any:
        pipe.send(None)
        return solve(tol)

    pipe.send(clock.by_tolerance(announced, error, limit, tol=0.1))


def timed_apart(prepare: Prepare, arguments: tuple, clock: Stopwatch, limit: float) -> Timing:
    """`prepare(*arguments)` gives the solver and its measure of error, and is not timed."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, prepare, arguments, clock, limit))
    process.start()
    theirs.close()
    try:
        message = ours.recv()
        while message is None:
            if not ours.poll(None if limit == math.inf else limit + GRACE):
                return Timing(limit, False)
            message = ours.recv()
        return message
    except EOFError:
        raise SystemExit(f"A solver failed on {arguments}; its error is above.") from None
    finally:
        process.kill()
        process.join()
