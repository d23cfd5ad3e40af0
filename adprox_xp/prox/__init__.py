"""Penalties and constraints g, each with `prox(v, step)` and a value `g(x)`."""

# ruff: noqa: F403
from ._affine import Affine  # noqa: F401
from ._blocks import Blocks, Zero  # noqa: F401
from ._exports_a import *
from ._exports_b import *
