# ruff: noqa: F401
from ._balls import KSparse, L1Ball, L2Ball, LInfBall, SecondOrderCone, Sphere
from ._polyhedra import BoxSum, HalfSpace, Hyperplane, Simplex
from ._quadratic import Quadratic
from ._sequential import Isotonic, Slope, TotalVariation1D
from ._spectral import PSD, LogDet, Nuclear, NuclearBall, Orthogonal, Rank, SpectralBox
