"""Tuples, lists and dicts of arrays, nested to any depth."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._backend import arrays


def is_tree(x: object) -> bool:
    """Whether x is a container of arrays. A rectangular nest of plain numbers is one array."""
    if isinstance(x, (list, tuple)):
        return hasattr(x, "_fields") or _plain_shape(x) is None
    return isinstance(x, Mapping)


def _plain_shape(x: Any) -> tuple[int, ...] | None:
    if not isinstance(x, (list, tuple)):
        return None if arrays.is_array(x) or isinstance(x, Mapping) else ()
    if all(isinstance(entry, (int, float, complex, np.generic)) for entry in x):
        return (len(x),)
    first, *others = {_plain_shape(entry) for entry in x}
    return None if first is None or others else (len(x), *first)


def keys(tree: Any) -> list[Any]:
    return list(tree) if isinstance(tree, Mapping) else list(range(len(tree)))


def rebuild(tree: Any, children: list[Any]) -> Any:
    """A container of the same kind, with other children."""
    if isinstance(tree, Mapping):
        pairs = dict(zip(tree, children, strict=True))
        return pairs if hasattr(tree, "default_factory") else type(tree)(pairs)  # type: ignore[call-arg]
    return type(tree)(*children) if hasattr(tree, "_fields") else type(tree)(children)


def leaves(tree: Any) -> Iterator[Any]:
    if is_tree(tree):
        for key in keys(tree):
            yield from leaves(tree[key])
    else:
        yield tree


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of each leaf of `tree`, and of what the others hold in its place."""
    if not is_tree(tree):
        return function(tree, *others)
    children = [map_leaves(function, tree[k], *(other[k] for other in others)) for k in keys(tree)]
    return rebuild(tree, children)


def join(tree: Any) -> Any:
    """The entries of all the leaves, end to end."""
    parts = [arrays.flat(leaf) for leaf in leaves(tree)]
    return arrays.namespace(parts[0]).concat(parts)


def cut(vector: Any, like: Any) -> Any:
    """The inverse of `join`, into the structure, shapes and dtypes of `like`."""
    xp = arrays.namespace(vector)
    edges = pairwise(accumulate(map(arrays.size, leaves(like)), initial=0))

    def piece(leaf: Any) -> Any:
        part = xp.reshape(vector[slice(*next(edges))], leaf.shape)
        real = arrays.is_complex(part) and not arrays.is_complex(leaf)
        return xp.astype(xp.real(part) if real else part, leaf.dtype, copy=False)

    return map_leaves(piece, like)


def matches(tree: Any, other: Any) -> bool:
    """Whether `other` has the same keys, or length, at the top level."""
    kind = Mapping if isinstance(tree, Mapping) else (list, tuple)
    return isinstance(other, kind) and set(keys(tree)) == set(keys(other))


def outline(tree: Any) -> str:
    if isinstance(tree, Mapping):
        return f"a dict with the keys {list(tree)}"
    return f"a {type(tree).__name__} of {len(tree)} entries"
