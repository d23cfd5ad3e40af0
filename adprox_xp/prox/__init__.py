"""Penalties and constraints g, each with `prox(v, step)` and a value `g(x)`."""

from ._affine import Affine
from ._separable import L1, Box, ElasticNet, NonNegative
from ._spectral import NuclearBall, Rank, SpectralBox

__all__ = ["L1", "Affine", "Box", "ElasticNet", "NonNegative", "NuclearBall", "Rank", "SpectralBox"]
