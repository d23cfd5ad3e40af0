"""Telling PyTorch and JAX a derivative that they could not find for themselves."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

from .. import arrays
from ..arrays import Array
from .pytrees import arrays_in, mapped

T = TypeVar("T")
Linear = Callable[[Array], Array]

_DIFFERENTIATING = ("JVPTrace", "LinearizeTrace")


def is_live(x: Any) -> bool:
    """Whether a derivative may be taken with respect to x."""
    if (torch := sys.modules.get("torch")) is None or not isinstance(x, torch.Tensor):
        return arrays.is_traced(x)
    if x.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(x):
        return True
    return x.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(x)[1] is not None


def any_live(*values: Any) -> bool:
    """In arrays, terms or containers of them."""
    if "torch" not in sys.modules and "jax" not in sys.modules:
        return False
    return any(map(is_live, arrays_in(values)))


def is_lost_on(x: Array, values: Any) -> bool:
    """Whether these hold tracers of JAX's, which work on x would take for constants."""
    is_beside = "jax" not in sys.modules or arrays.library(x) == "jax"
    return not is_beside and any(map(arrays.is_traced, arrays_in(values)))


def frozen(value: T) -> T:
    """With constants for the live arrays in it, and a float for such a real number."""

    def constant(x: Array) -> Any:
        if not is_live(x):
            return x
        x = arrays.stopped(x)
        return x if x.ndim or is_live(x) or arrays.is_complex(x) else float(x)

    return mapped(constant, value) if "torch" in sys.modules or "jax" in sys.modules else value


@contextmanager
def recording(is_on: bool = True) -> Iterator[None]:
    """For work that is to be differentiated. Nothing is then detached, cached or done in place."""
    token = arrays.RECORDING.set(is_on)
    try:
        with ExitStack() as stack:
            if is_on and "torch" in sys.modules:
                stack.enter_context(_out_of_place()())
            yield
    finally:
        arrays.RECORDING.reset(token)


@cache
def _out_of_place() -> Any:
    """Our `x *= y` would overwrite what autograd has saved. As for JAX, it may make a new array."""
    torch = sys.modules["torch"]
    plain = {f"{name}_": getattr(torch, name) for name in ("add", "sub", "mul", "div")}

    class OutOfPlace(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            if (name := getattr(func, "__name__", "")) in plain:
                is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith("adprox_xp.")
                func = plain[name] if is_ours else func
            return func(*args, **(kwargs or {}))

    return OutOfPlace


# JAX's transformations.


def _traces() -> list[str]:
    trace, names = arrays.current_trace(), []
    while trace is not None:
        names.append(type(trace).__name__)
        trace = getattr(trace, "parent_trace", None)
    return names


def may_be_differentiated(x: Array) -> bool:
    """Whether JAX is differentiating work on x, or records it and so may do that later."""
    return arrays.is_tracing(x) and not set(_traces()) <= {"BatchTrace", "EvalTrace"}


@contextmanager
def with_numbers(x: Array, values: Any) -> Iterator[bool]:
    """Under `jax.grad` alone, constants are numbers, on which a solve can run as it does outside.

    Yields whether that is so for these.
    """
    is_idle = may_be_differentiated(x) and any(name in _DIFFERENTIATING for name in _traces())
    is_idle = is_idle and not any_live(frozen(values), arrays.namespace(x).zeros(()) + 0)
    token = arrays.IDLE_TRACE.set(arrays.current_trace() if is_idle else arrays.IDLE_TRACE.get())
    try:
        yield is_idle
    finally:
        arrays.IDLE_TRACE.reset(token)


def is_wanted(x: Array, is_asked_for: bool) -> bool:
    """Whether a solution like x is to have a derivative. PyTorch's must be asked for."""
    library = arrays.library(x)
    if is_asked_for and library not in ("jax", "torch"):
        raise TypeError(
            f"differentiable=True needs PyTorch or JAX, but x0 is a {library} array; convert the "
            "problem's arrays to one of those."
        )
    if library == "torch":
        return is_asked_for and sys.modules["torch"].is_grad_enabled()
    return may_be_differentiated(x)


# Derivatives of our own.


def with_derivative_of(value: Array, expression: Array) -> Array:
    """`value`, which changes as `expression` does."""
    value = arrays.stopped(value)
    if not is_live(expression):
        return value
    expression = arrays.namespace(value).broadcast_to(expression, value.shape)
    if arrays.library(value) == "jax":
        return _jax_rules()[0](value, expression.astype(value.dtype))
    return _torch_rules()[0].apply(value, expression.to(value.dtype))


def first_order(expression: Array, what: str) -> Array:
    """The same, but a second derivative of it, which would be wrong, is refused."""
    if not is_live(expression):
        return expression
    message = (
        f"{what} has a first derivative only, but a higher one was asked for. Take differences of "
        "the first."
    )
    if arrays.library(expression) == "jax":
        return _jax_rules()[1](message, expression)
    return _torch_rules()[1].apply(expression, message)


def linear_map(apply: Linear, transposed: Linear, b: Array) -> Array:
    """For a derivative alone: an array like b that changes by `apply` of b's change."""
    if not is_live(b):
        return arrays.namespace(b).zeros_like(b)
    if arrays.library(b) == "torch":
        return _torch_rules()[2].apply(b, apply, transposed)
    solve = sys.modules["jax"].lax.custom_linear_solve
    change = with_derivative_of(arrays.namespace(b).zeros_like(b), b)
    with recording(False):
        return solve(lambda u: u, change, lambda _, u: apply(u), lambda _, u: transposed(u))


@cache
def _jax_rules() -> tuple[Any, ...]:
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
    return standing_for, once


@cache
def _torch_rules() -> tuple[Any, ...]:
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
        _quietly,
        lambda ctx, change: (linear.apply(change, *ctx.rest[::-1]), None, None),
        lambda ctx, change, *_: linear.apply(change, *ctx.rest),
    )
    of_change = rule(
        lambda b, apply, transposed: torch.zeros_like(b),
        lambda ctx, change: (linear.apply(change, *ctx.rest[::-1]), None, None),
        lambda ctx, change, *_: linear.apply(change, *ctx.rest),
    )
    return standing_for, once, of_change


