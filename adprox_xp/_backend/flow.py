"""Loops and branches whose conditions are `scalars`, and so may be traced or be columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from .arrays import Array, Flag, is_free_to_read, is_tracing, namespace
from .libraries import tracing
from .scalars import is_single, maybe, negate, surely, where

T = TypeVar("T")
Plan = TypeVar("Plan")


class Counter(Protocol):
    """Of calls. A traced loop makes them once, so it must carry the counts."""

    def tally(self) -> Any: ...

    def set(self, tally: Any) -> None: ...


class Flow:
    """Run by Python. With columns, a body runs for every row until no row needs it."""

    is_compiled = False

    def loop(self, go_on: Callable[[T], Flag], body: Callable[[T], T], carry: T) -> T:
        """`while go_on(carry): carry = body(carry)`."""
        while (going := go_on(carry)) is True or _anywhere(going):
            carry = body(carry) if going is True else where(going, body(carry), carry)
        return carry

    def when(self, condition: Flag, then: Callable[[], T], otherwise: T) -> T:
        """`where`, for a side that is too much work to make in vain."""
        return where(condition, then(), otherwise) if _anywhere(condition) else otherwise

    def retry(self, attempt: Callable[[Plan], tuple[T, Plan, Flag]], plan: Plan) -> T:
        """Call `attempt(plan) -> (outcome, next plan, done)` until it is done."""
        outcome, plan, done = attempt(plan)
        while done is False:
            del outcome  # frees its arrays before the next attempt makes more
            outcome, plan, done = attempt(plan)
        if done is True:
            return outcome
        return self.loop(_is_open, lambda last: attempt(last[1]), (outcome, plan, done))[0]

    def reserved(self, make: Callable[[], T]) -> T | None:
        """A part of a state that can wait until it is used, unless shapes must be fixed."""
        return None

    def blank(self, make: Callable[[], T]) -> T | None:
        """Room for what `make` would give, without the work."""
        return None


class TracedFlow(Flow):
    """Handed to JAX. Each body is traced and compiled once."""

    is_compiled = True

    def __init__(self, real: Any, counter: Counter) -> None:
        self.real, self.counter = real, counter

    def _counting(self, work: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def counted(pair: tuple[Any, Any]) -> tuple[Any, Any]:
            self.counter.set(pair[1])
            return work(pair[0]), self.counter.tally()

        return counted

    def _counted(self, pair: tuple[T, Any]) -> T:
        self.counter.set(pair[1])
        return pair[0]

    def loop(self, go_on: Callable[[T], Flag], body: Callable[[T], T], carry: T) -> T:
        if not maybe(go_on(carry)):
            return carry
        first, counted = (carry, self.counter.tally()), self._counting(body)
        return self._counted(tracing.while_loop(lambda p: go_on(p[0]), counted, first, self.real))

    def when(self, condition: Flag, then: Callable[[], T], otherwise: T) -> T:
        if is_single(condition):
            return then() if condition else otherwise
        tally, counted = self.counter.tally(), self._counting(lambda _: then())
        pair = tracing.when(
            condition, lambda: counted((None, tally)), (otherwise, tally), self.real
        )
        return self._counted(pair)

    def retry(self, attempt: Callable[[Plan], tuple[T, Plan, Flag]], plan: Plan) -> T:
        counted = self._counting(attempt)

        def again(pair: tuple[Plan, Any]) -> tuple[T, tuple[Plan, Any], Flag]:
            (outcome, plan, done), tally = counted(pair)
            return outcome, (plan, tally), done

        outcome, (_, tally) = tracing.retry(again, (plan, self.counter.tally()), self.real)
        return self._counted((outcome, tally))

    def reserved(self, make: Callable[[], T]) -> T:
        return make()

    def blank(self, make: Callable[[], T]) -> T:
        tally = self.counter.tally()
        return self._counted((tracing.zeros_for(make, self.real), tally))


def flow_for(x: Array, counter: Counter) -> Flow:
    return TracedFlow(x.dtype, counter) if is_tracing(x) else Flow()


def _anywhere(condition: Flag) -> bool:
    return surely(condition) or (maybe(condition) and bool(namespace(condition).any(condition)))


def _is_open(attempted: tuple[Any, Any, Flag]) -> Flag:
    return negate(attempted[2])


def repeat(body: Callable[[T], T], carry: T, done: Callable[[T], Array], most: int) -> T:
    """A loop of at most `most` rounds, with no transfer to the host.

    A device cannot tell the host for free that it is done, so it runs every round. Rounds past the
    end must do no harm.
    """
    for _ in range(most):
        if is_free_to_read(finished := done(carry)) and finished:
            break
        carry = body(carry)
    return carry
