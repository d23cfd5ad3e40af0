"""SciPy's `fun` and `jac`, with finite differences where there is no gradient."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import arrays
from .._inputs import checks

DIFFERENCES = ("2-point", "3-point", "cs")


class Objective:
    """`fun` and its gradient: counted, given copies of x, and not asked twice in a row."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function; got {checks.describe(fun)}.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            checks.choice("jac, if not a function, True or None,", jac, DIFFERENCES)
        self.fun, self.jac, self.args, self.lower, self.upper = fun, jac, args, lower, upper
        self.by_differences = not (jac is True or callable(jac))
        self.nfev = self.njev = 0
        self.eps = float(np.finfo(lower.dtype).eps)  # of x or of fun's values, if that is coarser
        self._x: Any = None
        self._value: float | None = None
        self._gradient: Any = None

    def value(self, x: np.ndarray) -> float:
        self._move_to(x)
        if self._value is None:
            self._value = self._call(x)
        return self._value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._move_to(x)
        if self.jac is True:
            self.value(x)
        elif self._gradient is None:
            self._keep(self._differences(x) if self.by_differences else self._ask(self.jac, x))
        return self._gradient

    def noise_at(self, x: np.ndarray) -> float:
        """The rounding error of differences at x; 0 if that would take another value of `fun`."""
        if self._value is None or not np.array_equal(x, self._x):
            return 0.0
        return self.eps * abs(self._value) * float(np.linalg.norm(1 / self._spacing(x)))

    def _spacing(self, x: np.ndarray) -> np.ndarray:
        return self.eps ** (1 / 3) * np.maximum(np.abs(x), 1)

    def _move_to(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self._x, self._value, self._gradient = x.copy(), None, None

    def _ask(self, function: Any, x: np.ndarray) -> Any:
        return function(x.copy(), *self.args)

    def _keep(self, gradient: Any) -> None:
        self.njev += 1
        self._gradient = np.array(
            arrays.to_host(checks.as_array("jac's result", gradient)), ndmin=1
        )

    def _call(self, x: np.ndarray) -> float:
        self.nfev += 1
        value = self._ask(self.fun, x)
        if self.jac is True:
            if not isinstance(value, (tuple, list)) or len(value) != 2:
                raise TypeError(
                    "with jac=True, fun must return (value, gradient); got "
                    f"{checks.describe(value)}."
                )
            self._keep(value[1])
            value = value[0]
        if isinstance(value, float):
            return float(value)
        checks.one_real_number("fun", value)
        value = arrays.to_host(value)
        if value.dtype.kind == "f":
            self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
        return float(value.item())

    def _differences(self, x: np.ndarray) -> np.ndarray:
        """The slope of a parabola through x and two more points, on one side if a bound is near."""
        if np.iscomplexobj(x):
            raise TypeError("x0 is complex, and finite differences need a real one; pass jac.")
        centre = self.value(x)
        h = self._spacing(x)
        below, above = x - self.lower, self.upper - x
        central = np.minimum(below, above) >= h
        side = np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        offsets = np.where(central, [-h, h], [side, 2 * side])
        points = np.clip(x + offsets, self.lower, self.upper).astype(x.dtype)

        slopes, probe = np.zeros(x.size), x.copy()
        for i, (near, far) in enumerate(points.T):
            a, b = float(near) - float(x[i]), float(far) - float(x[i])
            if a and b and a != b:
                terms = [(near, b / a / (b - a)), (far, -a / b / (b - a))]
            else:  # the bounds leave room for one more number, or for none
                terms = [(far, 1 / b)] if b else []
            for point, weight in terms:
                probe[i] = point
                slopes[i] += weight * (self._call(probe) - centre)
            probe[i] = x[i]
        return slopes
