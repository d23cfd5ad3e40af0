"""Each entry of `prox` against its equivalent in pyproximal.

    python -m benchmarks.catalogue [--quick] [name ...]

Both are called through their public `prox`, on a million float64 entries or a 1,000 x 1,000
matrix, after a first call that may compile or factor. Calls alternate, and the best time counts.

The last column shows that both compute the same thing. pyproximal's total variation stops after
ten iterations, and its Huber is not the exact prox, so those two differ.
"""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from adprox_xp import prox

from .common import best_time, geometric_mean, header, machine, row

STEP = 0.5
# A name, the input, and how to build our operator and theirs.
Case = tuple[str, np.ndarray, Callable[[], Any], Callable[[], Any]]


def cases(side: int) -> Iterator[Case]:
    # PyLops imports every array library that it finds, and fails on a CuPy with no GPU.
    for switch in ("CUPY_PYLOPS", "JAX_PYLOPS"):
        os.environ.setdefault(switch, "0")
    import pylops
    import pyproximal as pp

    rng, n = np.random.default_rng(0), side * side
    v, a = rng.standard_normal((2, n))
    X, short = v.reshape(side, side), v[:side]
    A = a.reshape(side, side)
    Q, wide = A @ A.T / side, A[: side // 2]
    turn = np.linalg.qr(A)[0]
    b, root = float(a @ v) - side, math.sqrt(side)
    groups = np.arange(n) % side

    yield "L1", v, lambda: prox.L1(1), lambda: pp.L1(1.0)
    yield "L1, complex", v + 1j * a, lambda: prox.L1(1), lambda: pp.L1(1.0)
    yield "SquaredL2", v, lambda: prox.SquaredL2(2), lambda: pp.L2(sigma=2.0)
    yield "Huber", v, lambda: prox.Huber(1, 1), lambda: pp.Huber(1.0)
    yield "Box", v, lambda: prox.Box(-1, 1), lambda: pp.Box(-1.0, 1.0)
    yield "NonNegative", v, prox.NonNegative, lambda: pp.Box(0.0)
    yield "LInfBall", v, lambda: prox.LInfBall(1), lambda: pp.Box(-1.0, 1.0)
    # pyproximal cuts at step·sigma, where the prox cuts at the root of twice that.
    yield "L0", v, lambda: prox.L0(1), lambda: pp.L0(2.0)
    yield "SCAD", v, lambda: prox.SCAD(1, 3.7), lambda: pp.SCAD(1.0, 3.7)
    yield "LogSum", v, lambda: prox.LogSum(1 / math.log(2), 1), lambda: pp.Log(1.0, 1.0)
    yield "L2", v, lambda: prox.L2(side), lambda: pp.Euclidean(float(side))
    yield "L21", X, lambda: prox.L21(root, 0), lambda: pp.L21(side, root)
    yield "GroupL1", v, lambda: prox.GroupL1(root, groups), lambda: pp.L21(side, root)
    yield (
        "SparseGroup",
        X,
        lambda: prox.SparseGroup(0.5, 0.5, groups.reshape(side, side)),
        lambda: pp.L21_plus_L1(1.0, 0.5),
    )
    yield "Simplex", v, prox.Simplex, lambda: pp.Simplex(n, 1.0)
    yield "Simplex, wide", v, lambda: prox.Simplex(n), lambda: pp.Simplex(n, float(n))
    yield (
        "Simplex, rows",
        X,
        lambda: prox.Simplex(axis=1),
        lambda: pp.Simplex(n, 1.0, dims=(side, side), axis=1),
    )
    yield "L1Ball", v, lambda: prox.L1Ball(side), lambda: pp.L1Ball(n, float(side))
    yield "L2Ball", v, prox.L2Ball, lambda: pp.EuclideanBall(0.0, 1.0)
    yield "HalfSpace", v, lambda: prox.HalfSpace(a, b), lambda: pp.HalfSpace(a, b)
    yield (
        "Hyperplane",
        v,
        lambda: prox.Hyperplane(a, b),
        lambda: pp.AffineSet(pylops.MatrixMult(a[None]), np.array([b]), 1),
    )
    yield (
        "BoxSum",
        v,
        lambda: prox.BoxSum(0, 1, n / 4),
        lambda: Projection(pp.projection.HyperPlaneBoxProj(np.ones(n), n / 4, 0.0, 1.0)),
    )
    yield "KSparse", v, lambda: prox.KSparse(side), lambda: pp.L0Ball(side)
    yield (
        "Affine",
        short,
        lambda: prox.Affine(wide, wide[:, 0]),
        lambda: pp.AffineSet(pylops.MatrixMult(wide), wide[:, 0], 100),
    )
    yield (
        "Quadratic",
        short,
        lambda: prox.Quadratic(Q, A[0]),
        lambda: pp.Quadratic(pylops.MatrixMult(Q), A[0]),
    )
    yield "TotalVariation1D", v, prox.TotalVariation1D, lambda: pp.TV((n,), 1.0)
    for name, strength in (("Nuclear", 2 * root), ("Nuclear, weak", 0.1)):
        yield name, X, partial(prox.Nuclear, strength), partial(pp.Nuclear, X.shape, strength)
    yield "NuclearBall", X, lambda: prox.NuclearBall(side), lambda: pp.NuclearBall(X.shape, side)
    yield "Scale", v, lambda: 2 * prox.L1(1), lambda: pp.L1(1.0).postcomposition(2.0)
    yield "Translate", v, lambda: prox.Translate(prox.L1(1), a), lambda: pp.L1(1.0, g=a)
    yield "AddLinear", v, lambda: prox.AddLinear(prox.L1(1), a), lambda: pp.L1(1.0) + a
    yield "Conjugate", v, lambda: prox.Conjugate(prox.L1(1)), lambda: pp.L1(1.0).H
    yield (
        "Compose",
        short,
        lambda: prox.Compose(prox.L1(1), turn),
        lambda: pp.Orthogonal(pp.L1(1.0), pylops.MatrixMult(turn)),
    )
    sizes = [n // 2, n - n // 2]
    yield (
        "Blocks",
        v,
        lambda: prox.Blocks([prox.L1(1), prox.Box(-1, 1)], sizes),
        lambda: pp.VStack([pp.L1(1.0), pp.Box(-1.0, 1.0)], nn=sizes),
    )


class Projection:
    """A projection that pyproximal has only as a function."""

    def __init__(self, project: Callable[[np.ndarray], np.ndarray]) -> None:
        self.prox = lambda v, step: project(v)


def compare(case: Case, rounds: int) -> tuple[float, float, float]:
    """Our time, theirs, and the largest difference between the answers."""
    name, v, ours, theirs = case
    given = v if name == "SparseGroup" else v.ravel()
    calls = partial(ours().prox, v, STEP), partial(theirs().prox, given, STEP)
    difference = float(np.max(np.abs(calls[0]().ravel() - calls[1]().ravel())))
    times: list[list[float]] = []
    while len(times) < rounds and (len(times) < 2 or np.sum(times) < 2):
        times.append([best_time(call, 3, 0.1) for call in calls])
    best = np.min(times, axis=0)
    return float(best[0]), float(best[1]), difference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="900 entries, to see that it runs")
    parser.add_argument("names", nargs="*", help="the entries to time; by default, all")
    options = parser.parse_args()
    side, rounds = (30, 1) if options.quick else (1000, 10)
    print(f"{side * side:,} entries; {machine()}")
    header("Entry", "adprox_xp, ms", "pyproximal, ms", "Times faster", "Largest difference")
    ratios = {}
    for case in cases(side):
        if not options.names or case[0].partition(",")[0] in options.names:
            ours, theirs, difference = compare(case, rounds)
            ratios[case[0]] = theirs / ours
            row([case[0], 1e3 * ours, 1e3 * theirs, theirs / ours, f"{difference:.0e}"])
    if not ratios:
        parser.error(f"no entry is named {' or '.join(options.names)}")
    slower = ", ".join(name for name, ratio in ratios.items() if ratio < 1) or "none"
    print(f"\nGeometric mean: {geometric_mean(ratios.values()):.2f} times faster.")
    print(f"Slower: {slower}.")


if __name__ == "__main__":
    main()
