"""What `auto` can use of a loss: its columns, its curvature and its dual."""

from __future__ import annotations

import copy
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.matrices import Dense
from ..._inputs import trees
from .._base import Loss
from .._blockwise import Blockwise
from .._function import Function
from .._linear import LinearModel
from .._matrix import Quadratic
from .._regularizers import Ridge
from .._sum import Leading, Sum
from .base import LossStructure, usable
from .blocks import BlockModel
from .model import Model
from .others import Declared, QuadraticForm

__all__ = [
    "Declared",
    "LossStructure",
    "Model",
    "declared_curvatures",
    "declared_hessian",
    "loss_structure",
    "usable",
]

PROTOCOL = ("restrict", "curvatures", "hessian", "duality_gap")


def loss_structure(f: Loss) -> LossStructure | None:
    """For a bound f of one real array."""
    if isinstance(f, Sum):
        return _of_sum(f)
    if isinstance(f, LinearModel):
        return Model(f)
    if isinstance(f, Blockwise):
        return BlockModel(f)
    if isinstance(f, Quadratic) and isinstance(f._map.matrix, Dense) and f._symmetric:
        return QuadraticForm(f)
    if isinstance(f, Function) and not f.intercept and any(hasattr(f.f, n) for n in PROTOCOL):
        return Declared(f, f._like)
    return None


def _of_sum(f: Sum) -> LossStructure | None:
    """A multiple of one model, plus any ridges."""
    ridge, others = None, []
    for term, factor in zip(f.terms, f.factors, strict=True):
        core = term.f if isinstance(term, Leading) else term
        if isinstance(core, Ridge):
            ridge = factor * core.strength + (0.0 if ridge is None else ridge)
        else:
            others.append((term, factor))
    if len(others) != 1:
        return None
    model, factor = others[0]
    if not (isinstance(model, (LinearModel, Blockwise)) and model._is_sum_of_rows and factor > 0):
        return None
    structure = (BlockModel if isinstance(model, Blockwise) else Model)(model._times(factor))
    structure.ridge = ridge
    return structure


def _summands(f: Loss) -> list[tuple[Any, Loss]]:
    return list(zip(f.factors, f.terms, strict=True)) if isinstance(f, Sum) else [(1.0, f)]


def declared_curvatures(f: Loss, x: Any) -> tuple[Any, Array | None] | None:
    """About the Hessian's diagonal after centring, in the form of a real x; and the means.

    None unless every summand of the bound f declares its own.
    """
    total, means = None, None
    for factor, term in _summands(f):
        part = term._diagonal_at(x)
        if part is None:
            structure = None if trees.is_tree(x) or not x.ndim else loss_structure(term)
            rows, own = (None, None) if structure is None else structure.curvatures(x)
            if rows is None:
                return None
            xp = arrays.namespace(x)
            if own is not None and means is not None:  # centred for another model
                rows = xp.concat([rows[:-1] + rows[-1] * (own - means) ** 2, rows[-1:]])
            means = own if means is None else means
            part = xp.zeros_like(x) + xp.reshape(rows, (-1,) + (1,) * (x.ndim - 1))
        part = trees.map_leaves(lambda leaf, c=factor: c * leaf, part)
        total = part if total is None else trees.map_leaves(lambda a, b: a + b, total, part)
    return total, means


def declared_hessian(f: Loss, x: Array, means: Array | None) -> tuple[Array, Loss | None]:
    """For a vector x: the centred Hessian of the summands that can write theirs out, or 0; and
    the sum of the others, if there are any."""
    total: Any = 0.0
    others = []
    for factor, term in _summands(f):
        structure = loss_structure(term)
        hessian = None if structure is None else structure.centred_hessian(x, means)
        if hessian is None:
            others.append((factor, term))
        else:
            total = total + factor * hessian
    if not others or not isinstance(f, Sum):
        return total, f if others else None
    rest = copy.copy(f)
    rest.factors, rest.terms = map(list, zip(*others, strict=True))
    return total, rest
