"""Three operations with derivatives of our own. `derivatives` says what they do."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from ..arrays import Array


class Rules(NamedTuple):
    with_derivative_of: Callable[[Array, Array], Array]
    first_order: Callable[[str, Array], Array]
    linear_map: Callable[[Array, Any, Any], Array]


@cache
def for_jax() -> Rules:
    jax = sys.modules["jax"]

    @jax.custom_jvp
    def standing_for(value: Array, expression: Array) -> Array:
        return value

    standing_for.defjvp(lambda primals, tangents: (standing_for(*primals), tangents[1]))

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def tripwire(message: str, x: Array) -> Array:
        return jax.numpy.ones_like(x)

    @tripwire.defjvp
    def refuse(message: str, primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(message)

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def once(message: str, x: Array) -> Array:
        return x

    once.defjvp(lambda message, x, dx: (once(message, *x), tripwire(message, *x) * dx[0]))

    def linear(b: Array, apply: Any, transposed: Any) -> Array:
        change, solve = standing_for(jax.numpy.zeros_like(b), b), jax.lax.custom_linear_solve
        return solve(lambda u: u, change, lambda _, u: apply(u), lambda _, u: transposed(u))

    return Rules(standing_for, once, linear)


@cache
def for_torch() -> Rules:
    torch = sys.modules["torch"]

    def rule(forward: Any, backward: Any, jvp: Any, saves: bool = False) -> Any:
        """The last two take the arguments after the first, and then the changes."""

        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            ctx.rest = inputs[1:]
            if saves:
                ctx.save_for_backward(inputs[0])
                ctx.save_for_forward(inputs[0])

        methods = {
            "forward": forward,
            "setup_context": setup_context,
            "backward": backward,
            "jvp": jvp,
        }
        static = {name: staticmethod(method) for name, method in methods.items()}
        return type(
            "Derivative", (torch.autograd.Function,), {**static, "generate_vmap_rule": True}
        )

    def refuse(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(ctx.rest[0])

    tripwire = rule(lambda x, message: torch.ones_like(x), refuse, refuse)

    def tripped(ctx: Any, change: Array, *_: Any) -> Array:
        return change * tripwire.apply(ctx.saved_tensors[0], ctx.rest[0])

    standing_for = rule(
        lambda value, expression: value.clone(),
        lambda ctx, change: (None, change),
        lambda ctx, _, change: change,
    )
    once = rule(
        lambda x, message: x.clone(),
        lambda ctx, change: (tripped(ctx, change), None),
        tripped,
        True,
    )
    linear: Any = rule(
        lambda b, apply, transposed: apply(b),
        lambda ctx, change: (linear.apply(change, *ctx.rest[::-1]), None, None),
        lambda ctx, change, *_: linear.apply(change, *ctx.rest),
    )
    of_change = rule(
        lambda b, apply, transposed: torch.zeros_like(b),
        lambda ctx, change: (linear.apply(change, *ctx.rest[::-1]), None, None),
        lambda ctx, change, *_: linear.apply(change, *ctx.rest),
    )
    return Rules(standing_for.apply, lambda message, x: once.apply(x, message), of_change.apply)
