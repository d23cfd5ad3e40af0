"""The estimators and searches against scikit-learn's, both at their defaults, on its bundled data.

python -m benchmarks.defaults [--quick]

The defaults differ: ours ask for far more accuracy. Columns are standardized for the classifiers,
without which scikit-learn's stop unconverged.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

from sklearn import datasets, linear_model, preprocessing

from adprox_xp import estimators

from .common import best_time, geometric_mean, header, machine, row

BUDGET = 3.0  # seconds for a case, after which no round is begun


def cases() -> Iterator[tuple[str, str, Any, Any]]:
    for name in ("Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"):
        yield name, "diabetes", *datasets.load_diabetes(return_X_y=True)
    yield "MultiTaskLasso", "linnerud", *datasets.load_linnerud(return_X_y=True)
    for data in ("breast_cancer", "iris", "wine", "digits"):
        X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
        for name in ("LogisticRegression", "LogisticRegressionCV"):
            yield name, data, preprocessing.scale(X), y


def seconds(name: str, X: Any, y: Any, rounds: int) -> list[float]:
    """The best of ours and of theirs. They take turns, so that a busy machine slows both."""
    fits = [lambda m=m: getattr(m, name)().fit(X, y) for m in (estimators, linear_model)]
    best, spent = [math.inf] * 2, time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(rounds):
            best = [min(t, best_time(fit, rounds, 0.1)) for t, fit in zip(best, fits, strict=True)]
            if time.perf_counter() - spent > BUDGET:
                break
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one run of the first three cases")
    quick = parser.parse_args().quick
    print(f"Milliseconds for a fit; {machine()}. A ratio above 1 favours adprox_xp.")
    header("Estimator", "Data", "adprox_xp", "scikit-learn", "Theirs / ours")
    ratios = []
    for name, data, X, y in list(cases())[: 3 if quick else None]:
        ours, theirs = seconds(name, X, y, 1 if quick else 10)
        ratios.append(theirs / ours)
        row([name, data, 1000 * ours, 1000 * theirs, ratios[-1]])
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2f}, and the least {min(ratios):.2f}.")


if __name__ == "__main__":
    main()
