"""Exposure and the Tweedie, Cox and Kullback-Leibler losses, beside libraries that have them."""

from __future__ import annotations

import argparse
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import adprox_xp as ax
from adprox_xp import losses, prox

from .common import header, machine, row
from .stopwatch import Solve, Stopwatch, relative_error

PATIENCE = 20  # times our time, after which a peer is given up


class Race(NamedTuple):
    make: Callable[[], Any]  # the loss, whose checks are timed too
    g: Any
    x0: np.ndarray
    peers: dict[str, tuple[str, Solve]]  # each with the module that it needs


def columns(rows: int, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Correlated and of uneven scale; and a signal that a tenth of them make."""
    A = rng.standard_normal((rows, size))
    A[:, 1:] += 0.7 * A[:, :-1]
    signal = A[:, ::10] @ rng.standard_normal(len(range(0, size, 10)))
    return np.asfortranarray(A * np.geomspace(0.3, 3, size)), signal / signal.std()


def claims(rows: int, size: int, rng: np.random.Generator, power: float, is_l1: bool) -> Race:
    """Counts with an exposure if the power is 1, and otherwise amounts."""
    A, signal = columns(rows, size, rng)
    offset = np.log(rng.uniform(0.1, 2, rows)) if power == 1 else None
    y = rng.poisson(np.exp(0.7 * signal - 1 + (0 if offset is None else offset))).astype(float)
    y = y if power == 1 else rng.gamma(2 * y + 1e-300)
    alpha = 0.02 * abs(A.T @ (y / y.mean() - 1)).max() / rows * y.mean() ** (2 - power)

    def glum(tol: float) -> np.ndarray:
        from glum import GeneralizedLinearRegressor, TweedieDistribution

        options = {"family": TweedieDistribution(power), "link": "log", "l1_ratio": float(is_l1)}
        model = GeneralizedLinearRegressor(alpha=alpha, gradient_tol=tol, **options)
        model.fit(A, y, offset=offset)
        return np.append(model.coef_, model.intercept_)

    def sklearn(solver: str) -> Solve:
        def solve(tol: float) -> np.ndarray:
            from sklearn.linear_model import TweedieRegressor

            options = {"link": "log", "solver": solver, "tol": tol, "max_iter": 10_000}
            model = TweedieRegressor(power=power, alpha=alpha, **options).fit(A, y)
            return np.append(model.coef_, model.intercept_)

        return solve

    def make() -> Any:
        if power == 1:
            return losses.Poisson(A, y, intercept=True, offset=offset)
        return losses.Tweedie(A, y, power, intercept=True)

    peers = {"glum": ("glum", glum)}
    for solver in () if is_l1 else ("lbfgs", "newton-cholesky"):
        peers[f"scikit-learn, {solver}"] = ("sklearn", sklearn(solver))
    return Race(
        make, (prox.L1 if is_l1 else prox.SquaredL2)(alpha * rows), np.zeros(size + 1), peers
    )


def survival(rows: int, size: int, rng: np.random.Generator, ties: str) -> Race:
    A, signal = columns(rows, size, rng)
    lives, followed = rng.exponential(np.exp(-signal)), rng.exponential(2, rows)
    time, event = np.ceil(100 * np.minimum(lives, followed)), 1.0 * (lives <= followed)
    strength = 0.05 * abs(losses.Cox(A, time, event, ties).grad(np.zeros(size))).max()

    def skglm(tol: float) -> np.ndarray:
        from skglm import CoxEstimator

        model = CoxEstimator(strength / rows, l1_ratio=1.0, method=ties, tol=tol, max_iter=500)
        return model.fit(A, np.column_stack([time, event])).coef_

    peers = {"skglm": ("skglm", skglm)}
    return Race(lambda: losses.Cox(A, time, event, ties), prox.L1(strength), np.zeros(size), peers)


def photons(rows: int, size: int, rng: np.random.Generator) -> Race:
    """Lines of a spectrum, blurred, over a background."""
    A = np.exp(-((np.linspace(0, size, rows)[:, None] - np.arange(size)) ** 2) / 8)
    y = rng.poisson(A @ (rng.exponential(50, size) * (rng.random(size) < 0.1)) + 0.5).astype(float)

    def cvxpy(tol: float) -> np.ndarray:
        import cvxpy as cp

        x = cp.Variable(size, nonneg=True)
        problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(y, (A * (A > 1e-15)) @ x + 0.5))))
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol)
        return x.value.clip(0)

    def make() -> Any:
        return losses.KullbackLeibler(A, y, offset=0.5)

    return Race(make, prox.NonNegative(), np.zeros(size), {"CVXPY": ("cvxpy", cvxpy)})


RACES = {
    "Poisson with exposure, L1": (claims, 50_000, 100, 1, True),
    "Tweedie, L1": (claims, 50_000, 100, 1.5, True),
    "Tweedie, ridge": (claims, 50_000, 100, 1.5, False),
    "Cox, L1, Efron": (survival, 10_000, 100, "efron"),
    "Cox, L1, Breslow": (survival, 500, 2_000, "breslow"),
    "Kullback-Leibler, nonnegative": (photons, 2_000, 400),
}


def timed(name: str, race: Race) -> None:
    f, g = race.make(), race.g

    def objective(x: np.ndarray) -> float:
        return float(f(x) + g(x[: len(x) - f.intercept]))

    def ours(tol: float) -> np.ndarray:
        return ax.minimize(race.make(), race.x0, g, tol=tol).x

    # A peer that went below this would stop the benchmark.
    error = relative_error(objective, objective(ours(1e-12)), race.x0)
    seconds = Stopwatch().by_tolerance(ours, error, 60, tol=1e-4).seconds
    times = {}
    for peer, (module, solve) in race.peers.items():
        if importlib.util.find_spec(module):
            solve(1e-1)  # compiling is not timed
            times[peer] = Stopwatch().by_tolerance(solve, error, PATIENCE * seconds, tol=1e-1)
    shown = (
        f"{peer} {'' if t.reached else '> '}{1e3 * t.seconds:.0f}" for peer, t in times.items()
    )
    least = min((time.seconds for time in times.values()), default=math.nan)
    row([name, 1e3 * seconds, "; ".join(shown), least / seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to see that it runs")
    shrink = 20 if parser.parse_args().quick else 1
    print(machine())
    header("Problem", "Ours, ms", "Peers, ms", "Ratio")
    warnings.simplefilter("ignore")
    for name, (make, rows, size, *options) in RACES.items():
        rows, size = rows // shrink, size // shrink
        timed(f"{name}, {rows:,} x {size:,}", make(rows, size, np.random.default_rng(0), *options))


if __name__ == "__main__":
    main()
