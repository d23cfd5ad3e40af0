"""The derivative of a solution, by the implicit function theorem. Start at `equations.py`."""

from .results import with_derivatives

__all__ = ["with_derivatives"]
