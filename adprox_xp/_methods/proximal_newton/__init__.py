"""Proximal Newton steps for any f, g and h: what `auto` turns to when first-order steps crawl."""

from .lagrangian import Iterate
from .method import Memory, ProximalNewton
from .model import Curvature

__all__ = ["Curvature", "Iterate", "Memory", "ProximalNewton"]
