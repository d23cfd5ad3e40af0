"""Proximal Newton steps for any f, g and h: what `auto` turns to when first-order steps crawl."""

from .lagrangian import Iterate
from .method import Memory, ProximalNewton
from .model import MOST_ENTRIES, Curvature

__all__ = ["MOST_ENTRIES", "Curvature", "Iterate", "Memory", "ProximalNewton"]
