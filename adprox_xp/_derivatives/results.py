"""Giving a `Result` its derivatives, whether its numbers are known or JAX has yet to find them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._backend import arrays, rows
from .._backend.arrays import Array, Flag
from .._backend.libraries import derivatives
from .._backend.scalars import negate
from .._inputs import trees
from .._inputs.term import runs_user_code
from .._problem import Problem
from .._problem.batch import Posing, posed
from .._problem.binding import Sources
from .._problem.compiler import answers
from .._result import DerivativeWarning, Result, State
from ..prox._base import Constraint
from .equations import Equations, Scaled
from .own_code import names_in
from .solution import Found, Moving, find, moving, unless

TIGHT = 100.0  # times eps: the tolerance of a second solve, if Newton's steps fail from the first

Solver = Callable[[Sources, Any, float], Result]  # from the terms, a start and a tolerance

NOT_SETTLED = (
    "the solve could not find which entries are at 0 or at a bound, or x is on the edge of f's "
    "domain. Raise max_iter, or keep x inside that domain with a constraint"
)
NOT_SOLVED = "the run did not converge. Raise max_iter, or see result.message"
NOT_UNIQUE = (
    "the solution is not unique, or the problem is too ill-conditioned for {} to tell. Add a small "
    "losses.Ridge"
)
REPEATED = (
    "Some constraints that hold at the solution repeat others. Its derivative is right only for "
    "changes of h and K that let them all go on holding."
)


class _Posed:
    """The caller's problem once more, with its solution for a start."""

    def __init__(
        self, sources: Sources, solution: Any, axis: int | None, known: Posing | None = None
    ) -> None:
        """`known` is what `posed` gave for another start of the same precision."""
        self.arguments = sources, solution, axis
        self.problem: Problem
        self.problem, _, self.batch = known or posed(*self.arguments)
        inner = solution if self.batch is None else self.batch.problems.inward(solution)
        self.x = self.problem.space.pack(inner)

    def live(self) -> Problem:
        with derivatives.recording():
            return posed(*self.arguments)[0]

    def has_live_answers(self) -> bool:
        """Whether the user's functions close over something that is being differentiated."""
        with derivatives.recording():
            return derivatives.any_live(answers(self.live(), self.x))

    def scaled(self, result: Result) -> tuple[Scaled, Array, Array]:
        h, xp = self.problem.h, self.problem.xp
        duals = [] if h is None else result.dual if h.is_list else [result.dual]
        pairs = zip(h.terms if h else (), duals, strict=True)
        flat = [xp.astype(t.space.pack(trees.opened(y, True)), self.x.dtype) for t, y in pairs]
        return Scaled.at(self.problem, self.x, flat)

    def equations(self, live: Problem, scaled: Scaled) -> Equations:
        with derivatives.recording():
            return Scaled(live, self.x, scaled.units).equations()

    def column(self, scalar: Any) -> Any:
        return scalar if self.batch is None else scalar[:, None]

    def given(self, result: Result) -> Moving:
        zero = self.problem.xp.zeros_like(rows.total(self.x))
        return Moving(self.x, zero if result.fun is None else zero + self.column(result.fun), zero)


def with_derivatives(
    result: Result, sources: Sources, start: Any, posing: Posing, solve: Solver
) -> Result:
    """`sources` are the terms as the caller made them, and `start` is x0 as an opened tree."""
    solution = trees.map_leaves(arrays.stopped, trees.opened_like(start, result.x))
    axis = None if posing[2] is None else posing[2].problems.batch_axis
    here = _Posed(sources, solution, axis, posing)
    is_compiled = here.problem.flow.is_compiled
    moved = _on_demand(here, result) if is_compiled else _at_once(here, result, solve)
    xp, space = here.problem.xp, here.problem.space
    x = trees.closed(space.unpack(moved.x)) if here.batch is None else here.batch.unpack(moved.x)
    fun = None if result.fun is None else moved.fun if here.batch is None else moved.fun[:, 0]

    def refused(value: Any) -> Any:
        def leaf(array: Array) -> Array:
            change = unless(True, xp.zeros(array.shape, dtype=moved.x.dtype) + xp.sum(moved.anchor))
            return derivatives.with_derivative_of(array, change)

        return trees.closed(trees.map_leaves(leaf, trees.opened(value)))

    result = replace(result, x=x, fun=fun)
    if not derivatives.hides_constants(moved.anchor):
        return result
    old = result.state
    state = State(old.k, x, refused(old.grad), old.step, old.residual)
    return replace(result, state=state, dual=None if result.dual is None else refused(result.dual))


