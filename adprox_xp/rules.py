"""Step-size rules: scalar arithmetic only, as in the paper.

A rule of your own needs `theta0` and `next_step(step, theta, curvature)`. Write it with this
module's `sqrt`, `minimum`, `maximum` and `divide` and it runs under `jax.jit` too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ._backend.scalars import divide, maximum, minimum, sqrt
from ._inputs import checks

__all__ = [
    "AdGD",
    "AdGD2020",
    "AdProxGD",
    "Armijo",
    "Fixed",
    "Rule",
    "divide",
    "maximum",
    "minimum",
    "sqrt",
]


@runtime_checkable
class Rule(Protocol):
    """What `method=` accepts."""

    @property
    def theta0(self) -> float:
        """The value of `theta` in the first call of `next_step`."""

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        """The next step size, α_k.

        `step` is the last one, α_{k−1}, and `theta` is the ratio α_{k−1}/α_{k−2}. `curvature` is
        L_k: the norm of the last change in the gradient, over that of the last change in x.
        """


@dataclass(frozen=True)
class AdProxGD:
    """The paper's main rule: its Algorithm 3, which is Algorithm 2 when there is no g."""

    theta0 = 1 / 3

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        reach = step * curvature
        growth_bound = sqrt(2 / 3 + theta) * step
        curvature_bound = divide(step, sqrt(maximum(2 * reach * reach - 1, 0.0)))
        return minimum(growth_bound, curvature_bound)


@dataclass(frozen=True)
class AdGD:
    """The paper's Algorithm 1, for any `gamma` in (0, 1). It is proved for smooth problems only."""

    gamma: float = 1 / math.sqrt(2)
    theta0 = 0.0

    def __post_init__(self) -> None:
        _store_fraction(self, "gamma")

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        growth_bound = sqrt(2 * (1 - self.gamma**2) + theta) * step
        return minimum(growth_bound, divide(self.gamma, curvature))


@dataclass(frozen=True)
class AdGD2020:
    """The rule of "Adaptive gradient descent without descent" (2020)."""

    theta0 = math.inf

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        return minimum(sqrt(1 + theta) * step, divide(1.0, 2 * curvature))


@dataclass(frozen=True)
class Armijo:
    """The paper's baseline: the largest grow·shrinkⁱ·α_{k−1} that passes the descent test."""

    grow: float = 1.2
    shrink: float = 0.5
    theta0 = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "grow", checks.number("grow", self.grow, 1.0))
        _store_fraction(self, "shrink")

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        """The first step to try."""
        return self.grow * step


@dataclass(frozen=True)
class Fixed:
    """The same step every time. It converges if step < 2/L."""

    step: float
    theta0 = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", checks.number("step", self.step, strict=True))

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        return self.step


def _store_fraction(rule: object, name: str) -> None:
    value = checks.number(name, getattr(rule, name), strict=True)
    if value >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value:g}.")
    object.__setattr__(rule, name, value)
