"""Hypothesis strategies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._backend.arrays import Array
from .._backend.optional import require
from .._inputs import checks
from ._planted import KINDS, PENALTIES, Planted, planted_problem

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


def convex_problems(
    kinds: str | Sequence[str] = KINDS,
    penalties: str | Sequence[str] = PENALTIES,
    *,
    sizes: Sequence[int] = (1, 2, 5, 12),
    singular: bool = True,
    max_condition: float = 1e8,
    max_scale: float = 1e6,
    like: Array | None = None,
) -> SearchStrategy[Planted]:
    """A Hypothesis strategy that draws the arguments of `planted_problem`.

    Args:
        kinds, penalties, sizes: The values to draw from.
        singular: Whether the Hessian may be singular.
        max_condition: The largest condition number.
        max_scale: F and x are each scaled by a factor between its inverse and itself.
        like: An array whose library, device and dtype to use.
    """
    st = require("hypothesis.strategies", "testing", "convex_problems")

    def among(name: str, chosen: str | Sequence[str], known: Sequence[str]) -> SearchStrategy[str]:
        chosen = [chosen] if isinstance(chosen, str) else chosen
        return st.sampled_from([checks.choice(name, entry, known) for entry in chosen])

    def powers(low: float, high: float) -> SearchStrategy[float]:
        return st.floats(low, high).map(lambda exponent: 10.0**exponent)

    decades = math.log10(checks.number("max_scale", max_scale, 1.0))
    return st.builds(
        planted_problem,
        among("kinds", kinds, KINDS),
        among("penalties", penalties, PENALTIES),
        size=st.sampled_from(sizes),
        rank=st.sampled_from([None, None, 1, 3] if singular else [None]),
        condition=powers(0, math.log10(checks.number("max_condition", max_condition, 1.0))),
        f_scale=powers(-decades, decades),
        x_scale=powers(-decades, decades),
        distance=powers(-1, 1),
        seed=st.integers(0, 2**32 - 1),
        like=st.just(like),
    )
