"""What a solve hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from ._backend import arrays
from ._backend.libraries.pytrees import Node


class ConvergenceWarning(UserWarning):
    """A run ended unconverged, at a limit or by a failure."""


class DerivativeWarning(UserWarning):
    """A solution whose derivative was asked for has none, or has one only in some directions."""


class Status(IntEnum):
    """How a run ended."""

    CONVERGED = 0
    MAX_ITER = 1
    MAX_TIME = 2
    CALLBACK = 3
    STALLED = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    INTERRUPTED = 7
    SEPARABLE = 8
    INFEASIBLE = 9


@dataclass(frozen=True, eq=False)
class State(Node):
    """The iterate xᵏ, its gradient, the step that produced it and its residual.

    The residual is the norm of a subgradient of the objective at xᵏ. As the `x0` of another call, a
    state continues the run.
    """

    _dynamic = ("x", "grad")

    k: int
    x: Any = field(repr=False)
    grad: Any = field(repr=False)
    step: float
    residual: float
    _snapshot: Any = field(default=None, init=False, repr=False)


class LazyState(State):
    """Computes x, or the gradient and the residual, when first asked for them."""

    def __init__(self, k: int, step: float, fill: Callable[[str], dict[str, Any]]) -> None:
        self.__dict__.update(k=k, step=step, _fill=fill)

    @property
    def _snapshot(self) -> Any:
        return self._fill("_snapshot")["_snapshot"]

    def __getattr__(self, name: str) -> Any:
        if name not in ("x", "grad", "residual"):
            raise AttributeError(name)
        self.__dict__.update(self._fill(name))
        return self.__dict__[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.k, self.x, self.grad, self.step, self.residual)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Node):
    """The outcome of `minimize`.

    For a batch, `fun`, `success`, `status`, `nit`, `residual` and `gap` are arrays of x's library,
    with an entry for each problem.

    Attributes:
        x: The last iterate, or the start if `auto` found nothing better. It has the structure,
            library, device and floating dtype of `x0`.
        fun: The objective, or None if one of its terms has no value.
        success: Whether a certificate vouches for x.
        status: How the run ended.
        message: The same in words, with what to try.
        nit: Iterations taken.
        nfev: Values of f computed.
        njev: Gradients computed.
        nprox: Proxes computed.
        residual: The norm of a subgradient of f + g at x.
        gap: An upper bound on how far `fun` is above its least value, or None if none is known.
        history: With `history=True`, a dict of arrays with an entry for each iteration.
        state: The last `State`.
        dual: With a third term, a subgradient y of h near Kx; a list, if h is one.
        dual_residual: With a third term, a bound on the distance from Kx to where y is one.
        certificate: What vouches for x: "duality gap", "Newton step" or "fixed point"; or None.
    """

    _dynamic = ("x", "dual")

    x: Any
    fun: float | None
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    njev: int
    nprox: int
    residual: float
    gap: float | None
    history: dict[str, np.ndarray] | None
    state: State
    dual: Any = None
    dual_residual: float | None = None
    certificate: str | None = None

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            if getattr(value, "ndim", 0):
                return _outline(value)
            return f"{value:.10g}" if isinstance(value, float) else str(value)

        success: Any = self.success
        nit: Any = self.nit
        if getattr(success, "ndim", 0) == 1 and arrays.known(success) is not None:
            success = f"{arrays.to_host(success).sum()} of {success.shape[0]}"
            nit = f"{arrays.to_host(nit).min()}..{arrays.to_host(nit).max()}"
        rows = {
            "success": success,
            "message": self.message,
            "fun": self.fun,
            "residual": self.residual,
            "dual res": self.dual_residual,
            "gap": self.gap,
            "counts": f"nit={nit} nfev={self.nfev} njev={self.njev} nprox={self.nprox}",
            "x": _outline(self.x),
        }
        return "\n".join(f"{name:>8}: {short(v)}" for name, v in rows.items() if v is not None)


def _outline(x: Any) -> str:
    if isinstance(x, np.ndarray) and x.ndim <= 1:
        return np.array2string(x, precision=6, threshold=6, max_line_width=120)
    if hasattr(x, "shape"):
        return f"<{type(x).__name__} of shape {tuple(x.shape)}, {x.dtype}>"
    return f"<{type(x).__name__} of arrays>"
