"""A 100-point Lasso path and a five-fold search, against scikit-learn, celer and adelie.

python -m benchmarks.paths [--data DIR] [--quick] [names ...]

Each solver gets the loosest tolerance at which every point of the path is accurate, and keeps it
for the search. The path ends at 1e-3 of its top, or at 1e-2 with more features than samples. Each
peer runs in a process of its own, which is ended once it is far behind.
"""

from __future__ import annotations

import argparse
import importlib.util
import math
import multiprocessing
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import KFold

from adprox_xp import estimators

from . import datasets
from .common import best_time, header, machine, row
from .peers import by_adelie
from .standings import Heat, milliseconds, summarize
from .stopwatch import ACCURACY, Timing

OURS = "adprox_xp"
PEERS = {"scikit-learn": "sklearn", "celer": "celer", "adelie": "adelie"}
FOLDS = 5
FIRST_TOL = 1e-3
PATIENCE, LEAST_WAIT, MOST_LAG = 3, 2.0, 10.0  # a multiple of our time; seconds; seconds


class Task(NamedTuple):
    X: Any
    y: np.ndarray
    alphas: np.ndarray
    search: bool = False

    def objectives(self, coefs: np.ndarray) -> np.ndarray:
        squares = np.mean((self.X @ coefs - self.y[:, None]) ** 2, axis=0)
        return squares / 2 + self.alphas * np.abs(coefs).sum(axis=0)


def solve(solver: str, task: Task, tol: float) -> Any:
    X, y, alphas, search = task
    if solver in ("celer", "adelie"):
        return _by_paths(_celer if solver == "celer" else _adelie, task, tol)
    library = estimators if solver == OURS else linear_model
    options = {"alphas": alphas, "tol": tol, "max_iter": 10**6}
    if search:
        return library.LassoCV(cv=FOLDS, fit_intercept=False, **options).fit(X, y).coef_
    return library.lasso_path(X, y, **options)[1]


