"""Pictures of runs, paths and searches, by Matplotlib.

Each function draws onto `ax`, or onto a new figure, and returns the axes. Other keywords go to
`Axes.plot`. A point that a logarithmic scale cannot show leaves a gap.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._backend import arrays
from ._backend.optional import require
from ._inputs import checks
from ._result import Result

__all__ = ["compare", "convergence", "cross_validation", "path", "steps"]

Axes = Any

_HORIZONTAL = {"iteration": "Iteration", "time": "Time (s)", "njev": "Gradient calls"}
_VERTICAL = {"residual": "Residual", "objective": "Objective"}


def convergence(
    result: Result,
    *,
    y: str = "residual",
    x: str = "iteration",
    optimum: float | None = None,
    ax: Axes = None,
    **style: Any,
) -> Axes:
    """The progress of one run.

    Args:
        result: From `minimize(..., history=True)`.
        y: "residual" or "objective".
        x: "iteration", "time", or "njev" for gradient calls.
        optimum: With y="objective", draw the excess over this value, on a logarithmic scale.
        ax: The axes to draw onto.
    """
    return _runs([(_curve("result", result, y, x, optimum), style)], y, x, optimum, ax)


def compare(
    results: Mapping[Any, Result],
    *,
    y: str = "residual",
    x: str = "iteration",
    optimum: float | None = None,
    ax: Axes = None,
    **style: Any,
) -> Axes:
    """`convergence` for each run of {label: result}, with a legend."""
    if not isinstance(results, Mapping):
        raise TypeError(
            f"results must be a dict {{label: result}}; got a {type(results).__name__}."
        )
    if not results:
        raise ValueError("results is empty; pass {label: result} for at least one run.")
    curves = [
        (_curve(f"results[{label!r}]", result, y, x, optimum), {**style, "label": str(label)})
        for label, result in results.items()
    ]
    ax = _runs(curves, y, x, optimum, ax)
    ax.legend()
    return ax


def steps(result: Result, *, x: str = "iteration", ax: Axes = None, **style: Any) -> Axes:
    """The step size of each iteration. Arguments as in `convergence`."""
    history = _history("result", result)
    along = _horizontal(history, x)
    ax = _axes(ax, _HORIZONTAL[x], "Step size", yscale="log")
    _line(ax, along, _positive(history["step"]), style)
    return ax


def path(
    alphas: Any,
    coefs: Any,
    *,
    labels: Sequence[Any] | None = None,
    ax: Axes = None,
    **style: Any,
) -> Axes:
    """Each coefficient against the penalty's strength.

    Args:
        alphas: The strengths.
        coefs: Of shape (features, alphas). For (outputs, features, alphas), each feature's norm
            over the outputs is drawn.
        labels: A name for each feature. Those that are ever nonzero go in a legend.
        ax: The axes to draw onto.
    """
    alphas, coefs = _host("alphas", alphas), _host("coefs", coefs)
    if alphas.ndim != 1 or coefs.ndim not in (2, 3) or coefs.shape[-1] != alphas.size:
        raise ValueError(
            f"alphas has shape {alphas.shape} and coefs has shape {coefs.shape}; pass a vector of "
            "alphas, and coefs with a row for each feature and a column for each alpha."
        )
    what = "Coefficient" if coefs.ndim == 2 else "Norm of the coefficients"
    coefs = coefs if coefs.ndim == 2 else np.linalg.norm(coefs, axis=0)
    if labels is not None and len(labels) != len(coefs):
        raise ValueError(
            f"labels has {len(labels)} names but coefs has {len(coefs)} rows; give one for each."
        )
    ax = _axes(ax, "alpha", what, xscale="log")
    lines = _line(ax, _positive(alphas), coefs.T, style)
    if labels is not None and coefs.any():
        for line, label, row in zip(lines, labels, coefs, strict=True):
            if row.any():
                line.set_label(str(label))
        ax.legend()
    return ax


def cross_validation(estimator: Any, *, ax: Axes = None, **style: Any) -> Axes:
    """The mean over the folds, a band of one standard error, and the strength that was chosen.

    Args:
        estimator: A fitted `LassoCV`, `ElasticNetCV`, `LogisticRegressionCV` or
            `GeneralizedLinearModelCV`, or anything with the attributes of one of them. Each of
            several `l1_ratio` gets a curve.
        ax: The axes to draw onto.
    """
    if all(hasattr(estimator, name) for name in ("alphas_", "mse_path_", "alpha_")):
        name, measure, (grids, scores, ratios) = "alpha", "Mean squared error", _errors(estimator)
    elif all(hasattr(estimator, name) for name in ("Cs_", "scores_", "C_")):
        name, measure, (grids, scores, ratios) = "C", "Score", _scores(estimator)
    elif all(hasattr(estimator, name) for name in ("alphas_", "scores_", "alpha_")):
        name, measure, (grids, scores, ratios) = "alpha", "Score", _scores_by_alpha(estimator)
    else:
        raise TypeError(
            "estimator must have alphas_, alpha_ and either mse_path_ or scores_; or Cs_, C_ and "
            f"scores_; got {checks.describe(estimator)}. Fit a LassoCV, ElasticNetCV, "
            "LogisticRegressionCV or GeneralizedLinearModelCV."
        )
    ax = _axes(ax, name, measure, xscale="log")
    for i, (grid, folds) in enumerate(zip(grids, scores, strict=True)):
        label = "Mean over folds"
        if len(scores) > 1:
            label = f"l1_ratio = {ratios[i]:g}" if len(ratios) == len(scores) else f"Path {i}"
        order, count = np.argsort(grid), folds.shape[1]
        grid, folds = _positive(grid[order]), folds[order]
        with arrays.quiet():
            mean = folds.mean(axis=1)
            error = folds.std(axis=1) / max(count - 1, 1) ** 0.5
            low, high = mean - error, mean + error
        (line,) = _line(ax, grid, mean, {"label": label, **style})
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    for chosen in np.unique(_host(f"{name}_", getattr(estimator, f"{name}_"))):
        if chosen > 0:
            ax.axvline(chosen, color="0.4", linestyle="--", label=f"{name}_ = {chosen:.3g}")
    ax.legend()
    return ax


def _errors(estimator: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grids (ratios, alphas), the errors (ratios, alphas, folds), and the ratios."""
    grids = np.atleast_2d(_host("alphas_", estimator.alphas_))
    errors = _host("mse_path_", estimator.mse_path_)
    ratios = np.ravel(getattr(estimator, "l1_ratio", ()))
    # scikit-learn squeezes every axis of length 1 out of mse_path_.
    shape = len(errors) if errors.ndim == 3 else max(len(grids), len(ratios)), grids.shape[1]
    if errors.size % (shape[0] * shape[1]):
        raise ValueError(
            f"mse_path_ has shape {errors.shape} but alphas_ has {shape[1]} alphas; it must have "
            "a row for each alpha and a column for each fold."
        )
    return np.broadcast_to(grids, shape), errors.reshape(*shape, -1), ratios


