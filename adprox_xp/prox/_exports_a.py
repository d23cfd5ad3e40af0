# ruff: noqa: F401
from ._separable import L1, Box, ElasticNet, NonNegative
