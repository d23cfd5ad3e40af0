"""Runs a `Code` with no kernel of its own. Most run too seldom to repay their compilation.

The arithmetic and the order of the sums are those of the compiled kernel, and so are the results.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from . import launch
from .code import (
    FOLD,
    FORMULAS,
    INDEX,
    LOAD,
    NUMBER,
    OF_BOTH,
    OF_INTEGERS,
    OF_REALS,
    POSITION,
    RESULT,
    STORE,
    TOTAL,
    Code,
    Step,
)

# The task is one argument, of which a kernel may have 4,096 bytes. A thread's stack has 1,024.
LIMITS = {
    "MOST_STEPS": 336,
    "MOST_ARGUMENTS": 160,
    "MOST_LOOPS": 4,
    "MOST_TOTALS": 16,
    "MOST_VALUES": 64,
}
FORMS = (NUMBER, POSITION, LOAD, STORE, FOLD, TOTAL, RESULT, *FORMULAS)
TYPES = tuple(launch.C_TYPES.values())
_KINDS = ("SUM", "MAX", "MIN")
_TASK = np.dtype(  # as in interpreter.cu
    [
        ("arguments", np.int64, LIMITS["MOST_ARGUMENTS"]),
        ("steps", np.uint8, (LIMITS["MOST_STEPS"], 8)),
        ("ends", np.int32, LIMITS["MOST_LOOPS"] + 1),
        ("sizes", np.int32, LIMITS["MOST_LOOPS"]),
        ("kinds", np.int32, LIMITS["MOST_TOTALS"]),
        ("loops", np.int32),
        ("totals", np.int32),
        ("results", np.int32),
    ]
)


def text() -> str:
    def cases(formulas: dict[str, str]) -> str:
        return " ".join(
            f"case {FORMS.index(name)}: return {formula.format('a', 'b', 'c')};"
            for name, formula in formulas.items()
        )

    defined = {
        **LIMITS,
        **{form.upper(): FORMS.index(form) for form in FORMS if form not in FORMULAS},
        "OF_REALS": cases(OF_REALS | OF_BOTH),
        "OF_INTEGERS": cases(OF_INTEGERS | OF_BOTH),
        "EACH_TYPE(CASE)": " ".join(f"CASE({j}, {kind})" for j, kind in enumerate(TYPES)),
        "FLOAT": TYPES.index("float"),
        "DOUBLE": TYPES.index("double"),
    }
    lines = [f"#define {name} {value}" for name, value in defined.items()]
    return "\n".join([*lines, launch.text("reduce"), launch.text("interpreter")])


@cache
def kernel() -> Any:
    return launch.compiled(text(), "interpret")


def task(code: Code, arguments: Sequence[Any]) -> np.ndarray | None:
    """The argument of `kernel`; None if the code is beyond it."""
    if (blank := _encoded(code)) is None:
        return None
    task = blank.copy()
    task["arguments"][0, : len(arguments)] = [
        np.float64(value).view(np.int64) if isinstance(value, np.generic) else value.data.ptr
        for value in arguments
    ]
    return task


@cache
def _encoded(code: Code) -> np.ndarray | None:
    loops = code.entry_loops
    parts = [list(_packed(steps)) for steps in (*(loop.steps for loop in loops), code.last_steps)]
    steps = [step for part in parts for step in part]
    values = 1 + max(step[-1] for step in steps) if steps else 0
    needs = (len(steps), len(code.arguments), len(loops), len(code.kinds), values)
    if code.line_loops or any(
        need > most for need, most in zip(needs, LIMITS.values(), strict=True)
    ):
        return None
    blank = np.zeros(1, _TASK)
    blank["steps"][0, : len(steps)] = steps
    blank["ends"][0, : len(parts)] = np.cumsum([len(part) for part in parts])
    blank["sizes"][0, : len(loops)] = [loop.size for loop in loops]
    blank["kinds"][0, : len(code.kinds)] = [_KINDS.index(kind) for kind in code.kinds]
    blank["loops"], blank["totals"], blank["results"] = len(loops), len(code.kinds), code.results
    return blank


def _packed(steps: tuple[Step, ...]) -> Iterator[tuple[int, ...]]:
    """With a place for each value, which a later one takes over after its last use."""
    last_use = {operand: j for j, step in enumerate(steps) for operand in (j, *step.operands)}
    places: list[int] = []
    taken: dict[int, int] = {}  # until which step
    for j, (form, kind, operands, argument, work) in enumerate(steps):
        place = next(p for p in range(len(steps)) if taken.get(p, 0) <= j)
        places.append(place)
        taken[place] = last_use[j]
        types = (TYPES.index("long long" if t == INDEX else t) for t in (kind, work or kind))
        a, b, c = [*(places[operand] for operand in operands), 0, 0, 0][:3]
        yield FORMS.index(form), *types, argument, a, b, c, place
