"""Gradients by PyTorch's or JAX's automatic differentiation."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from .. import arrays
from ..arrays import Array

Function = Callable[[list[Array]], Any]


def is_available(x: Array) -> bool:
    return arrays.library(x) in ("torch", "jax")


def unrecorded(x: Array) -> AbstractContextManager[Any]:
    """For a value alone, which needs no graph."""
    is_needless = arrays.library(x) == "torch" and not arrays.RECORDING.get()
    return sys.modules["torch"].no_grad() if is_needless else nullcontext()


@contextmanager
def _naming_inference_mode() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
        raise RuntimeError(
            "f uses a tensor that was made inside torch.inference_mode(), and PyTorch cannot "
            "differentiate through those. Make it under torch.no_grad() instead, or clone it "
            "outside inference_mode, or pass jac."
        ) from error


def value_and_grad(f: Function, leaves: list[Array]) -> tuple[Array, list[Array]]:
    """f's values, and the gradient of their sum.

    For a complex leaf the gradient is ∂f/∂Re + i·∂f/∂Im, the direction of steepest ascent.
    """
    if arrays.library(leaves[0]) == "jax":
        jax = sys.modules["jax"]

        def summed(leaves: list[Array]) -> tuple[Array, Array]:
            return jax.numpy.sum(jax.numpy.asarray(value := f(leaves))), value

        (_, value), grads = jax.value_and_grad(summed, has_aux=True)(leaves)
        return value, [grad.conj() if arrays.is_complex(grad) else grad for grad in grads]
    torch, is_recorded = sys.modules["torch"], arrays.RECORDING.get()
    with torch.inference_mode(False), torch.enable_grad(), _naming_inference_mode():
        inputs = [x.clone() if x.is_inference() else x for x in leaves]
        inputs = [x.view_as(x) if is_recorded and x.requires_grad else x.detach() for x in inputs]
        inputs = [x.requires_grad_() for x in inputs]
        value = f(inputs)
        grads = [None] * len(inputs)
        if getattr(value, "requires_grad", False):
            # Unlike `backward`, this leaves every `.grad` alone. The graph is kept only so that
            # any part of it that the caller built beforehand survives; ours goes with `value`.
            total = value.sum() if value.ndim else value
            grads = torch.autograd.grad(
                total, inputs, allow_unused=True, retain_graph=True, create_graph=is_recorded
            )
    if all(grad is None for grad in grads):
        raise TypeError(
            "PyTorch finds no path from x to the value of f. Write f in torch operations, with no "
            "detach, item or NumPy on the way, or pass jac."
        )
    pairs = zip(leaves, grads, strict=True)
    return arrays.detach(value), [
        torch.zeros_like(x) if g is None else g.resolve_conj() for x, g in pairs
    ]
