"""Minimize f(x) + g(x) with no step size to tune, on any Array API array."""

from . import losses, prox, rules
from ._api import iterate, minimize
from ._result import ConvergenceWarning, Result, State, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "State",
    "Status",
    "iterate",
    "losses",
    "minimize",
    "prox",
    "rules",
]
