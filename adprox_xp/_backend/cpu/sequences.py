"""The compiled form of the sequential algorithms."""

from ..primitives import sequences
from .jit import exact

denoise = exact(sequences.denoise)
