"""Which problems are compiled piece by piece, and how a piece gets its problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.libraries import staging
from .._inputs.effects import Surroundings
from .._inputs.term import runs_user_code
from ..losses._structure import Declared, loss_structure
from .binding import Sources, bind
from .problem import Problem
from .terms import Counts


class PieceCompiler:
    """Binds the terms anew inside each piece, so that their data are its arguments."""

    def __init__(self, problem: Problem, x: Array, surroundings: Surroundings | None) -> None:
        self.terms = staging.Frozen(problem.sources)
        self.space, self.like, self.counts = problem.space, x, problem.counts
        self.surroundings = surroundings
        # The user's code may read anything, so what was traced of it serves this solve alone.
        self.traces: dict[Hashable, Any] | None = None if surroundings is None else {}

    def __call__(self, work: Callable[..., Any], *records: Any, **settings: Any) -> Any:
        if self.surroundings is not None and self.surroundings.have_changed():
            raise staging.Untraceable

        def piece(sources: Sources, x: Array, *records: Any) -> Any:
            problem = bind(sources, self.space.unpack(x), x, Counts())
            return work(problem, *records, **settings), problem.counts.tally()

        name = (work, *settings.items(), str(self.space.layout()))
        outcome, tally = staging.run(piece, name, self.terms, (self.like, *records), self.traces)
        self.counts.set(tuple(map(sum, zip(self.counts.tally(), tally, strict=True))))
        return outcome


def compiler_for(problem: Problem, x: Array) -> PieceCompiler | None:
    """None unless compiling pays, and the user's code would not notice it."""
    if not staging.pays(x) or isinstance(loss_structure(problem.f), Declared):
        return None
    surroundings = None
    if runs_user_code(problem.sources):
        surroundings = Surroundings(problem.sources)
        x = problem.into_domain(x)
        first = answers(problem, x)
        # A trace would keep one random draw, miss a count, or leave its tracers in their objects.
        if surroundings.have_changed() or not all(map(_same, first, answers(problem, x))):
            return None
    try:
        return PieceCompiler(problem, x, surroundings)
    except staging.Untraceable:
        return None


def answers(problem: Problem, x: Array) -> list[Any]:
    """The values, gradients and proxes at x of the terms that run the user's code."""
    sources = problem.sources
    found: list[Any] = []
    if runs_user_code(sources.f):
        found += problem.evaluate(x, problem.f_has_value)
    if runs_user_code(sources.g):
        found += [problem.prox(x, 1.0), problem.penalty(x) if problem.g_has_value else None]
    for term in problem.h.terms if problem.h else ():
        if runs_user_code(term.source):
            z = term.prox(term.apply(x), 1.0)
            found += [term.adjoint(z), term.value(z) if term.penalty._has_value else None]
    return found


def _same(a: Any, b: Any) -> bool:
    return a is None or arrays.holds((a == b) | (a != a))
