"""Eighteen kinds of problem, each against its own specialists.

python -m benchmarks.kinds [--data DIR] [--quick] [--seed N] [names ...]

Each solver runs in a process of its own, at the loosest tolerance that suffices.
"""

from __future__ import annotations

import argparse
import importlib.util
import time

from .. import datasets
from ..common import header, machine, row
from ..standings import milliseconds, summarize
from ..stopwatch import ACCURACY, Stopwatch
from .case import module_of
from .data import Source
from .heats import KINDS, QUICK, heat_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="keep the kinds whose names contain any of these")
    parser.add_argument("--data", type=datasets.folder, help="the public sets, where one fits")
    parser.add_argument("--quick", action="store_true", help="tiny problems, not worth timing")
    parser.add_argument("--seed", type=int, default=0, help="of the generated data")
    options = parser.parse_args()
    source = Source(options.data, QUICK if options.quick else 1, options.seed)
    clock = Stopwatch(1, 0.0) if options.quick else Stopwatch()
    names = [name.lower() for name in options.names] or [""]
    kinds = [kind for kind in KINDS.values() if any(n in kind.name.lower() for n in names)]
    if not kinds:
        parser.error(f"no kind is named {' or '.join(options.names)}")
    modules = {module_of(peer) for kind in kinds for peer in kind.peers}
    missing = {module for module in modules if not importlib.util.find_spec(module)}

    print(f"Milliseconds to (F - F*)/|F*| <= {ACCURACY:g}; {machine()}.")
    print('A ratio above 1 favours adprox_xp. "> t" marks a run that was abandoned.')
    for module in sorted(missing):
        print(f"Skipped {module}, which is not installed.")
    header("Kind", "Ours", "Fastest specialist", "Its time", "Ratio")
    started, heats = time.perf_counter(), []
    for kind in kinds:
        if peers := [peer for peer in kind.peers if module_of(peer) not in missing]:
            heats.append(heat := heat_of(kind.name, peers, source, clock))
            winner, timing = heat.fastest()
            row([kind.name, milliseconds(heat.ours), winner, milliseconds(timing), heat.ratio])
    summarize("Their time over ours", [heat.ratio for heat in heats])
    print(f"\nTook {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
