"""Scalar arithmetic and control flow that run alike on Python floats and on JAX tracers."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from .arrays import Array, Scalar, is_free_to_read, is_traced
from .libraries.pytrees import while_loop

Outcome = TypeVar("Outcome")
Plan = TypeVar("Plan")


def _jnp() -> Any:
    return sys.modules["jax"].numpy


def sqrt(a: Scalar) -> Scalar:
    """√a."""
    return math.sqrt(a) if type(a) is float or not is_traced(a) else _jnp().sqrt(a)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """min{a, b}."""
    less = b < a
    return b if less is True else a if less is False else where(less, b, a)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """max{a, b}."""
    more = b > a
    return b if more is True else a if more is False else where(more, b, a)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """a/b, with a/0 = ∞ as in the paper."""
    if type(b) is float or not is_traced(b):
        return a / b if b else math.inf
    return where(b == 0, math.inf, a / b)


def where(condition: Any, a: Scalar, b: Scalar) -> Scalar:
    if condition is True:
        return a
    if condition is False:
        return b
    return _jnp().where(condition, a, b) if is_traced(condition) else a if condition else b


def negate(condition: Any) -> Any:
    return condition ^ True


def retry(attempt: Callable[[Plan], tuple[Outcome, Plan, Any]], plan: Plan) -> tuple[Outcome, Plan]:
    """Call `attempt(plan) -> (outcome, next plan, done)` until it is done."""
    outcome, plan, done = attempt(plan)
    while done is False:
        del outcome  # frees its arrays before the next attempt makes more
        outcome, plan, done = attempt(plan)
    outcome, plan, _ = loop(
        lambda carry: negate(carry[2]), lambda carry: attempt(carry[1]), (outcome, plan, done)
    )
    return outcome, plan


def loop(go_on: Callable[[Plan], Any], body: Callable[[Plan], Plan], carry: Plan) -> Plan:
    """`while go_on(carry): carry = body(carry)`, handed to JAX if the condition is traced."""
    while (going := go_on(carry)) is True:
        carry = body(carry)
    return carry if going is False else while_loop(go_on, body, carry)


def repeat(
    body: Callable[[Plan], Plan], carry: Plan, done: Callable[[Plan], Array], most: int
) -> Plan:
    """`loop` for at most `most` rounds, with no transfer to the host.

    A device cannot tell the host for free that it is done, so it runs every round. Rounds past the
    end must do no harm.
    """
    if is_traced(done(carry)):
        counted = while_loop(
            lambda state: (state[0] < most) & ~done(state[1]),
            lambda state: (state[0] + 1, body(state[1])),
            (0, carry),
        )
        return counted[1]
    for _ in range(most):
        if is_free_to_read(finished := done(carry)) and finished:
            break
        carry = body(carry)
    return carry


def when(condition: Any, then: Callable[[], Outcome], otherwise: Outcome) -> Outcome:
    """`then() if condition else otherwise`, where JAX too does the work only if it must."""
    if not is_traced(condition):
        return then() if condition else otherwise
    return while_loop(lambda state: state[0], lambda _: (False, then()), (condition, otherwise))[1]
