"""What a loss, a penalty and an operator of your own must offer, and what they may.

Nothing needs to inherit from these. Annotate with them, and a type checker will tell you what is
missing. x is an array, or a tuple, list or dict of arrays, as your `x0` is.

>>> class Distance:
...     def grad(self, x):
...         return x - 1
>>> isinstance(Distance(), Loss), isinstance(Distance(), HasValue)
(True, False)
"""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

__all__ = [
    "HasCurvatures",
    "HasDualityGap",
    "HasHessian",
    "HasSubsets",
    "HasValue",
    "HasValueAndGrad",
    "Loss",
    "Operator",
    "Penalty",
    "Rescalable",
    "Restrictable",
]

# What each must offer.


@runtime_checkable
class Loss(Protocol):
    """A smooth term f."""

    def grad(self, x: Any, /) -> Any:
        """∇f(x), in the form of x. It may return the same buffer each time."""


@runtime_checkable
class Penalty(Protocol):
    """A term g or h. If it is not convex, give it the attribute `convex = False`."""

    def prox(self, v: Any, step: float, /) -> Any:
        """The x that minimizes g(x) + ‖x − v‖²/(2·step). It may overwrite v."""


@runtime_checkable
class Operator(Protocol):
    """A linear map A or K, as SciPy has them. A pair (forward, adjoint) of functions also does."""

    @property
    def shape(self) -> tuple[int, ...]:
        """As a matrix."""

    def matvec(self, x: Any, /) -> Any:
        """A·x, for a vector."""

    def rmatvec(self, y: Any, /) -> Any:
        """Aᴴ·y."""


# What a loss or a penalty may offer.


@runtime_checkable
class HasValue(Protocol):
    """With values of f and g, a result has `fun`, and `auto` judges its steps by them."""

    def __call__(self, x: Any, /) -> Any:
        """One real number, which is ∞ outside the domain."""


@runtime_checkable
class Restrictable(Protocol):
    """If both f and g are, and have values, `auto` uses working sets."""

    def restrict(self, index: Any, /) -> Any:
        """The term as a function of `x[index]`, with the other rows 0.

        `index` is a sorted integer array on x's device. For g, this declares a sum over the rows
        of x that is least at 0.
        """


@runtime_checkable
class HasSubsets(Protocol):
    """In a batch, the term is then no longer called for the problems that have finished."""

    def subset(self, index: Any, /) -> Any:
        """The term for those problems alone. `index` is a sorted integer array on x's device."""


# What a loss may offer.


@runtime_checkable
class HasValueAndGrad(Protocol):
    """For a loss whose value and gradient share their work."""

    def value_and_grad(self, x: Any, /) -> tuple[Any, Any]:
        """f(x) and ∇f(x)."""


@runtime_checkable
class HasCurvatures(Protocol):
    """Saves `auto` the gradients with which it would measure the scale of each row of x."""

    def curvatures(self, x: Any, /) -> Any:
        """About the Hessian's diagonal: one number for each row of x."""


@runtime_checkable
class HasHessian(Protocol):
    """For early Newton steps. With the attribute `is_quadratic = True`, it is a Gram matrix."""

    def hessian(self, x: Any, /) -> Any:
        """∇²f(x), as a dense matrix."""


@runtime_checkable
class HasDualityGap(Protocol):
    """Then the gap decides when `auto` has converged."""

    def duality_gap(self, x: Any, /) -> Any:
        """An upper bound on F(x) − F*, for the g that this loss is solved with."""


# What a penalty may offer.


@runtime_checkable
class Rescalable(Protocol):
    """Lets a working set give each row of x its own scale."""

    def rescale(self, scale: Any, /) -> Any:
        """The penalty y ↦ g(scale·y), for positive scales that broadcast to x."""
