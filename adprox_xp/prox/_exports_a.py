# ruff: noqa: F401
from ._calculus import AddLinear, AddQuadratic, Scale, Translate, add
from ._compose import Compose
from ._conjugate import Conjugate
from ._groups import GroupL1, SparseGroup
from ._logarithmic import LogBarrier, NegativeEntropy
from ._nonconvex import L0, MCP, SCAD, LHalf, LogSum
from ._norms import L2, L21, LInf
from ._separable import L1, Box, ElasticNet, Hinge, Huber, NonNegative, NonNegativeL1, SquaredL2
