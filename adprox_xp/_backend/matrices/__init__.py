"""One interface to the matrices that users bring, dense or sparse."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .. import arrays
from ..fusion import fuses
from .base import Costs, Matrix
from .cuda_sparse import FORMATS, CudaSparse
from .dense import Dense
from .sparse import Sparse, TorchSparse
from .stack import Stack

__all__ = [
    "Costs",
    "CudaSparse",
    "Dense",
    "Sparse",
    "Stack",
    "TorchSparse",
    "as_matrix",
    "is_sparse",
]


def _kind(A: Any) -> type[Matrix]:
    if type(A) is np.ndarray:
        return Dense
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    if any(module is not None and module.issparse(A) for module in modules):
        return CudaSparse if A.format in FORMATS and fuses(A.data) else Sparse
    return TorchSparse if arrays.library(A) == "torch" and "sparse" in str(A.layout) else Dense


def is_sparse(A: object) -> bool:
    return _kind(A) is not Dense


def as_matrix(A: Any) -> Matrix:
    return _kind(A)(A)
