"""The race's problems as a user of another library would write them, for NumPy or JAX.

They have no input checks, and x is flat.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from adprox_xp.problems import Instance

from .peers import Task


class Formulas(NamedTuple):
    smooth: Callable[..., Any]  # (xp, data, x) to the value and a function for the gradient
    prox: Callable[..., Any]  # (xp, data, v, step)
    data: dict[str, Any]
    x0: np.ndarray
    lipschitz: Callable[[], float] | None = None


def squares(xp, d, x):
    residual = d["A"] @ x - d["y"]
    return 0.5 * residual @ residual, lambda: d["At"] @ residual


def logistic(xp, d, x):
    margins = d["y"] * (d["A"] @ x)
    small = xp.exp(-xp.abs(margins))
    value = xp.sum(xp.log1p(small) - xp.minimum(margins, 0))
    return value, lambda: d["At"] @ (-d["y"] * xp.where(margins > 0, small, 1) / (1 + small))


def likelihood(xp, d, x):
    X = x.reshape(d["S"].shape)
    value = xp.vdot(d["S"], X) - xp.linalg.slogdet(X)[1]
    return value, lambda: (d["S"] - xp.linalg.inv(X)).ravel()


def masked(xp, d, x):
    misfit = d["mask"].ravel() * (x - d["target"].ravel())
    return 0.5 * misfit @ misfit, lambda: misfit


def length(xp, d, x):
    rises = xp.concatenate([x[:1], x[1:] - x[:-1]])
    lengths = xp.sqrt(1 + rises * rises)
    sines = rises / lengths
    return xp.sum(lengths), lambda: xp.concatenate([sines[:-1] - sines[1:], sines[-1:]])


def factorization(xp, d, x):
    U, V = x.reshape(2, len(d["A"]), -1)
    misfit = U @ V.T - d["A"]
    return 0.5 * xp.vdot(misfit, misfit), lambda: xp.stack([misfit @ V, misfit.T @ U]).ravel()


def entropy(xp, d, x):
    p = xp.exp(-1 - x @ d["A"])
    return xp.sum(p) + d["b"] @ x, lambda: d["b"] - d["A"] @ p


def shrink(xp, d, v, step):
    return v - xp.clip(v, -step * d["strength"], step * d["strength"])


def spectral_box(xp, d, v, step):
    V = v.reshape(d["S"].shape)
    values, vectors = xp.linalg.eigh(0.5 * (V + V.T))
    return ((vectors * xp.clip(values, d["lower"], d["upper"])) @ vectors.T).ravel()


def nuclear_ball(xp, d, v, step):
    U, values, Vt = xp.linalg.svd(v.reshape(d["mask"].shape), full_matrices=False)
    cut = xp.max((xp.cumsum(values) - d["radius"]) / xp.arange(1, len(values) + 1))
    return ((U * xp.maximum(values - xp.maximum(cut, 0), 0)) @ Vt).ravel()


def affine(xp, d, v, step):
    return v - d["inverse"] @ (d["A"] @ v - d["b"])


def at_least(xp, d, v, step):
    return xp.maximum(v, d["lower"])


def of_task(task: Task) -> Formulas:
    A, At = task.rows, task.columns.T  # each is stored by rows
    if isinstance(A, np.ndarray):
        At = A.T  # one copy is kinder to the cache

    def lipschitz() -> float:
        p = A.shape[1]
        gram = LinearOperator((p, p), lambda v: At @ (A @ v), dtype=float)
        largest = eigsh(gram, 1, v0=At @ task.y, ncv=min(p, 5), tol=1e-2)[0][0]
        return 1.01 * float(largest) / (4 if task.logistic else 1)

    data = {"A": A, "At": At, "y": task.y, "strength": task.strength}
    smooth = logistic if task.logistic else squares
    return Formulas(smooth, shrink, data, np.zeros(A.shape[1]), lipschitz)


def of_instance(instance: Instance) -> Formulas:
    f, g, x0 = instance.f, instance.g, instance.x0.ravel()
    family = instance.name.partition(",")[0]
    if family == "Information matrix":
        return Formulas(
            likelihood, spectral_box, {"S": f.S, "lower": g.lower, "upper": g.upper}, x0
        )
    if family == "Completion":
        data = {"target": f.target, "mask": f.mask, "radius": g.radius}
        return Formulas(masked, nuclear_ball, data, x0, lambda: 1.0)
    if family == "Shortest curve":  # A is factored off the clock, as it is in the instance
        data = {"A": g.A, "b": g.b, "inverse": np.linalg.pinv(g.A)}
        return Formulas(length, affine, data, x0, lambda: 4.0)
    if family == "Factorization":
        return Formulas(factorization, at_least, {"A": f.A, "lower": 0.0}, x0)
    return Formulas(entropy, at_least, {"A": f.A, "b": f.b, "lower": g.lower}, x0)


def with_gradient(smooth: Callable[..., Any], data: Any, xp: Any = np) -> Callable[[Any], Any]:
    """The function from x to (value, gradient)."""

    def both(x: Any) -> Any:
        value, gradient = smooth(xp, data, x)
        return value, gradient()

    return both
