"""f and g in any accepted form, as counted oracles on flat vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._backend import arrays
from ._backend.arrays import Array, Scalar
from ._backend.vectors import Shrink, vectors_for
from ._space import Space
from ._term import is_native
from .losses._base import Loss
from .prox._base import Penalty


@dataclass
class Counts:
    nfev: int = 0
    njev: int = 0
    nprox: int = 0


class Smooth:
    """f. `evaluate(x, value, grad)` gives at least what is asked for, and None for the rest."""

    def __init__(self, f: Any, jac: Any, space: Space, x: Array) -> None:
        self.space = space
        self.loss: Any = None
        self.has_value = callable(f)
        self._value: Any = f
        self._grad: Any = None
        self._both: Any = None
        if f is not None and not (callable(f) or hasattr(f, "grad")):
            raise TypeError(f"f must be a loss or a function; got {_checks.describe(f)}.")
        if callable(jac):
            self._grad = jac
        elif jac is not None and not isinstance(jac, bool):
            raise TypeError(f"jac must be a function, True or None; got {_checks.describe(jac)}.")
        elif is_native(f, Loss, "__call__", "grad", "value_and_grad"):
            self.loss = f._bound(space.unpack(x))
        elif hasattr(f, "grad") or hasattr(f, "value_and_grad"):
            self._grad = getattr(f, "grad", None)
            # A subclass that changed one method has not changed the others to match.
            own = not isinstance(f, Loss) or type(f).value_and_grad is not Loss.value_and_grad
            self._both = getattr(f, "value_and_grad", None) if own else None
            self._value = f if callable(f) else None
            self.has_value = callable(f) or self._both is not None
        elif f is None:
            raise TypeError("f and jac are both None; pass a loss as f, or a gradient as jac.")
        elif jac is True:
            self._value, self._both = None, f
        else:
            raise TypeError(
                "f is a plain function and jac is None; pass the gradient as jac=, or jac=True "
                "if f returns (value, gradient)."
            )

    def evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        space = self.space
        x = x if space.is_flat else space.unpack(x)
        if self.loss is not None:
            total, gradient = self.loss._evaluate(x, value, grad)
            return total, space.pack(gradient) if grad else None
        if not value and self._grad is not None:
            return None, space.accept("the gradient (jac)", [self._grad(x)])
        missing = (value and self._value is None) or (grad and self._grad is None)
        if self._both is not None and (missing or (value and grad)):
            pair = self._both(x)
            if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                raise TypeError(
                    f"with jac=True, f must return (value, gradient); got {_checks.describe(pair)}."
                )
            total, box = pair[0], [pair[1]]
            del pair
            return as_scalar("f", total, x), space.accept("the gradient (jac)", box)
        total = as_scalar("f", self._value(x), x) if value else None
        return total, space.accept("the gradient (jac)", [self._grad(x)]) if grad else None


class Proximal:
    """g."""

    def __init__(self, g: Any, space: Space, x: Array) -> None:
        self.space = space
        self.penalty: Any = None
        self._value: Any = g if hasattr(g, "prox") and callable(g) else None
        self._prox = getattr(g, "prox", g)
        if isinstance(g, type) or not callable(self._prox):
            raise TypeError(
                f"g must be an object with a prox(v, step) method, such as prox.L1(0.1), or a "
                f"function (v, step); got {_checks.describe(g)}."
            )
        if is_native(g, Penalty, "prox", "__call__"):
            self.penalty = g._bound(space.unpack(x))
        self.has_value = self._value is not None

    def prox(self, v: Array, step: Scalar) -> Array:
        space = self.space
        if self.penalty is not None:
            if space.is_flat:
                return self.penalty._prox(v, step)
            return space.pack(self.penalty._prox(space.unpack(v), step))
        # The copy lets a user's prox work in place: the residual still needs v.
        return space.accept("the prox of g", [self._prox(space.unpack(arrays.copy(v)), step)])

    def value(self, x: Array) -> Any:
        x = self.space.unpack(x)
        if self.penalty is not None:
            return self.penalty._value(x)
        return as_scalar("g", self._value(x), x)

    def as_shrink(self) -> Shrink | None:
        shrink = None if self.penalty is None else self.penalty._as_shrink()
        if shrink is None:
            return None
        xp, shape = self.space.xp, self.space.shape
        return Shrink(
            *(arrays.flat(xp.broadcast_to(p, shape)) if arrays.is_array(p) else p for p in shrink)
        )


def as_scalar(name: str, value: Any, x: Array) -> Any:
    """A user's function value, left on its device so that it can share a host read."""
    if isinstance(value, float):
        return value
    array = arrays.detach(_checks.as_array(f"the value of {name}", value))
    if arrays.size(array) != 1 or arrays.is_complex(array):
        raise ValueError(
            f"{name} must return one real number; got {_checks.describe(array)} and dtype "
            f"{array.dtype}. Sum it, or pass jac=True if f returns (value, gradient)."
        )
    xp = arrays.namespace(array)
    array = xp.reshape(array, ())
    if arrays.is_host(array) or arrays.library(array) != arrays.library(x):
        return float(array)
    return xp.astype(array, arrays.real_dtype(x), copy=False)


