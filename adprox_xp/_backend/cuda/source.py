"""A `Code` as CUDA C++."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

from . import launch
from .code import FOLD, FORMULAS, LOAD, NUMBER, POSITION, RESULT, STORE, TOTAL, Code, LineLoop, Step

_FIRST, _ALL = "(Index)(blockIdx.x * blockDim.x + threadIdx.x)", "(Index)(gridDim.x * blockDim.x)"


@cache
def kernel(code: Code) -> Any:
    return launch.compiled(text(code), _name(code))


def _name(code: Code) -> str:
    """Like CuPy's own, it tells a profiler the precision."""
    is_double = any(kind.endswith("double* __restrict__") for kind in code.arguments)
    return "fused" if is_double else "fused_float32"


def text(code: Code) -> str:
    arguments = ", ".join(f"{kind} p{j}" for j, kind in enumerate(code.arguments))
    return "\n".join(
        [
            f"typedef {'long long' if code.is_long else 'int'} Index;",
            launch.text("reduce") if code.kinds or code.line_loops else "",
            f'extern "C" __global__ void __launch_bounds__({launch.BLOCK})',
            f"{_name(code)}({arguments}) {{",
            *_body(code),
            "}",
        ]
    )


def _body(code: Code) -> Iterator[str]:
    is_last, results = f"{_FIRST} == 0", code.results
    if code.kinds:
        yield from _totals(code.kinds)
        parts = f"blockIdx.x, gridDim.x, p{results + 1}, p{results + 2}"
        is_last = f"across_parts({len(code.kinds)}, kinds, totals, {parts})"
    for loop in code.entry_loops:
        yield f"for (Index i = {_FIRST}; i < (Index)p{loop.size}; i += {_ALL}) {{"
        yield from _statements(loop.steps, results)
        yield "}"
    for line_loop in code.line_loops:
        yield from _along_lines(line_loop)
    if code.last_steps:
        yield f"if ({is_last}) {{ const Index i = 0;"
        yield from _statements(code.last_steps, results)
        yield "}"


def _totals(kinds: tuple[str, ...]) -> Iterator[str]:
    yield f"const int kinds[] = {{{', '.join(kinds)}}};"
    yield f"double totals[] = {{{', '.join(f'neutral({kind})' for kind in kinds)}}};"


def _along_lines(loop: LineLoop) -> Iterator[str]:
    size, length, inner, span, runs, lanes, threads = (f"(Index)p{j}" for j in loop.sizes)
    yield f"for (Index t = {_FIRST}; t < {threads}; t += {_ALL}) {{"
    yield f"const Index r = t / {lanes}, line = r / {inner}, start = line % {runs} * {span};"
    yield f"const Index stop = r >= {size} ? 0 : min(start + {span}, {length});"
    yield from _totals(loop.kinds)
    yield f"for (Index j = start + t % {lanes}; j < stop; j += {lanes}) {{"
    yield f"const Index i = (line / {runs} * {length} + j) * {inner} + r % {inner};"
    yield from _statements(loop.steps, 0)
    yield "}"
    for j, output in enumerate(loop.outputs):
        yield f"totals[{j}] = across_lanes(kinds[{j}], totals[{j}], {lanes});"
        yield f"if (r < {size} && t % {lanes} == 0) p{output}[r] = totals[{j}];"
    yield "}"


def _statements(steps: tuple[Step, ...], results: int) -> Iterator[str]:
    for number, (form, kind, operands, j, work) in enumerate(steps):
        values = [f"v{operand}" for operand in operands]
        if form == STORE:
            yield f"p{j}[{values[0]}] = {values[1]};"
        elif form == FOLD:
            yield f"totals[{j}] = fold(kinds[{j}], totals[{j}], {values[0]});"
        elif form == RESULT:
            yield f"*({kind}*)(p{results} + {j}) = {values[0]};"
        elif form in FORMULAS:
            formula = FORMULAS[form].format(*(f"({work}){value}" for value in values))
            yield f"const {kind} v{number} = {formula};"
        else:
            sources = {NUMBER: f"p{j}", POSITION: "i", TOTAL: f"totals[{j}]"}
            sources[LOAD] = f"p{j}[{''.join(values)}]"
            yield f"const {kind} v{number} = {sources[form]};"
