"""The Hessian of a model on the few rows of x that g leaves free."""

from __future__ import annotations

import math
from functools import partial

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.primitives import factors, indexing
from .._inputs.space import ArraySpace
from ..losses._structure import Model, loss_structure
from ..prox._bends import Diagonal
from .equations import Map, Scaled
from .linear import Linear

MOST_SHARE = 0.5  # of the rows, beyond which a copy of their columns saves too little
MOST_WRITTEN = 2048  # rows, whose Hessian is still factored sooner than MINRES would end


class Support:
    """`index` has the free rows, with the intercept, and perhaps a few more."""

    def __init__(self, linear: Linear, scaled: Scaled, model: Model, index: Array) -> None:
        self.linear, self.scaled, self.xp, self.index = linear, scaled, scaled.xp, index
        self.space, intercept = scaled.given.space, model.loss.intercept
        x, xp = self.space.unpack(scaled.frame.original(linear.x)), self.xp
        self.columns = index[:-1] if intercept else index
        self.model = model if index.shape[0] == x.shape[0] else model.restricted(self.columns)
        count = x.shape[0] - intercept
        ridge = xp.zeros_like(x[:count, ...]) + (0.0 if model.ridge is None else model.ridge)
        self.ridge = xp.concat([ridge, xp.zeros_like(x[count:, ...])])
        # An entry that is held at a bound adds to the predictions, so these need all of x.
        self.row_weights = partial(model._row_weights, x, 0.0)
        loss = model.loss
        self.outer = (
            loss._weighted if loss._is_quadratic else loss._outer_hessian(model.predictions(x))
        )

    @classmethod
    def of(cls, linear: Linear) -> Support | None:
        if (scaled := linear.scaled) is None or linear.has_h or scaled.given.is_batch:
            return None
        space, xp, model = scaled.given.space, scaled.xp, loss_structure(scaled.given.f)
        if not isinstance(model, Model) or not model.restricts or space.is_complex:
            return None
        assert isinstance(space, ArraySpace)
        moves = xp.reshape(linear.free(arrays.jitter(linear.x, 0)), (space.shape[0], -1))
        scores = xp.astype(xp.any(moves != 0, axis=1), moves.dtype)
        size = indexing.steady_size(max(int(xp.sum(scores)), 2), scores)
        size = size if size <= MOST_SHARE * space.shape[0] else space.shape[0]
        return cls(linear, scaled, model, indexing.largest(scores, size))

    def product(self, d: Array) -> Array:
        """H·d, for a d that is 0 elsewhere. It is right on these rows alone."""
        frame, loss, xp = self.scaled.frame, self.model.loss, self.xp
        d = self.space.unpack(frame.original(d))
        change = loss._product(xp.astype(indexing.take_rows(d, self.index), loss._dtype))
        image = loss._pull_back(self.outer(change))
        image = indexing.scatter_rows(xp.astype(image, d.dtype), self.index, d.shape[0])
        return self.scaled.units.step * frame.scaled_gradient(
            self.space.pack(image + self.ridge * d)
        )

    def solver(self) -> Map | None:
        """Of the symmetric system, by a factor. None unless x is a vector and g is entrywise."""
        scaled, xp, index, x = self.scaled, self.xp, self.index, self.linear.x
        step, costs = scaled.units.step, self.model.costs()
        bend = self.linear.bend if scaled.g else Diagonal(xp.zeros_like(x))
        is_written = costs is not None and costs.hessian < math.inf and self.space.is_flat
        is_written = is_written and self.model.loss._is_entrywise
        if not (is_written and isinstance(bend, Diagonal) and index.shape[0] <= MOST_WRITTEN):
            return None
        held, scales, ridge = (
            xp.take(a, index) for a in (bend.entries, scaled.frame.scales, self.ridge)
        )
        means, loss = scaled.frame.means, self.model.loss
        centred = loss._with(
            self.model.matrix, None if means is None else xp.take(means, self.columns)
        )
        free, identity = 1 - held, arrays.identity(held)
        hessian = Model(centred)._gram(self.row_weights(), x) + identity * ridge
        matrix = (step * free * scales)[:, None] * hessian * (free * scales)
        inverse = factors.solve(matrix + identity * xp.where(free > 0, free * held, 1.0), identity)
        return lambda b: indexing.scatter_rows(inverse @ xp.take(b, index), index, x.shape[0])
