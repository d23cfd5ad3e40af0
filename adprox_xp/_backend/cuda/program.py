"""Writes and launches the kernels that compute some nodes: one for each round of reductions.

Numbers and sizes are arguments, so a kernel's text depends only on the formulas and the dtypes.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..arrays import Array
from . import launch
from .graph import GATHER, LONGEST_INT32, POSITION, Fold, Node
from .launch import C_TYPES, WARP

SLOT = 8  # bytes for each scalar result; they share one allocation, to be read together
_FIRST, _ALL = "(Index)(blockIdx.x * blockDim.x + threadIdx.x)", "(Index)(gridDim.x * blockDim.x)"


def compute(targets: Sequence[Node]) -> None:
    while targets := list({id(node): node for node in targets if node.array is None}.values()):
        ready: dict[int, Node] = {}
        _find_ready_folds(targets, ready, set())
        totals = {key for key, fold in ready.items() if fold.size == 1}
        stores, finals = [], []
        for node in targets:
            awaited = node.awaited()
            if node.size == 1 and not node.is_fold and totals.issuperset(map(id, awaited)):
                finals.append(node)
            elif not (node.is_fold or awaited):
                stores.append(node)
        Program(stores, list(ready.values()), finals).run()


def _find_ready_folds(nodes: Sequence[Node], ready: dict[int, Node], seen: set[int]) -> None:
    for node in nodes:
        if id(node) not in seen:
            seen.add(id(node))
            if awaited := node.awaited():
                _find_ready_folds(awaited, ready, seen)
            elif node.is_fold:
                ready[id(node)] = node


class Program:
    """One kernel: loops for the `stores` and `folds`, and then the scalars that follow."""

    def __init__(self, stores: list[Node], folds: list[Node], finals: list[Node]) -> None:
        self.lines: list[str] = []
        self.declarations: list[str] = []
        self.arguments: list[Any] = []
        self.pointers: dict[int, str] = {}
        self.known: dict[tuple[Any, str], str] = {}  # in the present scope, by node and index
        self.results: list[tuple[Node, Array]] = []
        self.entries = self.reach = 1  # the most work in a loop, and the largest index
        self.has_folds, self.is_single = bool(folds), True

        totals = [fold for fold in folds if fold.size == 1]
        by_size: dict[int, list[Node]] = defaultdict(list)
        by_layout: dict[tuple[int, ...], list[Node]] = defaultdict(list)
        for node in stores + folds:
            if not isinstance(node.form, Fold):
                by_size[node.size].append(node)
            elif node.size == 1:
                by_size[node.form.length].append(node)
            else:
                by_layout[node.size, *node.form[1:]].append(node)
        self.slots = {id(fold): j for j, fold in enumerate(totals)}
        for size, nodes in by_size.items():
            self._entry_loop(size, nodes)
        for layout, nodes in by_layout.items():
            self._line_loop(nodes, *layout)
        self._finish(totals, finals)

    def run(self) -> None:
        name = "fused_float32" if self.is_single else "fused"
        source = "\n".join(
            [
                f"typedef {'int' if self.reach < LONGEST_INT32 else 'long long'} Index;",
                launch.text("reduce") if self.has_folds else "",
                f'extern "C" __global__ void __launch_bounds__({launch.BLOCK})',
                f"{name}({', '.join(self.declarations)}) {{",
                *self.lines,
                "}",
            ]
        )
        grid, block = launch.blocks_for(self.entries), launch.threads_for(self.entries)
        launch.compiled(source, name)((grid,), (block,), tuple(self.arguments))
        for node, array in self.results:
            node.become(array)

    # The parts of a kernel.

    def _entry_loop(self, size: int, nodes: list[Node]) -> None:
        self.entries = max(self.entries, size)
        self._open(f"for (Index i = {_FIRST}; i < {self._index(size)}; i += {_ALL}) {{")
        for node in nodes:
            if isinstance(node.form, Fold):
                self._fold_into(f"totals[{self.slots[id(node)]}]", node, "i")
            else:
                self.lines.append(f"{self._output(node)}[i] = {self._entry(node, 'i')};")
        self.lines.append("}")

    def _line_loop(self, folds: list[Node], size: int, length: int, inner: int, span: int) -> None:
        """Some lanes for each result; one, if it is the results that lie side by side."""
        lanes = 1 if inner > 1 else min(WARP, 1 << (span - 1).bit_length())
        self.entries = max(self.entries, size * lanes * launch.ENTRIES_PER_THREAD)
        self.reach = max(self.reach, folds[0].operands[0].size)
        end = -(-size * lanes // WARP) * WARP  # every lane of a warp must reach the shuffles
        numbers = (size, length, inner, span, -(-length // span), lanes, end)
        size_, length_, inner_, span_, runs_, lanes_, end_ = map(self._index, numbers)
        self._open(f"for (Index t = {_FIRST}; t < {end_}; t += {_ALL}) {{")
        self.lines += [
            f"const Index r = t / {lanes_}, line = r / {inner_}, start = line % {runs_} * {span_};",
            f"const Index stop = r >= {size_} ? 0 : min(start + {span_}, {length_});",
            *(f"double a{k} = neutral({_kind(fold)});" for k, fold in enumerate(folds)),
            f"for (Index j = start + t % {lanes_}; j < stop; j += {lanes_}) {{",
            f"const Index i = (line / {runs_} * {length_} + j) * {inner_} + r % {inner_};",
        ]
        for k, fold in enumerate(folds):
            self._fold_into(f"a{k}", fold, "i")
        self.lines.append("}")
        for k, fold in enumerate(folds):
            self.lines += [
                f"a{k} = across_lanes({_kind(fold)}, a{k}, {lanes_});",
                f"if (r < {size_} && t % {lanes_} == 0) {self._output(fold)}[r] = a{k};",
            ]
        self.lines.append("}")

    def _finish(self, totals: list[Node], finals: list[Node]) -> None:
        if not (totals or finals):
            return
        condition = f"{_FIRST} == 0"
        if totals:
            kinds = [_kind(fold) for fold in totals]
            self.lines[:0] = [
                f"const int kinds[] = {{{', '.join(kinds)}}};",
                f"double totals[] = {{{', '.join(f'neutral({kind})' for kind in kinds)}}};",
            ]
            room = cupy.empty(len(totals) * launch.blocks_for(self.entries))
            shared = self._argument("double*", room), self._argument("unsigned*", launch.arrivals())
            condition = f"across_parts(kinds, totals, blockIdx.x, gridDim.x, {', '.join(shared)})"
        self._open(f"if ({condition}) {{")
        for j, fold in enumerate(totals):
            self.known[id(fold), "0"] = self._local(C_TYPES[fold.dtype], f"totals[{j}]")
        memory = cupy.empty(len(totals) + len(finals), np.int64)
        scalars = self._argument("long long*", memory)
        for j, node in enumerate(totals + finals):
            value = self._entry(node, "0")
            self.lines.append(f"*({C_TYPES[node.dtype]}*)({scalars} + {j}) = {value};")
            self.results.append((node, cupy.ndarray(node.shape, node.dtype, memory.data + SLOT * j)))
        self.lines.append("}")

    def _open(self, line: str) -> None:
        self.lines.append(line)
        self.known = {}

    def _fold_into(self, total: str, fold: Node, index: str) -> None:
        term = self._entry(fold.operands[0], index)
        self.lines.append(f"{total} = fold({_kind(fold)}, {total}, {term});")

    # Expressions.

    def _entry(self, node: Node, index: str) -> str:
        """The name of the node's entry at this flat index."""
        key = id(node), "0" if node.size == 1 else index
        name = self.known.get(key)
        if name is None:
            name = self.known[key] = self._local(C_TYPES[node.dtype], self._formula(node, key[1]))
        return name

    def _formula(self, node: Node, index: str) -> str:
        form, operands, array = node.form, node.operands, node.array
        if array is not None:
            if not array.flags.c_contiguous:
                steps = tuple(stride // array.itemsize for stride in array.strides)
                index = self._offset(index, node.shape, steps)
            return f"{self._input(array)}[{index}]"
        if form is POSITION:
            return index
        if form is GATHER:
            return self._entry(operands[0], self._entry(operands[1], index))
        terms, work = [], C_TYPES[node.work]
        for operand in operands:
            if not isinstance(operand, Node):
                terms.append(self._argument(work, node.work.type(operand)))
                continue
            place = index
            if operand.size != node.size and operand.size != 1:
                place = self._offset(index, node.shape, _broadcast_steps(operand.shape, node.shape))
            name = self._entry(operand, place)
            terms.append(name if operand.dtype is node.work else f"({work}){name}")
        assert isinstance(form, str)
        return form.format(*terms)

    def _offset(self, index: str, shape: tuple[int, ...], steps: tuple[int, ...]) -> str:
        """From a flat index into `shape`, the place in memory that has these steps."""
        key = (shape, steps), index
        if key not in self.known:
            self.reach = max(self.reach, sum(map(abs, map(math.prod, zip(shape, steps, strict=True)))))
            terms, rest = [], index
            for axis in reversed(range(len(shape))):
                length = self._index(shape[axis]) if axis else ""
                if steps[axis] and shape[axis] > 1:
                    terms.append(f"{rest}{length and ' % '}{length} * {self._index(steps[axis])}")
                rest = f"{rest} / {length}"
            self.known[key] = self._local("Index", " + ".join(terms) or "0")
        return self.known[key]

    def _local(self, kind: str, formula: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"const {kind} {name} = {formula};")
        return name

    # Arguments.

    def _argument(self, kind: str, value: Any) -> str:
        name = f"p{len(self.arguments)}"
        self.declarations.append(f"{kind} {name}")
        self.arguments.append(value)
        return name

    def _index(self, value: int) -> str:
        self.reach = max(self.reach, value)
        return "(Index)" + self._argument("long long", np.int64(value))

    def _input(self, array: Array) -> str:
        if id(array) not in self.pointers:
            self.reach, self.is_single = max(self.reach, array.size), self._stays_single(array)
            kind = f"const {C_TYPES[array.dtype]}* __restrict__"
            self.pointers[id(array)] = self._argument(kind, array)
        return self.pointers[id(array)]

    def _output(self, node: Node) -> str:
        array = cupy.empty(node.shape, node.dtype)
        self.results.append((node, array))
        self.is_single = self._stays_single(array)
        return self._argument(f"{C_TYPES[node.dtype]}* __restrict__", array)

    def _stays_single(self, array: Array) -> bool:
        return self.is_single and array.dtype.char != "d"


def _kind(fold: Node) -> str:
    assert isinstance(fold.form, Fold)
    return fold.form.kind


def _broadcast_steps(own: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    steps = [0 if n == 1 else math.prod(own[axis + 1 :]) for axis, n in enumerate(own)]
    return (0,) * (len(shape) - len(own)) + tuple(steps)
