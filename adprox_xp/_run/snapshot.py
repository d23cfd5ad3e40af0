"""All that it takes to go on with a run, and its form as plain data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._methods import proximal_newton
from .._methods.accelerated import method as accelerated
from .._methods.accelerated.secants import Secants
from .._methods.point import Point
from .._methods.splitting import anderson, balance
from .._methods.splitting import method as primal_dual
from .._methods.stages import Ledger, Stage
from .._methods.stopping import Watch
from .._methods.structured import method as working_set
from .._methods.structured import newton
from .._problem.metric import Metric

# These names are in users' files. A record whose name or fields are unknown gives a warm start.
RECORDS: dict[str, Any] = {
    "point": Point,
    "watch": Watch,
    "secants": Secants,
    "accelerated": accelerated.Memory,
    "newton": newton.Memory,
    "working set": working_set.Memory,
    "round": working_set.Round,
    "primal-dual": primal_dual.Memory,
    "plan": balance.Plan,
    "anderson": anderson.History,
    "ledger": Ledger,
    "stage": Stage,
    "metric": Metric,
    "proximal newton": proximal_newton.Memory,
    "curvature": proximal_newton.Curvature,
    "multipliers": proximal_newton.Iterate,
}
_NAMES = {record: name for name, record in RECORDS.items()}
_RETIRED = {"watch": {"stiffness", "peak", "longest"}}  # fields that nothing needs any more


class Snapshot(NamedTuple):
    k: int
    x: Array  # flat, in the caller's variables, as are the next three
    grad: Array
    objective: float | None
    residual: float
    # The method's own state, which only a method with the same signature can take up.
    signature: str = ""
    tol: float = 0.0
    wants_value: bool = False
    point: Any = None
    watch: Any = None
    ledger: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return decode, encode(self)


def encode(snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, Array]]:
    """Data for JSON, and the arrays that it names."""
    stored = {"x": snapshot.x, "grad": snapshot.grad}
    names = {id(array): name for name, array in stored.items()}

    def plain(value: Any, on_host: bool = False) -> Any:
        if type(value) in _NAMES:
            small = type(value) is Secants  # all but whose rows are on the host
            fields = {n: plain(v, small and n != "rows") for n, v in value._asdict().items()}
            return {"record": _NAMES[type(value)], "fields": fields}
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

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(built, value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            kind, fields = value["record"], value["fields"]
            kept = fields.keys() - _RETIRED.get(kind, set())
            return RECORDS[kind](**{name: built(fields[name]) for name in kept})
        if "host array" in value:
            return stored[value["host array"]]
        if (name := value["array"]) not in placed:
            placed[name] = stored[name] if place is None else place(stored[name])
        return placed[name]

    public = [built(data[name]) for name in Snapshot._fields[:5]]
    try:
        return Snapshot._make(
            [*public, *(built({"ledger": None, **data}[name]) for name in Snapshot._fields[5:])]
        )
    except (KeyError, TypeError):
        return Snapshot(*public)
