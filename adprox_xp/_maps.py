"""The names under which pickled losses know their matrices."""

from ._inputs.maps import Functions, MatVec, Stored

__all__ = ["Functions", "MatVec", "Stored"]
