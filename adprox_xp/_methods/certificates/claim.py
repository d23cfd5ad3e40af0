"""A Newton stage's own verdict, from a model that it has solved with no damping."""

from __future__ import annotations

from ..stopping import CONVERGED, LENIENCE, STALLED
from .decrement import examine, metric_at, quick_rounds
from .ruling import NEWTON_STEP, Case, Ending, Ruling


def by_claim(case: Case, ruling: Ruling) -> Ruling:
    at, claim = case.at, case.claim
    if claim is None or not (claim.is_proved and claim.error <= 1):
        return ruling
    ruling = ruling.ended(case.demand.tol < case.demand.eps, Ending(STALLED))
    if at.problem.f._hessian_at(at.problem.space.unpack(at.x)) is None:
        # At a kink of a user's f, short differences feign a wall. Longer ones show it up.
        finding = examine(at, metric_at(at), case.demand, quick_rounds(0))
        if finding.seen_error > LENIENCE and not finding.is_blurred:
            return ruling._replace(error=finding.seen_error)
    return ruling.ended(True, Ending(CONVERGED, NEWTON_STEP))
