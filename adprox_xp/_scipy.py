"""`minimize` as a `method=` of `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _checks, rules
from ._api import minimize
from ._backend import arrays
from ._backend.optional import require
from ._driver import unwarned
from ._problem import Problem, define
from ._result import State, Status
from .prox import Box
from .prox._calculus import add
from .prox._function import as_penalty

DIFFERENCES = ("2-point", "3-point", "cs")
STOPPED = 99  # SciPy's status after a callback's StopIteration
AT_NOISE = "Converged as far as finite differences allow."
BAD_START = "fun or its gradient is not finite at x0; start inside fun's domain."


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    g: Any = None,
    rule: str | rules.Rule = "auto",
    step0: float | None = None,
    max_time: float | None = None,
    **unknown: Any,
) -> Any:
    """For `scipy.optimize.minimize(fun, x0, method=scipy_method)`. Returns an `OptimizeResult`.

    The arguments up to `callback` are SciPy's. Without `jac`, the gradient comes from central
    differences within the bounds. A failure is reported by `status`, with no warning. The rest
    come through `options=`:

    Args:
        maxiter: The most iterations, by default 10,000.
        disp: Whether to print a summary at the end.
        g: A penalty or a constraint, which is added to `fun`.
        rule: What `minimize` takes as `method`.
        step0: The first step.
        max_time: The most seconds to take.
    """
    optimize = require("scipy.optimize", "sparse", "scipy_method")
    _refuse_constraints(constraints)
    for name, given, what in (("hess", hess, ""), ("hessp", hessp, "-vector product")):
        if given is not None:
            text = f"Method scipy_method does not use Hessian{what} information ({name})."
            warnings.warn(text, RuntimeWarning, stacklevel=3)
    if unknown:
        text = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(text, optimize.OptimizeWarning, stacklevel=3)

    x = np.atleast_1d(_checks.as_floating("x0", arrays.to_host(x0)))
    if x.ndim != 1:
        raise ValueError(f"x0 must be a vector; got shape {x.shape}. Flatten it.")
    maxiter = _checks.count("maxiter", 10_000 if maxiter is None else maxiter)
    lower, upper = _limits(bounds, x)
    g = _with_bounds(g, lower, upper)
    f = _Objective(fun, jac, args if isinstance(args, tuple) else (args,), lower, upper)
    problem, x = define(f.value, x, g, f.gradient)
    observer = _Observer(callback, f, problem, optimize.OptimizeResult, tol != 0)

    with arrays.quiet():
        x = np.array(problem.into_domain(x))
        value, gradient = f.value(x), f.gradient(x)
    if np.isfinite(value) and np.isfinite(gradient).all():
        if tol is None and f.by_differences:
            tol = 1e-7 if f.eps < 1e-10 else 1e-3
        with unwarned():
            result = minimize(
                f.value,
                x,
                g,
                jac=f.gradient,
                method=rule,
                tol=tol,
                max_iter=maxiter,
                max_time=max_time,
                step0=step0,
                callback=observer,
            )
        x, gradient, nit = result.x, result.state.grad, result.nit
        value = f.value(x) if result.fun is None else result.fun
        status, message = int(result.status), result.message.replace("max_iter", "maxiter")
        if result.status is Status.CALLBACK and observer.at_noise:
            status, message = int(Status.CONVERGED), AT_NOISE
        elif result.status is Status.CALLBACK:
            status, message = STOPPED, "`callback` raised `StopIteration`."
    else:
        status, message, nit = int(Status.NON_FINITE), BAD_START, 0

    if disp:
        print(f"{message}\n    fun: {value:.10g}\n    nit: {nit}, nfev: {f.nfev}, njev: {f.njev}")
    return optimize.OptimizeResult(
        x=x,
        fun=value,
        jac=gradient,
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        nit=nit,
        nfev=f.nfev,
        njev=f.njev,
    )


def _refuse_constraints(constraints: Any) -> None:
    if constraints is not None and not (isinstance(constraints, (list, tuple)) and not constraints):
        raise ValueError(
            "scipy_method does not take constraints. Give limits on x as bounds=, and a simple "
            "set as options={'g': ...}, such as prox.Simplex(), prox.Affine(A, b) or "
            "prox.HalfSpace(a, b). For other constraints use method='SLSQP' or 'trust-constr'."
        )


def _limits(bounds: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound for each entry of x."""

    def filled(side: Any, absent: float) -> np.ndarray:
        if not (arrays.is_host(side) and side.dtype.kind == "f"):
            side = [absent if v is None else np.asarray(v, float).item() for v in side]
        return np.broadcast_to(side, x.shape).astype(x.real.dtype)

    try:
        if hasattr(bounds, "lb"):
            lower, upper = np.atleast_1d(bounds.lb, bounds.ub)
        else:
            lower, upper = zip(*([(None, None)] if bounds is None else bounds), strict=True)
        return filled(lower, -np.inf), filled(upper, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or a pair (min, max) for each of the {x.size} entries of "
            f"x0, with None for no limit; got {_checks.describe(bounds)}."
        ) from error


