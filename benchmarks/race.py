"""The default method against plain AdProxGD, Lasso solvers, proximal libraries and L-BFGS-B.

python -m benchmarks.race [--data DIR] [--quick] [--out DIR] [--only RACE ...] [names ...]
"""

from __future__ import annotations

import argparse
import functools
import importlib
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import adprox_xp as ax
from adprox_xp import problems

from . import datasets, formulas, general, peers, smooth
from .apart import timed_apart
from .common import header, machine, peak_bytes, row
from .standings import Heat, Ratio, draw, milliseconds, summarize
from .stopwatch import ACCURACY, Error, Solve, Stopwatch, Timing, relative_error

RACES = ("calls", "specialists", "general", "lbfgsb")
PEERS = {
    "specialists": "scikit-learn, skglm, celer and adelie",
    "general": "copt, pyproximal and jaxopt",
    "lbfgsb": "SciPy's L-BFGS-B",
}
MOST_CALLS = 20_000
RESIDUAL_CUT = 1e-7
PATIENCE = {"specialists": 20, "general": 8, "lbfgsb": 20}  # in multiples of our time
BEHIND = 2  # and in multiples of the fastest peer's so far
FLOOR, CEILING = 0.1, 10.0  # seconds
OUR_LIMIT = 30.0


def objective_of(instance: problems.Instance) -> Callable[[Any], float]:
    """F after a projection, so that nobody gains by leaving the set."""
    return lambda x: float(instance.f(instance.g.prox(np.reshape(x, instance.x0.shape), 1.0)))


def solver_of(instance: problems.Instance) -> Solve:
    f, x0, g = instance.f, instance.x0, instance.g
    return lambda tol: ax.minimize(f, x0, g, tol=tol, max_iter=MOST_CALLS).x


@functools.cache
def minimum(instance: problems.Instance) -> float:
    if instance.name.startswith("Factorization"):
        return 0.0
    return objective_of(instance)(solver_of(instance)(1e-11))


def gradient_calls(instance: problems.Instance, method: str, goal: str) -> tuple[int, bool]:
    """The gradients that the method takes to the goal, and whether it got there."""
    best, errors = minimum(instance), []
    if goal == "objective":
        errors.append(float(instance.f(instance.x0)) - best)
    cut = ACCURACY if goal == "objective" else RESIDUAL_CUT

    def done(state: ax.State) -> bool:
        errors.append(float(instance.f(state.x)) - best if goal == "objective" else state.residual)
        return bool(errors[-1] <= cut * errors[0])

    f, x0, g = instance.f, instance.x0, instance.g
    result = ax.minimize(f, x0, g, method=method, tol=0, max_iter=MOST_CALLS, callback=done)
    reached = errors[-1] <= cut * errors[0] and result.njev <= MOST_CALLS
    return min(result.njev, MOST_CALLS), reached


def installed(libraries: dict[str, Any]) -> list[Any]:
    found = []
    for module, solvers in libraries.items():
        try:
            importlib.import_module(module)
        except ImportError as error:
            print(f"\nSkipped {module}: {error}. The bench extra installs it.")
        else:
            found.append(solvers)
    return found


