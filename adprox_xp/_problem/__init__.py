"""The objective as oracles on flat real vectors, with its scaling and its derivatives."""

from .binding import define, widened, with_barrier
from .coupling import Coupling
from .problem import Counts, Problem

__all__ = ["Counts", "Coupling", "Problem", "define", "widened", "with_barrier"]