def _at_once(here: _Posed, result: Result, solve: Solver) -> Moving:
    """Constant, if nothing in the problem is being differentiated."""
    (sources, solution, axis), given = here.arguments, here.given(result)
    has_own_code = runs_user_code(sources)
    if not (derivatives.any_live(sources) or (has_own_code and here.has_live_answers())):
        return given
    success, own = here.column(result.success), names_in(sources)
    # Rounding in float32 hides which side of a kink an entry is on.
    is_narrow = here.problem.space.precision.bits < 64
    if is_narrow and arrays.has_float64(here.x) and not has_own_code:
        here = _Posed(sources, solution := trees.map_leaves(arrays.widened, solution), axis)

    def found_in(there: _Posed, result: Result) -> tuple[Scaled, Found]:
        scaled, x, u = there.scaled(result)
        return scaled, find(scaled.equations(), scaled, x, u, success, own)

    scaled, found = found_in(here, result)
    if not arrays.holds(found.point.is_settled | negate(found.is_solved)):
        result = solve(sources, solution, TIGHT * here.problem.eps)
        here = _Posed(sources, trees.opened_like(solution, result.x), axis)
        scaled, found = found_in(here, result)
    _warn(found, here.problem, live := here.live())
    # If so tight a solve is no stationary point, the envelope theorem does not hold for F either.
    found = found._replace(is_solved=found.is_solved & found.point.is_settled)
    return moving(here.equations(live, scaled), found, scaled.units.step, given, sources)


def _warn(found: Found, problem: Problem, live: Problem) -> None:
    precision, is_settled = f"float{problem.space.precision.bits}", found.point.is_settled
    faults: list[tuple[Flag, str]] = [
        (negate(found.is_solved), NOT_SOLVED),
        (found.is_solved & negate(is_settled), NOT_SETTLED),
        (found.is_solved & is_settled & negate(found.is_sound), NOT_UNIQUE.format(precision)),
    ]
    messages = []
    for is_faulty, reason in faults:
        if not arrays.holds(negate(is_faulty)):
            where = ""
            if problem.is_batch:
                flags = rows.on_host([is_faulty], found.point.x)[0]
                where = f" for {int(flags.sum())} of {len(flags)} problems"
            messages.append(f"The derivative of x is NaN{where}: {reason}.")
    if not messages and live.h is not None and found.is_dual_open:
        sets = [K for _, K in live.sources.pairs]
        sets += [h for h, _ in live.sources.pairs if isinstance(h, Constraint)]
        messages += [REPEATED] * derivatives.any_live(sets)
    if messages:
        warnings.warn(" ".join(messages), DerivativeWarning, stacklevel=5)


def _on_demand(here: _Posed, result: Result) -> Moving:
    """JAX may ask for the derivative later, or never."""
    (scaled, x, u), own = here.scaled(result), names_in(here.arguments[0])
    arguments = {"adjoint": (u,), "prox_h": (u,), "height": (x, x, u)}

    def programs() -> dict[str, tuple[Callable[..., Any], ...]]:
        functions = here.equations(here.live(), scaled)._asdict()
        return {
            name: (function, *arguments.get(name, (x,))) for name, function in functions.items()
        }

    def differentiable(live: Any, still: Any, constants: Any) -> Moving:
        x, u, success, step, given = constants
        found = find(Equations(**still), None, x, u, success, own)
        return moving(Equations(**live), found, step, given)

    given = here.given(result)
    constants = x, u, here.column(result.success), scaled.units.step, given
    return derivatives.on_demand(given, programs, constants, differentiable)