class Race:
    """Each of `RACES` is a method, which prints a table and returns its timed cases."""

    def __init__(self, data: Path | None, quick: bool, names: list[str]) -> None:
        self.data, self.quick, self.names = data, quick, [name.lower() for name in names]
        self.clock = Stopwatch(1, 0.0) if quick else Stopwatch()
        self.measured: dict[str, tuple[Timing, Error, Solve]] = {}
        self.minima: dict[str, float] = {}

    def chosen(self, cases: Iterable[Any]) -> list[Any]:
        return [c for c in cases if any(name in c.name.lower() for name in self.names or [""])]

    @functools.cached_property
    def tasks(self) -> list[peers.Task]:
        shrink, fractions = (50, (0.1,)) if self.quick else (1, peers.FRACTIONS)
        sets = datasets.public(self.data) if self.data else datasets.generated(shrink)
        return self.chosen(task for data in sets for task in peers.tasks(data, fractions))

    @functools.cached_property
    def instances(self) -> list[problems.Instance]:
        if not self.quick:
            return self.chosen(problems.paper_instances())
        return self.chosen([
            problems.information_matrix(3, 0.1, 1, 10),
            problems.matrix_completion(10, 2),
            problems.shortest_curve(4, 10),
            problems.nonnegative_factorization(6, 1),
            problems.max_entropy_dual(3, 12),
        ])  # fmt: skip

    def ours(self, task: peers.Task) -> tuple[Timing, Error, Solve]:
        """Our time in the better layout, the measure of error, and the solver in that layout."""
        if task.name not in self.measured:
            reference = ax.minimize(*task.ours(), tol=1e-9)  # which also compiles
            if reference.gap is None or reference.gap > ACCURACY / 10 * reference.fun:
                raise SystemExit(f"No certified minimum for {task.name}: gap {reference.gap}.")
            x = reference.x
            self.minima[task.name] = task.objective(x)
            error = relative_error(task.objective, self.minima[task.name], 0 * x)

            def solve(X: Any, tol: float) -> Any:
                return ax.minimize(*task.ours(X), tol=tol).x

            by_columns, by_rows = (functools.partial(solve, X) for X in (task.columns, task.rows))
            best = self.clock.by_tolerance(by_columns, error, OUR_LIMIT), error, by_columns
            if best[0].seconds < 0.3:
                other = self.clock.by_tolerance(by_rows, error, best[0].seconds, best[0].tol)
                if other.reached and other.seconds < best[0].seconds:
                    earlier = [(t, e) for t, e in best[0].points if e > ACCURACY]
                    other.points[:-1] = [point for point in earlier if point[0] < other.seconds]
                    best = other, error, by_rows
            self.measured[task.name] = best
        return self.measured[task.name]

    def heat(self, race: str, name: str, ours: Timing, error: Error, solvers: dict) -> Heat:
        measure = self.clock.by_tolerance if race == "specialists" else self.clock.by_iterations
        limit, times = min(max(PATIENCE[race] * ours.seconds, FLOOR), CEILING), {}
        for peer, solver in solvers.items():
            times[peer] = timing = measure(solver, error, limit)
            if timing.reached:
                limit = min(limit, max(BEHIND * timing.seconds, FLOOR / 2))
        return Heat(name, ours, times)

    def calls(self) -> list[Heat]:
        print("\n## Gradient calls against plain AdProxGD")
        goals = {
            "residual": f"To cut the first iterate's residual by {RESIDUAL_CUT:g}",
            "objective": f"To (F - F*)/(F(x0) - F*) <= {ACCURACY:g}",
        }
        for goal, label in goals.items():
            print(f"\n{label}:")
            header("Instance", "AdProxGD", "auto", "Ratio")
            ratios = []
            for instance in self.instances:
                plain, auto = (gradient_calls(instance, m, goal) for m in ("adproxgd", "auto"))
                ratios.append(Ratio(instance.name, plain[0] / auto[0], auto[1], plain[1]))
                counts = (f"{'' if reached else '> '}{n:,}" for n, reached in (plain, auto))
                row([instance.name, *counts, str(ratios[-1])])
            summarize("AdProxGD's calls over ours", ratios)
        return []

    def specialists(self) -> list[Heat]:
        print(f"\n## Against the fastest of {PEERS['specialists']}")
        if not (libraries := installed(peers.SPECIALISTS)):
            return []
        columns = ("scikit-learn", "skglm", "celer", "adelie")
        header("Data, loss, fraction", "Ours", *columns, "Fastest peer", "Ratio", "Memory / A")
        heats, memory = [], []
        for task in self.tasks:
            ours, error, solve = self.ours(task)
            solvers = {name: s for library in libraries for name, s in library(task).items()}
            heats.append(self.heat("specialists", task.name, ours, error, solvers))
            if importlib.util.find_spec("adelie"):
                self.add_adelie(task, heats[-1])
            memory.append((peak_bytes(functools.partial(solve, ours.tol)) / task.nbytes, task.name))
            row([*cells(heats[-1], columns), f"{memory[-1][0]:.2f}"])
        summarize("Their time over ours", [heat.ratio for heat in heats])
        if memory:
            print("Most memory: {:.2f} times A, on {}.".format(*max(memory)))
        return heats

    def add_adelie(self, task: peers.Task, heat: Heat) -> None:
        for variant in ("adelie, path", "adelie"):
            limit = max(BEHIND * heat.fastest()[1].seconds, FLOOR)
            arguments = task._replace(rows=task.columns), self.minima[task.name], variant
            heat.peers[variant] = timed_apart(peers.adelie, arguments, self.clock, limit)

    def general(self) -> list[Heat]:
        print(f"\n## Against the fastest of {PEERS['general']}")
        if not (libraries := installed(general.LIBRARIES)):
            return []
        columns = ("copt", "pyproximal", "jaxopt")
        header("Case", "Ours", *columns, "Fastest peer", "Ratio")
        heats = []
        for case in [*self.tasks, *self.instances]:
            if isinstance(case, peers.Task):
                (ours, error, _), plain = self.ours(case), formulas.of_task(case)
            else:
                error = relative_error(objective_of(case), minimum(case), case.x0)
                ours = self.clock.by_tolerance(solver_of(case), error, OUR_LIMIT)
                plain = formulas.of_instance(case)
            solvers = {name: s for library in libraries for name, s in library(plain).items()}
            heats.append(self.heat("general", case.name, ours, error, solvers))
            row(cells(heats[-1], columns))
        ratios = [heat.ratio for heat in heats]
        summarize("Their time over ours", ratios)
        if self.tasks and self.instances:
            summarize("On the data sets alone", ratios[: len(self.tasks)])
            summarize("On the paper's problems alone", ratios[len(self.tasks) :])
        return heats

    def lbfgsb(self) -> list[Heat]:
        print(f"\n## Against {PEERS['lbfgsb']}")
        header("Problem", "Given as", "Ours", "L-BFGS-B", "Ratio")
        heats = []
        for case in self.chosen(smooth.cases(20 if self.quick else 1)):
            best = case.best
            if best is None:
                best = min(case.objective(case.ours(1e-10)), case.objective(case.lbfgsb()))
            error = relative_error(case.objective, best, case.x0)
            ours = self.clock.by_tolerance(case.ours, error, OUR_LIMIT)
            heats.append(self.heat("lbfgsb", case.name, ours, error, {"L-BFGS-B": case.lbfgsb}))
            times = map(milliseconds, (ours, heats[-1].fastest()[1]))
            row([case.name, "loss" if case.loss else "function", *times, str(heats[-1].ratio)])
        summarize("Its time over ours", [heat.ratio for heat in heats])
        return heats


