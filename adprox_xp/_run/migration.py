"""Snapshots of the first release, in which one flat point carried each method's `memory`.

A record of theirs comes here as a dict, with its name under "kind".
"""

from __future__ import annotations

import math
from typing import Any

from .._methods.accelerated import method as accelerated
from .._methods.accelerated.guard import Guard
from .._methods.accelerated.progress import Progress
from .._methods.accelerated.secants import Secants
from .._methods.base import Derived, MethodState
from .._methods.paper import method as paper
from .._methods.point import Norms, Point
from .._methods.splitting import anderson, balance
from .._methods.splitting import method as splitting
from .._methods.splitting.accuracy import Accuracy
from .._methods.stopping import RUNNING, Watch
from .._methods.structured import method as working_set
from .._methods.structured import newton, rounds

Old = dict[str, Any]


def migrated(snapshot: Old) -> dict[str, Any]:
    """The fields of today's `Snapshot`, beyond the public ones."""
    old, signature = snapshot["point"], snapshot["signature"]
    point, watch = _point(old), _record(Watch, snapshot["watch"])
    fields = {"signature": signature, "tol": snapshot["tol"]}
    state: MethodState
    if signature.startswith("working set"):
        state = _working_set(point, old["memory"])
        # Where g had no formula for it, the residual was the scaled subproblem's.
        if watch.verdict == RUNNING and "sets" not in signature and "entrywise" not in signature:
            fields["residual"] = math.inf
    elif signature.startswith("primal-dual"):
        state = _splitting(point, watch, old["memory"])
    elif signature == "accelerated":
        state = _accelerated(point, watch, old["memory"])
    else:
        is_watched = snapshot["wants_value"] and point.value is None
        state = paper.State(point._replace(value=0.0) if is_watched else point, watch)
    return {**fields, "state": state}


def _record(kind: Any, old: Old, **others: Any) -> Any:
    """From the fields that kept their names."""
    return kind(**{name: old[name] for name in kind._fields if name in old} | others)


def _point(old: Old) -> Point:
    if old["kind"] != "point":
        raise KeyError(old["kind"])
    move = old["move"]
    norms = Norms(old["x_norm"], old["grad_norm"], old["residual"], move, old["curvature"] * move)
    objective = None if old["penalty"] is None else old["value"] + old["penalty"]
    return _record(Point, old, norms=norms, objective=objective)


def _accelerated(point: Point, watch: Watch, memory: Old | None) -> accelerated.State:
    if memory is None:
        return accelerated.State(point, watch)
    window = (*accelerated.NO_WINDOW, *memory["window"])[-accelerated.WINDOW :]
    secants = memory["secants"] and _record(Secants, memory["secants"])
    return accelerated.State(
        point=point,
        watch=watch,
        model=_record(
            accelerated.Model, memory, secants=secants, knows_q=bool(secants), window=window
        ),
        progress=_record(Progress, memory, k=memory["progressed"]),
        guard=Guard.begun(point._replace(k=1)),
    )


def _working_set(point: Point, memory: Old) -> working_set.State:
    old, watch, inside = memory["round"], _record(Watch, memory["watch"]), memory["inner"]["memory"]
    at, anchor = _point(memory["inner"]), _point(old["anchor"])
    is_newton = inside is not None and inside["kind"] == "newton"
    selection = _record(rounds.Selection, old, k=old["chosen_at"], subproblem=Derived())
    return working_set.State(
        point=point,
        watch=watch,
        inner=_record(newton.State, inside, point=at, watch=watch)
        if is_newton
        else _accelerated(at, watch, inside),
        round=rounds.Round(selection, anchor, old["reviewed_at"], anchor.norms.residual, Derived()),
        tuning=_record(rounds.Tuning, old),
        survey=Derived(),
    )


def _splitting(point: Point, watch: Watch, memory: Old) -> splitting.State:
    history, (x_peak, y_peak) = memory["history"], memory["peaks"]
    return _record(
        splitting.State,
        memory,
        point=point,
        watch=watch,
        variables=_record(splitting.Variables, memory),
        plan=_record(balance.Plan, memory["plan"]),
        accuracy=_record(Accuracy, memory, x_peak=x_peak, y_peak=y_peak),
        history=history and _record(anderson.History, history, to_beat=memory["to_beat"]),
    )
