# ruff: noqa: F401
from ._spectral import NuclearBall, Rank, SpectralBox