class Problem:
    """Minimize f + g over flat vectors like x. Counts every call."""

    def __init__(self, f: Smooth, g: Proximal | None, x: Array, counts: Counts) -> None:
        self.f, self.g, self.counts = f, g, counts
        self.space, self.xp = f.space, f.space.xp
        self.has_objective = f.has_value and (g is None or g.has_value)
        self.wants_value = False  # f at every point
        self.wants_objective = False  # and g too
        self.vectors = vectors_for(x)
        self._shrink = g.as_shrink() if g is not None and self.vectors.fused else None
        self.traced = arrays.is_traced(x)
        precision = self.xp.finfo(x.dtype)
        self.eps = float(precision.eps)
        self.huge = float(precision.max) / 1e4  # the longest step; 1/huge is the shortest
        # Outside this range a sum of squares may overflow, or lose small terms.
        self.safe_range = (10 * math.sqrt(precision.smallest_normal) / self.eps, self.huge**0.4)

    def evaluate(self, x: Array, value: bool, grad: bool = True) -> tuple[Any, Any]:
        total, gradient = self.f.evaluate(x, value, grad)
        self.counts.nfev += total is not None
        self.counts.njev += gradient is not None
        return total, gradient

    def prox(self, v: Array, step: Scalar) -> Array:
        if self.g is None:
            return v
        self.counts.nprox += 1
        return self.g.prox(v, step)

    def forward_backward(self, x: Array, grad: Array, step: Scalar) -> tuple[Array, Array | None]:
        """prox_{step·g}(v) for v = x − step·grad, and v unless a kernel fused it away."""
        if self._shrink is not None:
            self.counts.nprox += 1
            return self.vectors.forward_backward(x, grad, step, self._shrink), None
        v = self.vectors.forward(x, grad, step)
        return self.prox(v, step), v

    def penalty(self, x: Array) -> Any:
        return 0.0 if self.g is None else self.g.value(x)

    def into_domain(self, x: Array) -> Array:
        """x, projected onto g's domain if it is outside, or may be."""
        if self.g is None:
            return x
        if self.g.has_value and not self.traced and arrays.read([self.g.value(x)])[0] < math.inf:
            return x
        # As the step vanishes, the prox becomes that projection.
        return self.prox(x, self.huge**-0.75)


def define(f: Any, x0: Any, g: Any, jac: Any) -> tuple[Problem, Array]:
    """Validate the user's arguments; the problem, and x0 as an array that may be the user's."""
    start = _checks.as_floating("x0", x0, f._data() if isinstance(f, Loss) else None)
    start = arrays.detach(start)
    if arrays.size(start) == 0:
        raise ValueError(f"x0 is empty (shape {tuple(start.shape)}); give it at least one entry.")
    _checks.finite("x0", start)
    with arrays.on_device(start):
        space = Space(start)
        x = space.pack(start)
        proximal = None if g is None else Proximal(g, space, x)
        return Problem(Smooth(f, jac, space, x), proximal, x, Counts()), x
