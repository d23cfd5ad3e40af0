"""All that it takes to go on with a run, and its form as plain data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._methods.accelerated import guard, progress
from .._methods.accelerated import method as accelerated
from .._methods.accelerated.secants import Secants
from .._methods.active_set import method as active_set
from .._methods.active_set import rounds as active_rounds
from .._methods.base import Derived
from .._methods.low_rank import method as low_rank
from .._methods.paper import method as paper
from .._methods.point import Norms, Point
from .._methods.proximal_newton import lagrangian, model
from .._methods.proximal_newton import method as proximal_newton
from .._methods.splitting import accuracy, anderson, balance
from .._methods.splitting import method as splitting
from .._methods.stages import Ledger, Review, Stage
from .._methods.stopping import RUNNING, Watch
from .._methods.structured import method as working_set
from .._methods.structured import newton, rounds
from .._problem.metric import Metric
from .migration import migrated


class Standings(NamedTuple):
    """What a batch's snapshot holds in place of a `Ledger`."""

    is_solved: Array  # these two have a row for each problem
    step: Array
    index: Array = None  # this and the rest describe the last cohort that was at work
    is_live: Array = None
    ledger: Any = None


# These names are in users' files. A record whose name or fields are unknown gives a warm start.
RECORDS: dict[str, Any] = {
    "iterate": Point,
    "norms": Norms,
    "watch": Watch,
    "paper's state": paper.State,
    "accelerated state": accelerated.State,
    "accelerated model": accelerated.Model,
    "secants": Secants,
    "progress": progress.Progress,
    "guard": guard.Guard,
    "working set's state": working_set.State,
    "selection": rounds.Selection,
    "round": rounds.Round,
    "tuning": rounds.Tuning,
    "small Newton state": newton.State,
    "low-rank state": low_rank.State,
    "basis": low_rank.Basis,
    "splitting's state": splitting.State,
    "splitting's variables": splitting.Variables,
    "accuracy": accuracy.Accuracy,
    "plan": balance.Plan,
    "anderson": anderson.History,
    "Newton state": proximal_newton.State,
    "Newton model": proximal_newton.Model,
    "effort": proximal_newton.Effort,
    "Newton record": proximal_newton.Record,
    "curvature": model.Curvature,
    "multipliers": lagrangian.Iterate,
    "active set's state": active_set.State,
    "active set's model": active_rounds.Model,
    "guess": active_rounds.Guess,
    "standings": Standings,
    "ledger": Ledger,
    "review": Review,
    "stage": Stage,
    "metric": Metric,
}
_NAMES = {record: name for name, record in RECORDS.items()}
_PUBLIC = ("k", "x", "grad", "objective", "residual")


class Snapshot(NamedTuple):
    k: int
    x: Array  # flat, in the caller's variables, as are the next three
    grad: Array
    objective: float | None
    residual: float
    # The method's own state, which only a method with the same signature can take up.
    signature: str = ""
    tol: float = 0.0
    state: Any = None
    ledger: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return decode, encode(self)


def _rebuilt(record: Any, secants: Callable[[Secants], Secants | None]) -> Any:
    """Without what was derived, and with the secants changed, or dropped along with their q."""
    if isinstance(record, Derived):
        return Derived()
    if isinstance(record, accelerated.Model):
        kept = record.secants and secants(record.secants)
        return record._replace(
            secants=kept, q=kept and record.q, knows_q=bool(kept) and record.knows_q
        )
    if type(record) not in _NAMES or isinstance(record, (Point, Watch)):
        return record
    return record._make([_rebuilt(part, secants) for part in record])


def lightened(state: Any) -> Any:
    """For keeping: without what can be made again, or what only a further step would use."""
    return _rebuilt(state, lambda secants: secants if state.watch.verdict == RUNNING else None)


def restored(state: Any) -> Any:
    """For another run, which must share nothing that it or the first may overwrite."""
    return _rebuilt(state, Secants.detached)


def encode(snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, Array]]:
    """Data for JSON, and the arrays that it names."""
    stored = {"x": snapshot.x, "grad": snapshot.grad}
    names = {id(array): name for name, array in stored.items()}

    def plain(value: Any, on_host: bool = False) -> Any:
        if type(value) in _NAMES:
            # For one problem, all but the rows of its secants are on the host.
            small = type(value) is Secants and value.rows.ndim == 2
            fields = {n: plain(v, small and n != "rows") for n, v in value._asdict().items()}
            return {"record": _NAMES[type(value)], "fields": fields}
        if isinstance(value, Derived):
            return {"derived": None}
        if isinstance(value, tuple):
            return [plain(entry) for entry in value]
        if not arrays.is_array(value):
            return value.item() if isinstance(value, np.generic) else value
        name = names.setdefault(id(value), f"m{len(stored) - 2}")
        stored[name] = value
        return {"host array" if on_host else "array": name}

    return {name: plain(value) for name, value in snapshot._asdict().items()}, stored


def decode(
    data: dict[str, Any], stored: dict[str, Array], place: Callable[[Array], Array] | None = None
) -> Snapshot:
    """`place` puts an array where x is."""
    placed: dict[str, Array] = {}

    def built(value: Any, record: Callable[[str, dict[str, Any]], Any]) -> Any:
        if isinstance(value, list):
            return tuple(built(entry, record) for entry in value)
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return record(
                value["record"], {n: built(v, record) for n, v in value["fields"].items()}
            )
        if "array" not in value:
            return Derived() if "derived" in value else stored[value["host array"]]
        if (name := value["array"]) not in placed:
            placed[name] = stored[name] if place is None else place(stored[name])
        return placed[name]

    def current(kind: str, fields: dict[str, Any]) -> Any:
        return RECORDS[kind](**fields)

    public = Snapshot(**{name: built(data[name], current) for name in _PUBLIC})
    try:
        if "state" in data:
            return Snapshot(**{name: built(data[name], current) for name in Snapshot._fields})
        old = {
            name: built(v, lambda kind, fields: {"kind": kind, **fields})
            for name, v in data.items()
        }
        return public._replace(**migrated(old))
    except (KeyError, TypeError):
        return public
