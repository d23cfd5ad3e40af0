"""Nonconvex penalties on each entry's modulus. The prox is a global minimizer at every step."""

from __future__ import annotations

import math
from typing import Any

from .._backend.arrays import Array, Scalar, clamp
from .._inputs import checks
from ._base import Penalty
from ._bends import Bend, diagonal
from ._moduli import epsilon, lifted, resized, scaled, tiny
from ._nearby import At, near_stationary


class _OfModuli(Penalty):
    convex = False
    _takes_complex = _is_entrywise = True
    _parameters: tuple[str, ...] = ("strength",)

    def __init__(self, strength: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)

    def _prepare(self, x: Array) -> None:
        for name in self._parameters:
            self._fit(name, x)
            setattr(self, name, lifted(getattr(self, name), x))

    def _shrunk(self, size: Array, step: Scalar) -> Array:
        """The prox of the moduli."""
        raise NotImplementedError

    def _prox(self, v: Array, step: Scalar) -> Array:
        size = self.xp.abs(v)
        return resized(v, size, self._shrunk(size, step))

    def _bend(self, v: Array, step: Scalar) -> Bend:
        """Its convex part. Off 0 these penalties are concave, which counts as flat."""
        return diagonal((self._prox(v, step) == 0) & (self.strength > 0), v)


def _excess(size: Array, cut: Any) -> Array:
    return clamp(size - cut, 0.0, math.inf)


class L0(_OfModuli):
    """g(x) = Σ strengthᵢ·[xᵢ ≠ 0]. A tie goes to 0.

    >>> L0(0.5).prox([0.7, 1.2])
    array([0. , 1.2])
    """

    def _prox(self, v: Array, step: Scalar) -> Array:
        xp = self.xp
        keep = xp.abs(v) > xp.sqrt(2 * step * self.strength)
        x = xp.astype(keep, v.dtype)
        x *= v
        x += 0.0
        return x

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, self.xp.astype(x != 0, self.strength.dtype))


class MCP(_OfModuli):
    """g(x) = Σ strength·aᵢ − aᵢ²/(2·gamma), with aᵢ = min{|xᵢ|, gamma·strength}.

    The minimax concave penalty. From a step of `gamma` on, its prox is a hard threshold.

    >>> MCP(1, 2).prox([0.5, 1.5, -3])
    array([ 0.,  1., -3.])
    """

    _parameters = ("strength", "gamma")

    def __init__(self, strength: Any = 1.0, gamma: Any = 3.0) -> None:
        super().__init__(strength)
        self.gamma = checks.parameter("gamma", gamma, 0.0, strict=True)

    def _shrunk(self, size: Array, step: Scalar) -> Array:
        xp, gamma = self.xp, self.gamma
        x = _excess(size, self.strength * clamp(xp.sqrt(step * gamma), None, step))
        # A slope of 1/eps² is a jump: it passes `size` within one unit in the last place.
        x *= gamma / xp.maximum(gamma - step, gamma * epsilon(size) ** 2)
        return xp.minimum(x, size)

    def _ramp(self) -> tuple[Any, Array]:
        """Where the slope begins to fall from `strength` to 0, and how fast."""
        return 0.0, 1 / self.gamma

    def _value(self, x: Array) -> Array:
        size = self.xp.minimum(self.xp.abs(x), self.gamma * self.strength)
        return self._weighted_sum(self.strength - size / (2 * self.gamma), size)


