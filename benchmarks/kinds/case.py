"""What a kind of problem must give to the race."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..stopwatch import Solve
from .data import Source


class Case(NamedTuple):
    objective: Callable[[Any], Any]  # for a path, one for each strength
    solvers: dict[str, Solve]  # ours first. Each imports its library when it is called.


class Kind(NamedTuple):
    name: str
    build: Callable[[Source], Case]
    peers: tuple[str, ...]  # "library" or "library, variant", with the likely winner first
    is_sparse: bool = False  # so that its data grows as one side, not as both
    is_large: bool = False  # too large to be made larger


OURS = "adprox_xp"
MODULES = {"scikit-learn": "sklearn", "SciPy": "scipy", "PIQP": "piqp", "soft-impute": "numpy"}


def module_of(peer: str) -> str:
    library = peer.partition(",")[0]
    return MODULES.get(library, library)
