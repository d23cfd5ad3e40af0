"""One kind's race."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..apart import timed_apart
from ..standings import Heat
from ..stopwatch import ACCURACY, Error, Solve, Stopwatch
from . import matrices, models
from .case import OURS
from .data import Source

KINDS = {kind.name: kind for kind in (*models.KINDS, *matrices.KINDS)}
QUICK = 50  # times shorter sides
REFERENCE_TOL = 1e-9
OUR_LIMIT, LEAST_WAIT = 60.0, 1.0  # seconds
PATIENCE = 10  # times our time


def prepared(name: str, solver: str, source: Source, best: Any) -> tuple[Solve, Error]:
    kind = KINDS[name]
    small = kind.build(Source(None, QUICK))
    case = kind.build(source)
    # Import and compile first. Which of our kernels are used depends on the size.
    (case if solver == OURS else small).solvers[solver](0.1)

    def error(x: Any) -> float:
        errors = (case.objective(x) - best) / np.abs(best)
        if np.min(errors) < -ACCURACY / 10:
            raise SystemExit(f"{solver} went below the reference value, by {-np.min(errors):.1e}.")
        return float(np.max(errors))

    return case.solvers[solver], error


def heat_of(name: str, peers: list[str], source: Source, clock: Stopwatch) -> Heat:
    case = KINDS[name].build(source)
    best = case.objective(case.solvers[OURS](REFERENCE_TOL))
    del case
    ours, theirs = timed_apart(prepared, (name, OURS, source, best), clock, OUR_LIMIT), {}
    limit = max(LEAST_WAIT, PATIENCE * ours.seconds)
    for peer in peers:
        theirs[peer] = timing = timed_apart(prepared, (name, peer, source, best), clock, limit)
        if timing.reached:  # only the fastest counts
            limit = min(limit, 1.5 * timing.seconds)
    return Heat(name, ours, theirs)