def _with_bounds(g: Any, lower: np.ndarray, upper: np.ndarray) -> Any:
    if np.all(lower == -np.inf) and np.all(upper == np.inf):
        return g
    box = Box(lower, upper)
    if g is None:
        return box
    penalty = as_penalty("g", g)
    try:
        return add(penalty, box)
    except TypeError as error:
        raise ValueError(
            f"g is {_checks.describe(g)}, whose prox within bounds has no known form. Use bounds "
            "with L1, ElasticNet, SquaredL2 or Box; or leave them out, and pass a g whose prox "
            "keeps to them, such as prox.BoxSum or your own function (v, step)."
        ) from error


class _Objective:
    """`fun` and its gradient: counted, given copies of x, and not asked twice in a row."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function; got {_checks.describe(fun)}.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            _checks.choice("jac, if not a function, True or None,", jac, DIFFERENCES)
        self.fun, self.jac, self.args, self.lower, self.upper = fun, jac, args, lower, upper
        self.by_differences = not (jac is True or callable(jac))
        self.nfev = self.njev = 0
        self.eps = float(np.finfo(lower.dtype).eps)  # of x or of fun's values, if that is coarser
        self._x: Any = None
        self._value: float | None = None
        self._gradient: Any = None

    def value(self, x: np.ndarray) -> float:
        self._move_to(x)
        if self._value is None:
            self._value = self._call(x)
        return self._value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._move_to(x)
        if self.jac is True:
            self.value(x)
        elif self._gradient is None:
            self._keep(self._differences(x) if self.by_differences else self._ask(self.jac, x))
        return self._gradient

    def noise_at(self, x: np.ndarray) -> float:
        """The rounding error of differences at x; 0 if that would take another value of `fun`."""
        if self._value is None or not np.array_equal(x, self._x):
            return 0.0
        return self.eps * abs(self._value) * float(np.linalg.norm(1 / self._spacing(x)))

    def _spacing(self, x: np.ndarray) -> np.ndarray:
        return self.eps ** (1 / 3) * np.maximum(np.abs(x), 1)

    def _move_to(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self._x, self._value, self._gradient = x.copy(), None, None

    def _ask(self, function: Any, x: np.ndarray) -> Any:
        return function(x.copy(), *self.args)

    def _keep(self, gradient: Any) -> None:
        self.njev += 1
        self._gradient = np.array(
            arrays.to_host(_checks.as_array("jac's result", gradient)), ndmin=1
        )

    def _call(self, x: np.ndarray) -> float:
        self.nfev += 1
        value = self._ask(self.fun, x)
        if self.jac is True:
            if not isinstance(value, (tuple, list)) or len(value) != 2:
                raise TypeError(
                    "with jac=True, fun must return (value, gradient); got "
                    f"{_checks.describe(value)}."
                )
            self._keep(value[1])
            value = value[0]
        if isinstance(value, float):
            return float(value)
        _checks.one_real_number("fun", value)
        value = arrays.to_host(value)
        if value.dtype.kind == "f":
            self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
        return float(value.item())

    def _differences(self, x: np.ndarray) -> np.ndarray:
        """The slope of a parabola through x and two more points, on one side if a bound is near."""
        if np.iscomplexobj(x):
            raise TypeError("x0 is complex, and finite differences need a real one; pass jac.")
        centre = self.value(x)
        h = self._spacing(x)
        below, above = x - self.lower, self.upper - x
        central = np.minimum(below, above) >= h
        side = np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        offsets = np.where(central, [-h, h], [side, 2 * side])
        points = np.clip(x + offsets, self.lower, self.upper).astype(x.dtype)

        slopes, probe = np.zeros(x.size), x.copy()
        for i, (near, far) in enumerate(points.T):
            a, b = float(near) - float(x[i]), float(far) - float(x[i])
            if a and b and a != b:
                terms = [(near, b / a / (b - a)), (far, -a / b / (b - a))]
            else:  # the bounds leave room for one more number, or for none
                terms = [(far, 1 / b)] if b else []
            for point, weight in terms:
                probe[i] = point
                slopes[i] += weight * (self._call(probe) - centre)
            probe[i] = x[i]
        return slopes


class _Observer:
    """Calls SciPy's kind of callback, and ends a run whose residual is lost in the differences."""

    def __init__(
        self, callback: Any, f: _Objective, problem: Problem, report: type, may_end: bool
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function; got {_checks.describe(callback)}.")
        self.callback, self.f, self.problem, self.report = callback, f, problem, report
        self.may_end, self.at_noise = may_end and f.by_differences, False
        try:
            self.by_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except (TypeError, ValueError):  # None, or a built-in with no signature
            self.by_result = False

    def __call__(self, state: State) -> bool:
        f, problem, x = self.f, self.problem, state.x
        if self.by_result:
            value = f.value(x) + (float(problem.penalty_at_prox(x)) if problem.g_has_value else 0.0)
            report = self.report(x=x.copy(), fun=value, jac=state.grad.copy(), nit=state.k)
            self.callback(intermediate_result=report)
        elif self.callback is not None:
            self.callback(x.copy())
        if self.may_end and state.residual <= (noise := f.noise_at(x)):
            # A step too short to move x would hide g's part of the residual.
            blur = 0.0 if problem.g is None else problem.eps * np.linalg.norm(x) / state.step
            self.at_noise = bool(state.residual + blur <= noise)
        return self.at_noise
