"""Evidence that a classifier's loss has no minimizer: x makes no mistake."""

from __future__ import annotations

from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag
from ..._backend.scalars import positive_or
from ..._problem import Problem
from ...losses._structure import loss_structure


def may_separate(problem: Problem) -> bool:
    structure = loss_structure(problem.f)
    if structure is None or structure.ridge is not None or not structure.has_margins:
        return False
    return problem.has_objective


def separates(problem: Problem, x: Array) -> Flag:
    """Whether x makes no mistake, and may be scaled up for ever at no cost in g and h."""
    structure, is_free = loss_structure(problem.f), True
    assert structure is not None
    if problem.g is not None or problem.h is not None:
        far = x * (problem.huge**0.4 / positive_or(rows.norm(x), 1.0))
        terms = () if problem.h is None else problem.h.terms
        costs = arrays.read([problem.penalty(far), *(term.strict_value(far) for term in terms)])
        is_free = sum(map(abs, costs)) == 0
    return problem.flow.when(is_free, lambda: structure.separates(problem.space.unpack(x)), False)
