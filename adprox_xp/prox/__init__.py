"""Penalties and constraints g, each with `prox(v, step)` and a value `g(x)`."""

from ._affine import Affine
from ._balls import KSparse, L1Ball, L2Ball, LInfBall, SecondOrderCone, Sphere
from ._blocks import Blocks, Zero
from ._calculus import AddLinear, AddQuadratic, Scale, Translate
from ._compose import Compose
from ._conjugate import Conjugate
from ._groups import GroupL1, SparseGroup
from ._logarithmic import LogBarrier, NegativeEntropy
from ._nonconvex import L0, MCP, SCAD, LHalf, LogSum
from ._norms import L2, L21, LInf
from ._polyhedra import BoxSum, HalfSpace, Hyperplane, Simplex
from ._quadratic import Quadratic
from ._separable import L1, Box, ElasticNet, Hinge, Huber, NonNegative, NonNegativeL1, SquaredL2
from ._sequential import Isotonic, Slope, TotalVariation1D
from ._spectral import PSD, LogDet, Nuclear, NuclearBall, Orthogonal, Rank, SpectralBox

__all__ = [
    "L0",
    "L1",
    "L2",
    "L21",
    "MCP",
    "PSD",
    "SCAD",
    "AddLinear",
    "AddQuadratic",
    "Affine",
    "Blocks",
    "Box",
    "BoxSum",
    "Compose",
    "Conjugate",
    "ElasticNet",
    "GroupL1",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Isotonic",
    "KSparse",
    "L1Ball",
    "L2Ball",
    "LHalf",
    "LInf",
    "LInfBall",
    "LogBarrier",
    "LogDet",
    "LogSum",
    "NegativeEntropy",
    "NonNegative",
    "NonNegativeL1",
    "Nuclear",
    "NuclearBall",
    "Orthogonal",
    "Quadratic",
    "Rank",
    "Scale",
    "SecondOrderCone",
    "Simplex",
    "Slope",
    "SparseGroup",
    "SpectralBox",
    "Sphere",
    "SquaredL2",
    "TotalVariation1D",
    "Translate",
    "Zero",
]
