"""Checks of a gradient, a prox and an adjoint. Each raises AssertionError, saying what is off."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._backend import arrays, devices
from .._inputs import checks, maps
from .._problem import Problem, define


class _OnHost:
    """A problem's oracles, for flat float64 vectors on the host."""

    def __init__(self, problem: Problem, x: Any) -> None:
        self.problem, self.like, self.x = problem, x, self._fetch(x)

    @staticmethod
    def _fetch(x: Any) -> np.ndarray:
        return np.array(arrays.to_host(x), dtype=float)

    def _put(self, x: np.ndarray) -> Any:
        return arrays.from_host(x, self.like)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return self._fetch(self._put(x))

    def f(self, x: np.ndarray) -> float:
        return arrays.read([self.problem.evaluate(self._put(x), True, False)[0]])[0]

    def grad(self, x: np.ndarray) -> np.ndarray:
        return self._fetch(self.problem.evaluate(self._put(x), False)[1])

    def g(self, x: np.ndarray) -> float:
        return arrays.read([self.problem.penalty(self._put(x))])[0]

    def prox(self, v: np.ndarray, step: float) -> np.ndarray:
        return self._fetch(self.problem.prox(self._put(v), step))


def check_gradient(f: Any, x: Any, *, jac: Any = None, seed: int = 0) -> None:
    """Compare ∇f(x) with central differences of f, along itself and in random directions.

    `f` and `jac` are as in `minimize`. The relative error allowed is about 6e-6 in float64 and
    5e-3 in float32, plus the rounding of f.

    >>> check_gradient(lambda x: x @ x, [1.0, 2.0], jac=lambda x: x)
    Traceback (most recent call last):
    AssertionError: The gradient gives the slope 2.23607, but differences of f give 4.47214.
    """
    on = _OnHost(*define(f, x, None, jac))
    if not on.problem.f_has_value:
        raise TypeError("check_gradient needs the value of f, but f is None; pass f too.")
    with arrays.on_device(on.like), arrays.quiet():
        x, eps, grad = on.x, on.problem.eps, on.grad(on.x)
        if not np.isfinite(grad).all():
            raise AssertionError("The gradient is not finite at x.")
        random = np.random.default_rng(seed).standard_normal((4, len(x)))
        for direction in [grad, *random] if grad.any() else random:
            # No one width suits every f, so trust the one that agrees best with its neighbours.
            widths = (norm(x) or 1.0) * np.geomspace(eps**0.7, 100, 24) / norm(direction)
            slopes, claimed, noise = np.transpose(
                [_slope(on, grad, width * direction) for width in widths]
            )
            jumps = np.abs(np.diff(slopes))
            doubt = np.nan_to_num(jumps[:-1] + jumps[1:] + noise[1:-1], nan=math.inf)
            best = 1 + int(np.argmin(doubt))
            allowed = eps ** (1 / 3) * norm(grad) / math.sqrt(len(x)) + 4 * doubt[best - 1]
            if not abs(slopes[best] - claimed[best]) <= allowed:
                raise AssertionError(
                    f"The gradient gives the slope {claimed[best]:.6g}, but differences of f "
                    f"give {slopes[best]:.6g}."
                )


def _slope(on: _OnHost, grad: np.ndarray, shift: np.ndarray) -> tuple[float, float, float]:
    """By differences, by the gradient, and the rounding error of the first."""
    right, left = on.rounded(on.x + shift), on.rounded(on.x - shift)
    high, low, width = on.f(right), on.f(left), norm(right - left)
    noise = on.problem.eps * (abs(high) + abs(low)) if high != low else 0.0
    if high == low and grad.any():  # perhaps lost in rounding; a wider pair will tell
        noise = max(on.problem.eps * abs(high), abs(grad @ (right - left)))
    return (high - low) / width, grad @ (right - left) / width, noise / width


