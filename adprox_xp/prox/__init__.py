"""Penalties and constraints g, each with `prox(v, step)` and a value `g(x)`."""

from ._separable import L1, Box, ElasticNet, NonNegative

__all__ = ["L1", "Box", "ElasticNet", "NonNegative"]
