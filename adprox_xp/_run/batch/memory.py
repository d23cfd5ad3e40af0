"""How many problems of a batch go through at a time."""

from __future__ import annotations

from ..._backend import devices
from ..._backend.arrays import Array
from ..._backend.primitives import faces
from ..._methods.active_set.method import hessians_of
from ..._problem import Problem
from ...losses._structure import entries_of_each

# Bytes of working memory. On the host, more gains no speed; but each part makes a user's f run on
# the whole batch.
BUDGET, BUDGET_IF_CALLED_WHOLE = 1 << 28, 1 << 32
DEVICE_SHARE = 0.5  # of what is free
# What each problem holds at the peak, as measured.
VECTORS, VECTORS_OF_AUTO = 30, 120  # of x's size: with any method, and more for accelerated steps
SECANT_ENTRIES = 1000  # in the small matrices of those steps
HESSIANS = 3  # in a Newton stage
PREDICTIONS, MATRICES = 10, 4  # of the size of A·x, and of the problem's own A
BYTES = 8  # of an entry, since a float32 batch may go on in float64


def part_size(
    problem: Problem, x: Array, is_active_set: bool, is_auto: bool, is_called_whole: bool
) -> int:
    size, (predictions, entries) = problem.space.size, entries_of_each(problem.f)
    each = PREDICTIONS * predictions + MATRICES * entries + VECTORS * size
    if is_active_set:
        each += HESSIANS * size * size if has_many_hessians(problem, x) else 0
    elif is_auto:
        each += VECTORS_OF_AUTO * size + SECANT_ENTRIES
    budget: float = BUDGET_IF_CALLED_WHOLE if is_called_whole else BUDGET
    if (free := devices.free_bytes(x)) is not None:
        budget = DEVICE_SHARE * free
    return max(1, int(budget / (BYTES * each)))


def has_many_hessians(problem: Problem, x: Array) -> bool:
    """Whether each problem holds a matrix: its Hessian, or a device's factor of it."""
    hessians = hessians_of(problem)
    return hessians is None or not hessians.is_shared or not faces.runs_on_host(x)