class SCAD(_OfModuli):
    """g(x) = Σ strength·aᵢ − [aᵢ − strength]₊²/(2·gamma − 2), aᵢ = min{|xᵢ|, gamma·strength}.

    The smoothly clipped absolute deviation. From a step of `gamma` − 1 on, its prox jumps.

    >>> SCAD(1, 3).prox([0.5, 1.5, 2.5, -4])
    array([ 0. ,  0.5,  2. , -4. ])
    """

    _parameters = ("strength", "gamma")

    def __init__(self, strength: Any = 1.0, gamma: Any = 3.7) -> None:
        super().__init__(strength)
        self.gamma = checks.parameter("gamma", gamma, 1.0, strict=True)

    def _shrunk(self, size: Array, step: Scalar) -> Array:
        xp, gamma = self.xp, self.gamma
        # The prox leaves the soft threshold at the knee: up a ramp, or by a jump to the identity
        # from the threshold's sloping part, or by a jump from 0.
        early = clamp((gamma + 1 + step) / 2, None, 1 + step)
        knee = xp.where(gamma + 1 >= step, early, xp.sqrt(step * (gamma + 1)))
        x = _excess(size, self.strength * knee)
        x *= 1 / clamp((gamma - 1 - step) / step, epsilon(size) ** 2, None)
        x += _excess(size, step * self.strength)
        return xp.minimum(x, size)

    def _ramp(self) -> tuple[Any, Array]:
        """As `MCP`'s."""
        return self.strength, 1 / (self.gamma - 1)

    def _value(self, x: Array) -> Array:
        xp = self.xp
        size = xp.minimum(xp.abs(x), self.gamma * self.strength)
        bend = self._over.total(_excess(size, self.strength) ** 2 / (2 * self.gamma - 2))
        return self._weighted_sum(self.strength, size) - bend


class LogSum(_OfModuli):
    """g(x) = Σ strengthᵢ·log(1 + |xᵢ|/scaleᵢ).

    >>> LogSum(1, 0.1).prox([2, 3]).round(5)
    array([0.     , 2.63427])
    """

    _parameters = ("strength", "scale")

    def __init__(self, strength: Any = 1.0, scale: Any = 1.0) -> None:
        super().__init__(strength)
        self.scale = checks.parameter("scale", scale, 0.0, strict=True)

    def _logs(self, size: Array) -> Array:
        return self.xp.log1p(clamp(size / self.scale, 0.0, 1 / tiny(size)))

    def _shrunk(self, size: Array, step: Scalar) -> Array:
        # The larger stationary point, then its comparison with 0. No length is ever squared.
        xp, root = self.xp, self.xp.sqrt(step * self.strength)
        middle = size + self.scale
        middle *= 0.5
        ratio = root / middle
        pull = root * ratio
        ratio *= ratio
        x = _excess(size, pull / (1 + xp.sqrt(clamp(1 - ratio, 0.0, 1.0))))
        gain = x * -0.5
        gain += size
        gain /= middle
        gain *= x
        pull *= self._logs(x)
        x *= xp.astype(pull <= gain, x.dtype)
        return x

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        def slopes(size: Array) -> tuple[Array, Array]:
            slope = self.strength / (self.scale + size)
            return slope, -slope / (self.scale + size)

        return near_stationary(self, v, step, at, slopes)

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, self._logs(self.xp.abs(x)))


class LHalf(_OfModuli):
    """g(x) = Σ strengthᵢ·√|xᵢ|.

    >>> LHalf(1).prox([1.4, -4.25]).round(12)
    array([ 0., -4.])
    """

    def _prox(self, v: Array, step: Scalar) -> Array:
        # √|x| is the largest root of a cubic, which has a trigonometric form.
        xp, size = self.xp, self.xp.abs(v)
        cut = 1.5 * (step * self.strength) ** (2 / 3)
        ratio = clamp(cut / clamp(size, tiny(size), math.inf), 0.0, 1.0)
        angle = xp.asin(ratio * xp.sqrt(0.5 * ratio))
        angle *= 2 / 3
        angle += math.pi / 3
        share = xp.cos(angle)
        share += 1
        share *= xp.astype(size > cut, size.dtype)
        share /= 1.5
        return scaled(v, share)

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        def slopes(size: Array) -> tuple[Array, Array]:
            slope = 0.5 * self.strength * size**-0.5
            return slope, -0.5 * slope / size

        return near_stationary(self, v, step, at, slopes)

    def _value(self, x: Array) -> Array:
        xp, is_zero = self.xp, x == 0  # where the root has no finite slope
        roots = xp.sqrt(xp.abs(xp.where(is_zero, xp.ones_like(x), x)))
        return self._weighted_sum(self.strength, xp.where(is_zero, 0.0, roots))
