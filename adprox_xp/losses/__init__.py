"""Smooth functions f, each with `f(x)`, `grad(x)` and `value_and_grad(x)`. Sums, not means."""

from ._models import LeastSquares, Logistic

__all__ = ["LeastSquares", "Logistic"]
