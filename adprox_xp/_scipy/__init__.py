"""`minimize` as a `method=` of `scipy.optimize.minimize`."""

from .method import scipy_method

__all__ = ["scipy_method"]