def _celer(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from celer import celer_path

    return celer_path(X, y, "lasso", alphas=alphas, tol=tol, max_iter=100, prune=True)[1]


def _adelie(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    return by_adelie(X, "gaussian", y, alphas)(tol).T


def _by_paths(solver: Any, task: Task, tol: float) -> Any:
    """The LassoCV of celer 0.7.4 fails under scikit-learn 1.9, so the folds are spelled out."""

    def path(X: Any, y: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        return solver(X if sparse.issparse(X) else np.asfortranarray(X), y, alphas, tol)

    X, y, alphas, search = task
    if not search:
        return path(X, y, alphas)
    errors = sum(
        np.mean((X[test] @ path(X[train], y[train], alphas) - y[test, None]) ** 2, axis=0)
        for train, test in KFold(FOLDS).split(X)
    )
    return path(X, y, alphas[[np.argmin(errors)]])


def timed(solver: str, task: Task, tol: float, repeats: int) -> tuple[float, Any]:
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = best_time(lambda: results.append(solve(solver, task, tol)), repeats, budget=0.5)
    return seconds, results[0]


class Runner:
    """Times a solver; a peer, in a process that can be ended."""

    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.pools: dict[str, Any] = {}  # one each: importing adelie pins a process to one core

    def run(self, solver: str, task: Task, tol: float, limit: float) -> tuple[float, Any]:
        """The seconds and the coefficients; or `limit` and None."""
        if solver == OURS:
            return timed(solver, task, tol, self.repeats)
        if solver not in self.pools:
            self.pools[solver] = multiprocessing.get_context("spawn").Pool(1)
            warm_up = Task(np.eye(5, order="F"), np.arange(5.0), np.array([0.1]))
            self.pools[solver].apply(timed, (solver, warm_up, FIRST_TOL, 1))
        running = self.pools[solver].apply_async(timed, (solver, task, tol, self.repeats))
        try:  # the extra second covers the transfer and the repeats
            return running.get(limit + 1)
        except multiprocessing.TimeoutError:
            self.close(solver)
            return limit, None

    def close(self, *solvers: str) -> None:
        for solver in solvers or list(self.pools):
            pool = self.pools.pop(solver)
            pool.terminate()
            pool.join()

    def path(self, solver: str, task: Task, best: np.ndarray, limit: float) -> Timing:
        """Tighten the tolerance by decades until it suffices, then try half a decade back."""

        def attempt(tol: float) -> Timing:
            seconds, coefs = self.run(solver, task, tol, limit)
            error = math.inf if coefs is None else np.max(task.objectives(coefs) / best) - 1
            return Timing(seconds, error <= ACCURACY, tol=tol)

        timing = attempt(FIRST_TOL)
        while not timing.reached and timing.seconds < limit and timing.tol > 1e-13:
            timing = attempt(timing.tol / 10)
        if timing.reached and timing.seconds < LEAST_WAIT:
            looser = attempt(timing.tol * 10**0.5)
            timing = looser if looser.reached and looser.seconds < timing.seconds else timing
        return timing

    def search(self, solver: str, task: Task, path: Timing, limit: float) -> Timing:
        seconds, coefs = self.run(solver, task._replace(search=True), path.tol, limit)
        return Timing(seconds, coefs is not None and path.reached)


def heat(name: str, peers: list[str], measure: Any) -> Heat:
    ours, theirs = measure(OURS, math.inf), {}
    limit = max(LEAST_WAIT, min(PATIENCE * ours.seconds, ours.seconds + MOST_LAG))
    for peer in peers:
        theirs[peer] = measure(peer, limit)
        if theirs[peer].reached:  # only the fastest counts
            limit = min(limit, max(LEAST_WAIT, theirs[peer].seconds))
    result = Heat(name, ours, theirs)
    row([name, *map(milliseconds, [ours, *theirs.values()]), result.ratio])
    return result


def race(data: datasets.Data, points: int, peers: list[str], runner: Runner) -> tuple[Heat, Heat]:
    X = data.X.tocsc() if sparse.issparse(data.X) else np.asfortranarray(data.X)
    eps = 1e-2 if X.shape[1] > X.shape[0] else 1e-3
    alphas, coefs, _ = estimators.lasso_path(X, data.y, alphas=points, eps=eps, tol=ACCURACY / 100)
    task = Task(X, data.y, alphas)
    best = task.objectives(coefs)
    path = heat(f"{data.name}, path", peers, lambda s, limit: runner.path(s, task, best, limit))
    found = {OURS: path.ours, **path.peers}
    return path, heat(
        f"{data.name}, search", peers, lambda s, limit: runner.search(s, task, found[s], limit)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="keep the data whose names contain any of these")
    parser.add_argument(
        "--data", type=datasets.folder, help="the six public sets; by default, generated data"
    )
    parser.add_argument("--quick", action="store_true", help="tiny problems, not worth timing")
    options = parser.parse_args()
    sets = datasets.generated(40 if options.quick else 1)
    if options.data is not None:
        sets = datasets.public(options.data)

    print(f"Milliseconds to (F - F*)/F* <= {ACCURACY:g} at every point; {machine()}.")
    print('A ratio above 1 favours adprox_xp. "> t" marks a run that was abandoned.')
    peers = [peer for peer, module in PEERS.items() if importlib.util.find_spec(module)]
    for peer in PEERS.keys() - peers:
        print(f"Skipped {peer}, which is not installed.")
    header("Case", OURS, *peers, "Fastest peer / ours")
    started, runner = time.perf_counter(), Runner(1 if options.quick else 3)
    try:
        heats = [
            race(data, 5 if options.quick else 100, peers, runner)
            for data in sets
            if not options.names or any(name in data.name for name in options.names)
        ]
    finally:
        runner.close()
    if not heats:
        parser.error(f"no data is named {' or '.join(options.names)}")
    for title, results in zip(("Path", "Search"), zip(*heats, strict=True), strict=True):
        summarize(f"{title}, fastest peer / ours", [result.ratio for result in results])
    print(f"\nTook {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