def cells(heat: Heat, libraries: Iterable[str]) -> list[str]:
    ran = {name.partition(",")[0] for name in heat.peers}
    times = [milliseconds(heat.fastest(name)[1]) if name in ran else "" for name in libraries]
    winner, timing = heat.fastest()
    return [heat.name, milliseconds(heat.ours), *times, winner * timing.reached, str(heat.ratio)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="keep the cases whose names contain any of these")
    parser.add_argument(
        "--data", type=datasets.folder, help="the six public sets; by default, generated data"
    )
    parser.add_argument("--quick", action="store_true", help="tiny problems, not worth timing")
    parser.add_argument("--out", type=Path, help="where to save race.png")
    parser.add_argument("--only", nargs="+", metavar="RACE", help=f"any of: {', '.join(RACES)}")
    options = parser.parse_args()
    only = options.only or list(RACES)
    if only[0] not in RACES:
        parser.error(f"--only takes any of {', '.join(RACES)}; got {only[0]}")
    names = options.names + [word for word in only if word not in RACES]  # --only swallows them
    if options.out is not None:
        try:
            importlib.import_module("matplotlib")
            options.out.mkdir(parents=True, exist_ok=True)
        except (ImportError, OSError) as error:
            parser.error(f"cannot draw in {options.out}: {error}")

    print(f"Milliseconds to (F - F*)/|F*| <= {ACCURACY:g}; {machine()}.")
    print('A ratio above 1 favours adprox_xp. "> t" marks a run that was abandoned.')
    race, results = Race(options.data, options.quick, names), {}
    for name in (name for name in RACES if name in only):
        started = time.perf_counter()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # many runs are cut short on purpose
            if heats := getattr(race, name)():
                results[PEERS[name]] = heats
        print(f"\nTook {time.perf_counter() - started:.0f} s.", flush=True)
    if options.out is not None and results:
        draw(results, options.out / "race.png")
        print(f"\nThe figure is {options.out / 'race.png'}.")


if __name__ == "__main__":
    main()