def check_prox(
    g: Any,
    v: Any,
    *,
    steps: float | Sequence[float] = (0.1, 1.0, 10.0),
    convex: bool | None = None,
    seed: int = 0,
) -> None:
    """Check that x = g.prox(v, step) minimizes g(x) + ‖x − v‖²/(2·step), using g's value.

    For a convex g, (v − x)/step must be a subgradient: g(y) ≥ g(x) + ⟨(v − x)/step, y − x⟩ is
    tried at points y near and far. Otherwise no y may have a lower objective. `convex` defaults
    to `g.convex`, or True.

    >>> from adprox_xp import prox
    >>> check_prox(prox.L1(0.5), [3.0, -0.1, 0.0])
    """
    on = _OnHost(*define(None, v, g, lambda x: x))
    if on.problem.g is None or not on.problem.g_has_value:
        raise TypeError(
            f"check_prox needs the value of g; got {checks.describe(g)}. Pass an object with "
            "both prox(v, step) and __call__(x)."
        )
    if not np.size(steps):
        raise ValueError("steps is empty, so nothing would be checked; give at least one step.")
    convex = getattr(g, "convex", True) if convex is None else convex
    rng, v, tol = np.random.default_rng(seed), on.x, on.problem.eps**0.6
    with arrays.on_device(on.like), arrays.quiet():
        for step in (checks.number("steps", s, strict=True) for s in np.ravel(steps)):
            x = on.prox(v, step)
            at_x, u, size = on.g(x), (v - x) / step, norm(v) + norm(x)
            if not (np.isfinite(x).all() and math.isfinite(at_x)):
                raise AssertionError(f"At step {step:g} the prox is outside g's domain.")
            for y in map(on.rounded, _rivals(on, x, step, rng)):
                at_y, apart = on.g(y), norm(y - x)
                gain = at_x + u @ (y - x) - at_y - (0 if convex else apart**2 / (2 * step))
                slack = tol * (abs(at_x) + abs(at_y) + size * (norm(u) + apart / step))
                if gain > slack:
                    raise AssertionError(
                        f"At step {step:g} the prox fails its optimality condition by {gain:.3g}, "
                        f"against a point at distance {apart:.3g}; rounding allows {slack:.3g}."
                    )


def _rivals(on: _OnHost, x: np.ndarray, step: float, rng: Any) -> Iterator[np.ndarray]:
    v = on.x
    length = (norm(v) + norm(x)) / math.sqrt(len(v)) or 1.0
    yield from (v, 0 * v, on.prox(v, step / 2), on.prox(v, 2 * step))
    for reach in (1.0, 3e-2, 1e-3):
        noise = reach * length * rng.standard_normal(len(v))
        yield from (x + reach * (v - x), x - reach * (v - x), x + reach * x, x - reach * x)
        # Other proxes stay in g's domain, however thin it is.
        for shift in (noise, -noise):
            yield from (x + shift, on.prox(v + shift, step), on.prox(x + shift, reach * step))
    for i in rng.permutation(len(v))[:6]:
        for entry in (0.0, v[i], x[i] + 1e-2 * length, x[i] - 1e-2 * length):
            yield np.where(np.arange(len(v)) == i, entry, x)


def check_adjoint(K: Any, x: Any = None, *, seed: int = 0) -> None:
    """Check ⟨Ku, y⟩ = ⟨u, Kᴴy⟩ for random u like `x`, and random y.

    K is a matrix, a linear operator, or a pair of functions (forward, adjoint), which needs `x`.

    >>> check_adjoint((np.cumsum, lambda y: np.cumsum(y[::-1])[::-1]), np.zeros(5))
    """
    linear = maps.as_map("K", K)
    if x is None and linear._blank() is None:
        raise TypeError("x is None; for a pair of functions, pass an array that K acts on.")
    if x is None:
        x, like = linear._blank(), devices.first_on_cuda(linear)
        x = x if like is None else arrays.uploaded(x, like)
    x = checks.as_floating("x", x, linear._entries)
    with arrays.on_device(x):
        bound = linear._bind(x, check=False)
        if fault := checks.adjoint_fault(bound.apply, bound.adjoint, x, seed=seed):
            raise AssertionError(f"K's {fault}.")