def _quietly(b: Array, apply: Linear, transposed: Linear) -> Array:
    with arrays.on_device(b), recording(False):
        return apply(b.detach())


# Linear maps from the libraries' own derivatives.


def transposed_jacobian(function: Callable[[Array], Array], x: Array) -> Linear | None:
    """At a real x, as a constant map. None if the library finds no path from x to the result."""
    if arrays.library(x) == "jax":
        errors = sys.modules["jax"].errors
        try:
            with recording():
                pull_back = sys.modules["jax"].vjp(function, x)[1]
        except (errors.TracerArrayConversionError, errors.ConcretizationTypeError):
            return None
        return lambda u: arrays.stopped(pull_back(u)[0])
    torch = sys.modules["torch"]
    with torch.enable_grad(), recording():
        image = function(x := x.detach().requires_grad_())

    def product(u: Array) -> Any:
        return torch.autograd.grad(image, x, u, retain_graph=True, allow_unused=True)[0]

    return product if image.requires_grad and product(image.detach()) is not None else None


def maps_at_once(x: Array) -> bool:
    """Whether `for_each` costs about as many calls as its function does once."""
    return arrays.library(x) == "jax"


def for_each(function: Linear, stack: Array) -> Array:
    """Of each array along the first axis."""
    if maps_at_once(stack):
        return sys.modules["jax"].vmap(function)(stack)
    return arrays.namespace(stack).stack([function(stack[i, ...]) for i in range(stack.shape[0])])


def on_demand(
    values: T,
    functions: Callable[[], dict[Any, tuple[Any, ...]]],
    constants: Any,
    differentiable: Callable[..., T],
) -> T:
    """`values`, with the derivatives of `differentiable(live, frozen, constants)`, under `jax.jit`.

    That is traced only if a derivative is asked for, and so when the tracers of now may be gone.
    So `functions()` gives each with arguments like its own, and they come back to it in two forms.
    """
    jax = sys.modules["jax"]
    with recording():
        programs = {name: jax.make_jaxpr(f)(*like) for name, (f, *like) in functions().items()}
    texts = {name: program.jaxpr for name, program in programs.items()}

    def bound(closed: dict[Any, Any]) -> dict[Any, Any]:
        def called(name: Any, *arguments: Any) -> Array:
            return jax.core.eval_jaxpr(texts[name], closed[name], *arguments)[0]

        return {name: partial(called, name) for name in texts}

    @jax.custom_jvp
    def attached(values: T, constants: Any, closed: Any) -> T:
        return values

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        _, constants, closed = primals
        leaves, structure = jax.tree.flatten(closed)
        changes, zero = jax.tree.leaves(tangents[2]), jax.custom_derivatives.SymbolicZero
        moving = [i for i, change in enumerate(changes) if not isinstance(change, zero)]
        still = bound(jax.tree.map(arrays.stopped, closed))

        def of_moving(*given: Array) -> T:
            new = dict(zip(moving, given, strict=True))
            live = bound(structure.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)]))
            return differentiable(live, still, constants)

        pairs = ([leaves[i] for i in moving], [changes[i] for i in moving])
        return jax.jvp(of_moving, *pairs)

    attached.defjvp(rule, symbolic_zeros=True)
    closed = {name: list(program.consts) for name, program in programs.items()}
    return attached(*jax.tree.map(arrays.stopped, (values, constants)), closed)