def _scores(estimator: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_errors`, for a classifier."""
    grid, scores = _host("Cs_", estimator.Cs_), estimator.scores_
    if isinstance(scores, Mapping):  # for each class, (folds, Cs) or (folds, Cs, ratios)
        scores = np.atleast_3d(np.mean([_host("scores_", s) for s in scores.values()], axis=0)).T
    else:  # (folds, ratios, Cs)
        scores = _host("scores_", scores)
        scores = np.moveaxis(scores.reshape(len(scores), -1, grid.size), 0, -1)
    ratios = getattr(estimator, "l1_ratios_", ()) if len(scores) > 1 else ()
    return np.broadcast_to(grid, scores.shape[:2]), scores, _host("l1_ratios_", ratios)


def _scores_by_alpha(estimator: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_errors`, for one grid of alphas whose scores have a row for each fold."""
    grid, scores = _host("alphas_", estimator.alphas_), _host("scores_", estimator.scores_)
    return grid[None], scores.T[None], np.zeros(0)


def _host(name: str, values: Any) -> np.ndarray:
    array = arrays.to_host(checks.as_array(name, values))
    if np.iscomplexobj(array):
        raise TypeError(f"{name} is complex; pass its modulus or its real part.")
    return array.astype(float)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _history(name: str, result: Any) -> dict[str, np.ndarray]:
    if not hasattr(result, "history"):
        raise TypeError(
            f"{name} must be a result of adprox_xp.minimize; got {checks.describe(result)}."
        )
    if result.history is None:
        raise ValueError(f"{name} has no history; pass history=True to minimize.")
    return {key: _host(key, column) for key, column in result.history.items()}


def _horizontal(history: dict[str, np.ndarray], x: str) -> np.ndarray:
    checks.choice("x", x, list(_HORIZONTAL))
    return np.arange(1, len(history["step"]) + 1) if x == "iteration" else history[x]


def _curve(name: str, result: Any, y: str, x: str, optimum: Any) -> tuple[np.ndarray, np.ndarray]:
    history = _history(name, result)
    along = _horizontal(history, x)
    if checks.choice("y", y, list(_VERTICAL)) == "residual":
        if optimum is not None:
            raise ValueError("optimum is a value of the objective; pass y='objective' with it.")
        return along, _positive(history["residual"])
    if result.fun is None:
        raise ValueError(f"{name} has no objective, as f or g has no value; use y='residual'.")
    if optimum is None:
        return along, history["fun"]
    return along, _positive(history["fun"] - checks.number("optimum", optimum, -np.inf))


def _runs(curves: list[Any], y: str, x: str, optimum: Any, ax: Axes) -> Axes:
    label = _VERTICAL[y] if optimum is None else "Objective − optimum"
    scale = {} if y == "objective" and optimum is None else {"yscale": "log"}
    ax = _axes(ax, _HORIZONTAL[x], label, **scale)
    for curve, style in curves:
        _line(ax, curve[0], curve[1], style)
    return ax


def _axes(ax: Axes, xlabel: str, ylabel: str, **scales: str) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "adprox_xp.plot")
        ax = pyplot.subplots(layout="constrained")[1]
    elif not hasattr(ax, "plot"):
        raise TypeError(f"ax must be one Matplotlib Axes; got {checks.describe(ax)}.")
    # Before the data: Matplotlib warns if it is asked to rescale data with nothing positive.
    changed = {key: scale for key, scale in scales.items() if getattr(ax, f"get_{key}")() != scale}
    ax.set(xlabel=xlabel, ylabel=ylabel, **changed)
    if xlabel in (_HORIZONTAL["iteration"], _HORIZONTAL["njev"]) and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return ax


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> list[Any]:
    """A curve of one point has no segment to show, so it gets a marker."""
    shown = np.isfinite(x) & (np.isfinite(y) if y.ndim == 1 else True)
    return ax.plot(x, y, **({"marker": "o", **style} if shown.sum() == 1 else style))
