"""What `auto` can use of a loss: its columns, its curvature and its dual."""

from __future__ import annotations

from ..._backend.matrices import Dense
from .._base import Loss
from .._blockwise import Blockwise
from .._function import Function
from .._linear import LinearModel
from .._matrix import Quadratic
from .._regularizers import Ridge
from .._sum import Leading, Sum
from .base import LossStructure
from .blocks import BlockModel
from .model import Model
from .others import Declared, QuadraticForm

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
