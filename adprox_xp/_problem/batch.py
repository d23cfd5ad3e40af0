"""Many independent problems, any of which can be made one `Problem` with a row of x for each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._inputs import checks, trees
from .._inputs.problems import Problems
from .._inputs.space import first_array, space_of
from .._inputs.term import runs_user_code
from .binding import Sources, bind, defined
from .problem import Problem
from .terms import Counts


class Batch:
    def __init__(self, sources: Sources, start: Any, batch_axis: Any) -> None:
        if sources.pairs:
            raise ValueError(
                f"a batch takes no third term, but h is {checks.describe(sources.pairs[0][0])}; "
                "solve the problems in a loop, or under jax.vmap."
            )
        self.sources = sources.as_constants()
        self.problems, self.counts = Problems(batch_axis, start), Counts()
        self.count = self.problems.total
        with arrays.on_device(first_array(start)), arrays.quiet():
            inner = self.problems.inward(start)
            self.space = space_of(inner, is_batch=True)
            self.x = self.space.pack(inner)
            self.whole = self.of()
        # A function of the user's is called for every problem, whichever of them are at work.
        self.is_called_whole = runs_user_code(f := sources.f) and not hasattr(
            getattr(f, "f", f), "subset"
        )

    def of(self, index: np.ndarray | None = None) -> Problem:
        """Those at these increasing positions; by default, all."""
        return self._bound(self.problems if index is None else self.problems.only(index))

    def alone(self, number: int) -> Problem:
        """One, with a vector for x."""
        return self._bound(self.problems.alone(number))

    def _bound(self, problems: Problems) -> Problem:
        start, f, g = problems.start, self.sources.f, self.sources.g
        f = f._batched(start, problems)
        if g is not None:
            rows = problems.own_shape(start)[0] - 1 if f.intercept else None
            g = g._batched(start if rows is None else problems.with_rows(start, rows), problems)
        inner = problems.inward(start)
        x = space_of(inner, problems.over.is_batch).pack(inner)
        return bind(replace(self.sources, f=f, g=g), inner, x, self.counts)

    def rest_at(self, x: Array) -> None:
        """Where the user's f is to find the problems that are not at work: in g's domain."""
        if runs_user_code(self.sources.f):
            inside = self.space.unpack(self.whole.into_domain(x))
            self.problems = Problems(self.problems.batch_axis, self.problems.outward(inside))

    def unpack(self, x: Array) -> Any:
        """The caller's x, from a row for every problem."""
        return trees.closed(self.problems.outward(self.space.unpack(x)))


Posing = tuple[Problem, Array, Batch | None]  # the problem, its flat x0, and the batch if it is one


def posed(sources: Sources, start: Any, batch_axis: Any) -> Posing:
    if batch_axis is None:
        return *defined(sources, start), None
    batch = Batch(sources, start, batch_axis)
    return batch.whole, batch.x, batch
