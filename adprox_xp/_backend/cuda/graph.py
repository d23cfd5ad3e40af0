"""Array expressions that have yet to be computed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..optional import Deferred

GATHER = "gather"
LONGEST_INT32 = 1 << 30  # leaves room to add a stride


class Fold(NamedTuple):
    """A reduction of the middle axis of (outer, length, inner), in runs of `span` entries."""

    kind: str  # as in reduce.cu
    length: int
    inner: int
    span: int


class Node(Deferred):
    """An `array`; or a `form` of its operands, which are nodes and numbers.

    A form names one of `code.FORMULAS`, whose operands are first converted to `work`. Or it is
    a `Fold`; or POSITION, each entry's own flat index; or GATHER, the first operand at the flat
    indices of the second. An operand of another size is broadcast.
    """

    __slots__ = (
        "array",
        "depth",
        "dtype",
        "folds",
        "form",
        "operands",
        "repeats",
        "shape",
        "size",
        "work",
    )

    def __init__(
        self,
        form: str | Fold,
        operands: tuple[Any, ...],
        shape: tuple[int, ...],
        dtype: np.dtype,
        work: np.dtype | None = None,
    ) -> None:
        self.form, self.operands, self.shape, self.size = form, operands, shape, math.prod(shape)
        self.dtype, self.work = dtype, dtype if work is None else work
        self.array: Array = None
        self.folds: dict[int, Node] = {}  # the nearest below it, which need a pass of their own
        self.depth = 0
        self.repeats = 0  # how often an entry's formula comes back to the same nodes for others
        for operand in operands:
            if isinstance(operand, Node) and operand.array is None:
                self.depth = max(self.depth, operand.depth + 1)
                self.repeats = max(self.repeats, 0 if operand.is_fold else operand.repeats)
                self.folds.update({id(operand): operand} if operand.is_fold else operand.folds)

    @property
    def is_fold(self) -> bool:
        return type(self.form) is Fold

    def awaited(self) -> list[Node]:
        return [fold for fold in self.folds.values() if fold.array is None]

    def become(self, array: Array) -> None:
        self.array, self.operands, self.folds = array, (), {}
        self.depth = self.repeats = 0
