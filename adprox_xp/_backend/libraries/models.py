"""The containers in which JAX's and PyTorch's users keep a model's parameters."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any


def taken_apart(node: Any) -> tuple[list[Any], list[Any], Any] | None:
    """One level of a JAX pytree: its keys, its children, and what has `unflatten`. Else None."""
    if not hasattr(jax := sys.modules.get("jax"), "tree_util") or node is None:
        return None
    assert jax is not None
    pairs, kind = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda part: part is not node)
    if pairs and not pairs[0][0]:
        return None
    return [_key(path[0]) for path, _ in pairs], [child for _, child in pairs], kind


def _key(entry: Any) -> Any:
    return next((getattr(entry, n) for n in ("name", "key", "idx") if hasattr(entry, n)), entry)


def has_float_settings(node: Any) -> bool:
    """Whether its Python floats are settings and not parameters, as they are for Equinox."""
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def parameters_of(x: Any) -> Any:
    """A dict for a PyTorch module or its `named_parameters()`, and a list for `parameters()`."""
    if (torch := sys.modules.get("torch")) is None:
        return x
    if isinstance(x, torch.nn.Module):
        return dict(x.named_parameters())
    if not isinstance(x, Iterator):
        return x
    entries = list(x)
    is_named = all(type(e) is tuple and len(e) == 2 and type(e[0]) is str for e in entries)
    return dict(entries) if is_named and entries else entries


def is_parameter(x: Any, is_trainable: bool) -> bool:
    torch = sys.modules.get("torch")
    return bool(torch and isinstance(x, torch.nn.Parameter) and x.requires_grad == is_trainable)
