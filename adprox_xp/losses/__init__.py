"""Smooth functions f, each with `f(x)`, `grad(x)` and `value_and_grad(x)`. Sums, not means.

In the formulas of the models, wᵢ is the weight of row i, and z is A·x plus `offset`. With
`intercept=True`, the last row of x is no coefficient, and is added to z too.
"""

from . import _blockwise, _sum  # noqa: F401 (they fill in `Algebra`)
from ._amounts import KullbackLeibler, Tweedie
from ._classification import Logistic, Multinomial, SquaredHinge
from ._function import Function
from ._matrix import GaussianLikelihood, MaskedLeastSquares, Quadratic
from ._regression import Gamma, Huber, LeastSquares, LogSumExp, Poisson
from ._regularizers import MoreauEnvelope, Ridge
from ._survival import Cox

__all__ = [
    "Cox",
    "Function",
    "Gamma",
    "GaussianLikelihood",
    "Huber",
    "KullbackLeibler",
    "LeastSquares",
    "LogSumExp",
    "Logistic",
    "MaskedLeastSquares",
    "MoreauEnvelope",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "Ridge",
    "SquaredHinge",
    "Tweedie",
]
