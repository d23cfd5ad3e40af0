"""The paper's statements. Each function yields (the k that it covers, left side, right side)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from ._trace import Trace
from ._uncertain import Uncertain

Sides = Iterator[tuple[np.ndarray, Any, Any]]

# The rules that a statement covers.
ANY, ADPROXGD, ADGD, GUARDED = "any", "adproxgd", "adgd", "auto"
CURVATURE_ERROR = 8  # the relative error of a formula in L_k, in units of `Trace.unit`


class Statement(NamedTuple):
    sides: Callable[[Trace], Sides]
    covers: str
    needs: tuple[str, ...]


STATEMENTS: list[Statement] = []


def statement(covers: str, *needs: str) -> Callable[[Callable[[Trace], Sides]], Statement]:
    def register(sides: Callable[[Trace], Sides]) -> Statement:
        STATEMENTS.append(Statement(sides, covers, needs))
        return STATEMENTS[-1]

    return register


def _iterates(t: Trace) -> np.ndarray:
    return np.arange(1, len(t.alpha) + 1)


def _rounded(t: Trace, value: Any) -> Uncertain:
    """A formula in L_k, which the solver summed in the working precision."""
    return Uncertain(value, CURVATURE_ERROR * t.unit * np.abs(value))


# What the paper assumes.


@statement(ANY, "f")
def gradient_of_convex_f(t: Trace) -> Sides:
    k = _iterates(t)
    yield k, t.f_excess[k], 0.0


@statement(ANY, "g")
def prox_of_convex_g(t: Trace) -> Sides:
    k = _iterates(t)
    yield k, t.g_excess[k], 0.0


@statement(ANY, "f", "g", "x_star")
def x_star_is_optimal(t: Trace) -> Sides:
    yield np.zeros(len(t.F_after_star.value), int), t.F_star, t.F_after_star
    k = _iterates(t)
    yield k, t.F_star, t.F[k]


@statement(ANY, "L")
def lipschitz_constant(t: Trace) -> Sides:
    k = _iterates(t)
    yield k, t.change[k], t.lipschitz * t.move[k]


# For any steps.


@statement(ANY)
def monotone_gradient(t: Trace) -> Sides:
    # With ∇f(xᵏ⁻¹) + ∇̃g(xᵏ) = (xᵏ⁻¹ − xᵏ)/α_{k−1}, the lemma's two sides differ by this.
    k = _iterates(t)
    yield k, 0.0, t.alignment[k] / t.alpha[k - 1]


@statement(ANY)
def subgradient_norm(t: Trace) -> Sides:
    k = t.k
    yield k, t.move[k + 1] / t.alpha[k], t.G[k]


# Algorithm 1.


@statement(ADGD)
def adgd_step_bounds(t: Trace) -> Sides:
    alpha, theta, k = t.alpha, t.theta, t.k
    yield k, _rounded(t, alpha[k] * t.Lk[k]), t.gamma
    k = k[np.isfinite(theta[k - 1])]
    yield k, Uncertain(theta[k]) ** 2, 2 * (1 - t.gamma**2) + theta[k - 1]


@statement(ADGD, "f", "smooth")
def adgd_energy(t: Trace) -> Sides:
    alpha, theta, Delta, k, c = t.alpha, t.theta, t.Delta, t.k, 1 / (1 - t.gamma**2)
    yield (
        k,
        t.distance[k + 1] ** 2
        + (c - 1) * t.move[k + 1] ** 2
        + alpha[k] * (2 + c * theta[k]) * Delta[k],
        t.distance[k] ** 2 + (c - 1) * t.move[k] ** 2 + c * alpha[k] * theta[k] * Delta[k - 1],
    )


# Algorithms 2 and 3.


@statement(ADPROXGD)
def growth_bound(t: Trace) -> Sides:
    yield t.k, Uncertain(t.theta[t.k]) ** 2, 2 / 3 + t.theta[t.k - 1]


@statement(ADPROXGD)
def curvature_bound(t: Trace) -> Sides:
    k = t.k
    yield k, _rounded(t, (t.alpha[k] * t.Lk[k]) ** 2), (1 + t.theta[k] ** 2) / 2


@statement(ADPROXGD, "f", "g")
def decrease(t: Trace) -> Sides:
    alpha, G, k = t.alpha, t.G, t.k
    yield (
        k,
        (alpha[k] * G[k]) ** 2,
        (alpha[k - 1] * G[k - 1]) ** 2 / 2 + 1.5 * alpha[k] * t.theta[k] * (t.F[k - 1] - t.F[k]),
    )


@statement(ADPROXGD, "f", "g")
def energy(t: Trace) -> Sides:
    alpha, theta, G, Delta, k = t.alpha, t.theta, t.G, t.Delta, t.k
    yield (
        k,
        t.distance[k + 1] ** 2 + (alpha[k] * G[k]) ** 2 + alpha[k] * (2 + 3 * theta[k]) * Delta[k],
        t.distance[k] ** 2
        + (alpha[k - 1] * G[k - 1]) ** 2
        + 3 * alpha[k] * theta[k] * Delta[k - 1],
    )


@statement(ADPROXGD, "f", "smooth")
def smooth_energy(t: Trace) -> Sides:
    alpha, theta, Delta, k = t.alpha, t.theta, t.Delta, t.k
    yield (
        k,
        t.distance[k + 1] ** 2 + t.move[k + 1] ** 2 + alpha[k] * (2 + 3 * theta[k]) * Delta[k],
        t.distance[k] ** 2 + t.move[k] ** 2 + 3 * alpha[k] * theta[k] * Delta[k - 1],
    )


def _telescoped(t: Trace, k: np.ndarray) -> Uncertain:
    """R², allowing for every Δ_i < 0 that the telescoped sum drops if x* is not exact."""
    deficit = np.maximum.accumulate(np.maximum(t.Delta.error - t.Delta.value, 0.0))
    return t.R2 + Uncertain(0.0, 3 * np.cumsum(t.alpha)[k] * deficit[k])


@statement(ADPROXGD, "f", "g")
def bounded(t: Trace) -> Sides:
    k = np.arange(len(t.alpha))
    yield k + 1, t.distance[k + 1] ** 2, _telescoped(t, k)


@statement(ADPROXGD, "f", "g")
def rate(t: Trace) -> Sides:
    k = t.k
    yield k, t.Delta[k].running_minimum(), _telescoped(t, k) / (2 * np.cumsum(t.alpha[k]))


@statement(ADPROXGD, "f", "g", "L", "first step", "no retry")
def rate_in_lipschitz(t: Trace) -> Sides:
    k = t.k
    yield k, t.Delta[k].running_minimum(), t.L[k] * _telescoped(t, k) / (sqrt(2) * k)


@statement(ADPROXGD, "no retry")
def curvature_step(t: Trace) -> Sides:
    alpha, Lk, k = t.alpha, t.Lk, t.k
    k = k[(2 * (alpha[k - 1] * Lk[k]) ** 2 - 1) * (2 / 3 + t.theta[k - 1]) >= 1]
    yield k, _rounded(t, 1 / (sqrt(2) * Lk[k])), alpha[k]
    yield k, _rounded(t, 2 / Lk[k]), alpha[k - 1] + alpha[k]


@statement(ADPROXGD, "L", "no retry")
def step_floor(t: Trace) -> Sides:
    k = t.k
    yield k, _rounded(t, np.minimum(t.alpha[:1], 1 / (sqrt(3) * t.L[k]))), t.alpha[k]


@statement(ADPROXGD, "L", "first step", "no retry")
def step_floor_after_search(t: Trace) -> Sides:
    yield t.k, _rounded(t, 1 / (sqrt(3) * t.L[t.k])), t.alpha[t.k]


@statement(ADPROXGD, "L", "first step", "no retry")
def step_sum(t: Trace) -> Sides:
    k = t.k
    yield k, _rounded(t, k / (sqrt(2) * t.L[k])), np.cumsum(t.alpha[k])


@statement(ADPROXGD)
def ratio_ceiling(t: Trace) -> Sides:
    yield t.k, t.theta[t.k], (1 + sqrt(11 / 3)) / 2


@statement(ADPROXGD, "no retry")
def sharp_drop(t: Trace) -> Sides:
    drops = t.k[t.theta[t.k] < 1 / 3]
    for back, floor in ((1, sqrt(5)), (2, 1.5), (3, 1.0)):
        k = drops[drops >= back]
        yield k, floor, _rounded(t, t.alpha[k - back] * t.Lk[k])


def _from_breakpoint(t: Trace, m: np.ndarray, L: np.ndarray) -> np.ndarray:
    """Under 1 exactly where α_m is a breakpoint: θ_m < 1/3 and α_m < 1/L."""
    return np.where(m >= 1, np.maximum(3 * t.theta[m], t.alpha[m] * L), np.inf)


@statement(ADPROXGD, "L", "first step", "no retry")
def small_step_follows_breakpoint(t: Trace) -> Sides:
    k = t.k[sqrt(2) * t.alpha[t.k] * t.L[t.k] < 1 - CURVATURE_ERROR * t.unit]
    one_back = _from_breakpoint(t, k - 1, t.L[k])
    two_back = np.maximum(_from_breakpoint(t, k - 2, t.L[k]), t.alpha[k - 1] / t.alpha[k])
    yield k, np.minimum(one_back, two_back), 1.0


@statement(ADPROXGD, "L", "no retry")
def five_steps_round_breakpoint(t: Trace) -> Sides:
    m = t.k[1:-2]
    m = m[_from_breakpoint(t, m, t.L[m]) < 1]
    yield m, _rounded(t, 5 / t.L[m]), sum(t.alpha[m + j] for j in range(-2, 3))
