"""Linear operators with their adjoints, to serve as K in h(Kx) or as a loss's A."""

from ._algebra import Operator, Product, Stack
from ._grids import Convolution, Diagonal, Gradient, Identity, Mask

__all__ = [
    "Convolution",
    "Diagonal",
    "Gradient",
    "Identity",
    "Mask",
    "Operator",
    "Product",
    "Stack",
]
