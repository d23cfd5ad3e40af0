"""Checkers for your own f, g and K, and random convex problems whose solution is known."""

from ._checkers import check_adjoint, check_gradient, check_prox
from ._planted import KINDS, PENALTIES, Planted, planted_problem
from ._strategies import convex_problems

__all__ = [
    "KINDS",
    "PENALTIES",
    "Planted",
    "check_adjoint",
    "check_gradient",
    "check_prox",
    "convex_problems",
    "planted_problem",
]
