"""Algorithms that walk along the last axis an entry at a time, and so run on the host."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import arrays
from ..arrays import Array, Scalar
from ..optional import cpu_kernels, require

# Entries from which a hundred calls in plain Python cost more than loading Numba.
KERNEL_SIZE = 1000
SAVING = 4e-6  # seconds for each entry


def isotonic(v: Array, increasing: bool) -> Array:
    """The nearest monotone sequence."""
    return _on_host(partial(_isotonic, increasing=increasing), v)


def total_variation(v: Array, cut: Scalar) -> Array:
    """argmin over x of cut·Σ|xᵢ₊₁ − xᵢ| + ½‖x − v‖², with one cut or one for each line."""
    return _on_host(_total_variation, v, cut)


def _on_host(function: Callable[..., np.ndarray], v: Array, *scalars: Scalar) -> Array:
    """`function` of v's lines in double precision, with one transfer each way.

    A line that is not finite comes back as NaN.
    """

    def run(values: Any, *numbers: Any) -> np.ndarray:
        values = arrays.to_host(values)
        rows = np.ascontiguousarray(values, dtype=float).reshape(-1, values.shape[-1])
        finite = np.all(np.isfinite(rows), axis=1, keepdims=True)
        each = (np.full(values.shape[:-1], arrays.to_host(n), float).ravel() for n in numbers)
        with arrays.quiet():
            x = function(rows if finite.all() else np.where(finite, rows, 0), *each)
        x[~finite[:, 0]] = np.nan
        return x.reshape(values.shape).astype(values.dtype, copy=False)

    if any(map(arrays.is_traced, (v, *scalars))):
        jax = sys.modules["jax"]
        result = jax.ShapeDtypeStruct(v.shape, v.dtype)
        return jax.pure_callback(
            run, result, *map(arrays.stopped, (v, *scalars)), vmap_method="sequential"
        )
    return arrays.from_host(run(v, *scalars), v)


def _isotonic(rows: np.ndarray, increasing: bool) -> np.ndarray:
    fit = require("scipy.optimize", "sparse", "The prox of Isotonic or Slope").isotonic_regression
    x = rows.copy()
    # Pooling equal entries would round them, so lines that are in order are left out.
    wrong = rows[:, 1:] < rows[:, :-1] if increasing else rows[:, 1:] > rows[:, :-1]
    for index in np.flatnonzero(wrong.any(axis=1)):
        x[index] = fit(rows[index], increasing=increasing).x
    return x


def _total_variation(rows: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    x = rows.copy()
    if (cuts > 0).any():
        kernels = cpu_kernels("sequences", SAVING * rows.size) if rows.size >= KERNEL_SIZE else None
        n = rows.shape[1]
        run = kernels.denoise if kernels else denoise
        run(x, cuts, np.empty((2 * n + 1, 3)), np.empty(n))
    return x


def denoise(rows: np.ndarray, cuts: np.ndarray, knots: np.ndarray, ceilings: np.ndarray) -> None:
    """Total-variation denoising of each row in place, by dynamic programming in linear time.

    The least cost of the first k entries, as a function of the last of them, has the increasing
    piecewise linear derivative dₖ(x) = x − vₖ + clip(dₖ₋₁(x), −cut, cut). Its knots lie in a
    double-ended queue, each with its position and the jumps in slope and intercept there.
    Clipping drops knots at both ends and adds two, so an entry costs a constant on average.
    Going back, xₖ is xₖ₊₁ clipped to the interval on which |dₖ| ≤ cut.
    """
    n = rows.shape[1]
    for i in range(len(rows)):
        x, cut = rows[i], cuts[i]
        if not cut > 0:
            continue
        # From some cut on the answer is the mean, and a larger one would only swamp the data.
        mean = x[0] + (x - x[0]).sum() / n
        running = enough = 0.0
        for k in range(n - 1):
            running += x[k] - mean
            enough = max(enough, abs(running))
        if cut >= enough:
            x[:] = mean
            continue

        head, tail = n, n - 1
        for k in range(n):
            tails = cut if k else 0.0
            target = -cut if k < n - 1 else 0.0
            slope, intercept = 1.0, -x[k] - tails
            while head <= tail and slope * knots[head, 0] + intercept < target:
                slope += knots[head, 1]
                intercept += knots[head, 2]
                head += 1
            top_slope, top_intercept = 1.0, -x[k] + tails
            while head <= tail and top_slope * knots[tail, 0] + top_intercept > cut:
                top_slope -= knots[tail, 1]
                top_intercept -= knots[tail, 2]
                tail -= 1
            x[k] = (target - intercept) / slope  # the floor, until the way back
            ceilings[k] = (cut - top_intercept) / top_slope
            head, tail = head - 1, tail + 1
            knots[head, 0], knots[head, 1], knots[head, 2] = x[k], slope, intercept + cut
            knots[tail, 0], knots[tail, 1] = ceilings[k], -top_slope
            knots[tail, 2] = cut - top_intercept
        for k in range(n - 2, -1, -1):
            x[k] = min(max(x[k + 1], x[k]), ceilings[k])
