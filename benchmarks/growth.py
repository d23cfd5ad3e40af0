"""How time and memory grow with ten times the data, on the kinds of `benchmarks.kinds`.

python -m benchmarks.growth [--quick] [names ...]

Both sides of a matrix grow, and with them the solution's support. Memory is the peak beyond the
caller's arrays, by `tracemalloc`.
"""

from __future__ import annotations

import argparse

from .common import best_time, header, machine, peak_bytes, row
from .kinds.case import OURS, Kind
from .kinds.data import Source
from .kinds.heats import KINDS, QUICK
from .stopwatch import ACCURACY

FACTOR = 10


def measured(kind: Kind, shrink: float) -> tuple[float, int]:
    solve = kind.build(Source(None, shrink)).solvers[OURS]
    memory = peak_bytes(lambda: solve(ACCURACY))  # which also loads the kernels
    return best_time(lambda: solve(ACCURACY), 3), min(memory, peak_bytes(lambda: solve(ACCURACY)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="keep the kinds whose names contain any of these")
    parser.add_argument("--quick", action="store_true", help="tiny problems, not worth timing")
    options = parser.parse_args()
    print(f"With tol = {ACCURACY:g}; {machine()}.")
    header("Kind", "Milliseconds", "With ten times the data", "Time grows by", "Memory grows by")
    for kind in KINDS.values():
        if any(name.lower() in kind.name.lower() for name in options.names or [""]):
            step = FACTOR ** (1 if kind.is_sparse else 0.5)
            first = QUICK if options.quick else step if kind.is_large else 1
            small, large = measured(kind, first), measured(kind, first / step)
            times = 1e3 * small[0], 1e3 * large[0]
            row([kind.name, *times, large[0] / small[0], large[1] / small[1]])


if __name__ == "__main__":
    main()
