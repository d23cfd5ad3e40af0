"""JAX's control flow, for records in which Python's numbers and None stand beside tracers.

A part that is None on one path and an array on another counts as zeros on the first. `real` is the
dtype of every real number.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array


def while_loop(
    go_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any, real: Any
) -> Any:
    carry = settled(carry, real)
    step, shapes = _recorded(body, real, carry)
    filled = _fitted(carry, shapes, may_grow=True)
    if _outline(filled) != _outline(carry):
        return while_loop(go_on, body, filled, real)
    return _loop(go_on, lambda old: _fitted(step(old), old), carry, real)


def when(condition: Array, then: Callable[[], Any], otherwise: Any, real: Any) -> Any:
    """`lax.cond`, which under `jax.vmap` would do the work even if no problem needed it."""
    cond, (step, shapes) = sys.modules["jax"].lax.cond, _recorded(then, real)
    other = _fitted(settled(otherwise, real), shapes, may_grow=True)
    packing = Packing(other, real)
    kept = packing.packed(other)

    def for_each() -> Any:
        return cond(condition, lambda: packing.packed(_fitted(step(), other)), lambda: kept)

    return packing.unpacked(cond(_in_any_problem()(condition), for_each, lambda: kept))


@cache
def _in_any_problem() -> Callable[[Array], Array]:
    """The identity, which `jax.vmap` turns into one answer for its whole batch."""
    anywhere = sys.modules["jax"].custom_batching.custom_vmap(lambda flag: flag)
    anywhere.def_vmap(lambda size, batched, flags: (anywhere(flags.any()), False))
    return anywhere


def retry(attempt: Callable[[Any], Any], plan: Any, real: Any) -> tuple[Any, Any]:
    """The last outcome and plan of `attempt(plan) -> (outcome, next plan, done)`."""
    plan = settled(plan, real)
    step, shapes = _recorded(attempt, real, plan)
    first = _fitted((None, plan, None), shapes)
    return _loop(lambda last: ~last[2], lambda last: _fitted(step(last[1]), last), first, real)[:2]


def _loop(go_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any, real: Any) -> Any:
    packing = Packing(carry, real)
    last = sys.modules["jax"].lax.while_loop(
        lambda packed: go_on(packing.unpacked(packed)),
        lambda packed: packing.packed(body(packing.unpacked(packed))),
        packing.packed(carry),
    )
    return packing.unpacked(last)


class Packing:
    """A record with its real scalars in one vector, and its other scalars in another.

    XLA makes a kernel for each output, and repeats in each the arithmetic that they share. For the
    dozens of scalars in a state, that would double the time to compile.
    """

    def __init__(self, model: Any, real: Any) -> None:
        leaves, self.structure = sys.modules["jax"].tree.flatten(model)
        self.kinds = [None if np.ndim(leaf) else leaf.dtype for leaf in leaves]
        self.dtypes = (real, np.int32)
        self.places = [2 if kind is None else int(kind.kind != "f") for kind in self.kinds]

    def _sorted(self, tree: Any) -> list[list[Any]]:
        groups: list[list[Any]] = [[], [], []]
        for leaf, place in zip(sys.modules["jax"].tree.leaves(tree), self.places, strict=True):
            groups[place].append(leaf)
        return groups

    def packed(self, tree: Any) -> tuple[Any, ...]:
        lax, (*scalars, rest) = sys.modules["jax"].lax, self._sorted(tree)

        def vector(entries: list[Any], dtype: Any) -> Array:
            # A selection is fused with what it selects from, where a concatenation is not.
            cases = [
                lax.broadcast(lax.convert_element_type(e, dtype), (len(entries),)) for e in entries
            ]
            return lax.select_n(lax.iota(np.int32, len(cases)), *cases) if cases else None

        return (*map(vector, scalars, self.dtypes), rest)

    def unpacked(self, packed: tuple[Any, ...]) -> Any:
        lax = sys.modules["jax"].lax

        def entries(vector: Array) -> Iterator[Array]:
            return (lax.index_in_dim(vector, i, keepdims=False) for i in range(len(vector)))

        groups = [iter(()) if v is None else entries(v) for v in packed[:2]]
        return self._filled([*groups, iter(packed[2])], lax.convert_element_type)

    def on_host(self, packed: tuple[Any, ...]) -> Any:
        """With Python's numbers, for one transfer."""
        vectors = sys.modules["jax"].device_get(packed[:2])
        groups = [iter(() if v is None else v.tolist()) for v in vectors]
        return self._filled(
            [*groups, iter(packed[2])],
            lambda entry, kind: bool(entry) if kind.kind == "b" else entry,
        )

    def _filled(self, groups: list[Iterator[Any]], cast: Callable[[Any, Any], Any]) -> Any:
        pairs = zip(self.places, self.kinds, strict=True)
        leaves = [next(groups[i]) if k is None else cast(next(groups[i]), k) for i, k in pairs]
        return sys.modules["jax"].tree.unflatten(self.structure, leaves)


def zeros_for(make: Callable[[], Any], real: Any) -> Any:
    return _fitted(None, _recorded(make, real)[1])


def settled(tree: Any, real: Any) -> Any:
    """With a JAX array of a definite dtype for every leaf."""
    jax = sys.modules["jax"]

    def cast(leaf: Any) -> Array:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
        dtype = {"f": real, "i": np.int32}.get(dtype.kind, dtype)
        if not isinstance(leaf, jax.Array):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def _recorded(work: Callable[..., Any], real: Any, *arguments: Any) -> tuple[Any, Any]:
    """`work` as a function that runs none of its Python again, and the shapes that it gives."""
    jax = sys.modules["jax"]
    record = jax.make_jaxpr(lambda *given: settled(work(*given), real), return_shape=True)
    program, shapes = record(*arguments)

    def replay(*given: Any) -> Any:
        leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return replay, shapes


def _outline(tree: Any) -> Any:
    leaves, structure = sys.modules["jax"].tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _fitted(tree: Any, model: Any, may_grow: bool = False) -> Any:
    """With the parts, shapes and dtypes of `model`; or with those of both, if it `may_grow`."""
    jnp = sys.modules["jax"].numpy
    if model is None:
        return tree
    if isinstance(model, (tuple, list)):
        pairs = zip(tree or (None,) * len(model), model, strict=True)
        return getattr(model, "_make", type(model))([_fitted(*pair, may_grow) for pair in pairs])
    if tree is None:
        return jnp.zeros(model.shape, model.dtype)
    shape = np.broadcast_shapes(np.shape(tree), model.shape) if may_grow else model.shape
    if (np.shape(tree), getattr(tree, "dtype", None)) == (shape, model.dtype):
        return tree
    return jnp.broadcast_to(jnp.asarray(tree, model.dtype), shape)
