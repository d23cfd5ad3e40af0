"""The vector work of a three-term iteration: the portable form, and the choice of a fused one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..arrays import Array, inner, is_host
from ..fusion import fuses, region
from ..optional import cpu_kernels
from ..rows import square

# Such runs are long, and make many passes, so the kernels repay their loading on short vectors.
CPU_KERNEL_LENGTH = 30_000
SAVING, PASSES_OF_RUN = 5e-9, 1000  # seconds for each entry in a pass; five in each of 200 steps

Measure = Callable[[Array], Any]


class Splitting:
    """Works on flat real arrays of any library. `pull` is Kᵀy.

    What is measured stays on the device. Kernels serve only where the measure is `square`.
    """

    def reflected(
        self, p: Array, x: Array, grad: Array, pull: Array, step: float, scale: float
    ) -> Array:
        """scale·(2x − p − step·(grad + pull))."""
        v = _descent(x, grad, pull, step)
        if x is not p:
            v += x
            v -= p
        v *= scale
        return v

    def relaxed(
        self, old: Array, new: Array, weight: float, measure: Measure = square
    ) -> tuple[Array, list[Any]]:
        """old + weight·(new − old); and the measures of new − old and of new."""
        moved, move = _relaxed(old, new - old, weight, measure)
        return moved, [move, measure(new)]

    def primal_update(
        self, vectors: tuple[Array, ...], step: float, weight: float, measure: Measure = square
    ) -> tuple[Array, Array, list[Any]]:
        """p relaxed towards x − step·(grad + new_pull), and pull towards new_pull.

        Also the measures of those two differences, x − old_x, grad − old_grad, x and grad; and
        ⟨new_pull, x⟩.
        """
        old_x, old_grad, p, pull, x, grad, new_pull = vectors
        sums = [measure(x - old_x), measure(grad - old_grad), measure(x), measure(grad)]
        difference = _descent(x, grad, new_pull, step)
        difference -= p
        p, p_move = _relaxed(p, difference, weight, measure)
        pull, pull_move = _relaxed(pull, new_pull - pull, weight, measure)
        return p, pull, [p_move, pull_move, *sums, inner(new_pull, x)]


def _descent(x: Array, grad: Array, pull: Array, step: float) -> Array:
    v = grad + pull
    v *= -step
    v += x
    return v


def _relaxed(old: Array, difference: Array, weight: float, measure: Measure) -> tuple[Array, Any]:
    """In the memory of `difference`."""
    move = measure(difference)
    difference *= weight
    difference += old
    return difference, move


def host_kernels(name: str, x: Array, passes: int = 1) -> Any:
    """That module of `_backend.cpu`, if x is a real NumPy array on which it pays; else None."""
    pays = is_host(x) and x.size >= CPU_KERNEL_LENGTH and x.dtype.kind == "f"
    return cpu_kernels(name, SAVING * passes * x.size) if pays else None


def splitting_for(x: Array) -> Splitting:
    """The quickest implementation for vectors like x."""
    if kernels := host_kernels("splitting", x, PASSES_OF_RUN):
        return kernels.CpuSplitting()
    return _Gathered() if fuses(x) else Splitting()


class _Gathered(Splitting):
    """Each piece of the portable form as one kernel."""

    def __init__(self) -> None:
        for name in ("reflected", "relaxed", "primal_update"):
            setattr(self, name, region(getattr(Splitting(), name)))
