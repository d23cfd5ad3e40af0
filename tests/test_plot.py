"""What `plot` draws."""

import dataclasses
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import losses, plot, prox

from .support import need, planted_lasso

need("matplotlib").use("Agg")
pyplot = need("matplotlib.pyplot")
A, B, STRENGTH, _ = planted_lasso()
ALPHAS = np.array([1.0, 0.5, 0.125])
COEFS = np.array([[0.0, 1.0, 2.0], [0.0, 0.0, 0.0], [0.0, 0.0, -1.0], [0.0, 0.5, 0.5]])
same = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def rendered():
    """Some warnings come only when a figure is drawn."""
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
    finally:
        pyplot.close("all")


def run(method="adproxgd", history=True):
    f, g = losses.LeastSquares(A, B), prox.L1(STRENGTH)
    return ax.minimize(f, np.zeros(12), g, method=method, tol=1e-6, history=history)


@pytest.fixture(scope="module")
def result():
    return run()


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("x", ["iteration", "time", "njev"])
def test_convergence_and_steps(result, x):
    history = {**result.history, "iteration": np.arange(result.nit) + 1}
    for axes, key, scale in [
        (plot.convergence(result, x=x), "residual", "log"),
        (plot.convergence(result, x=x, y="objective"), "fun", "linear"),
        (plot.steps(result, x=x), "step", "log"),
    ]:
        (line,) = axes.lines
        same(line.get_data(), [history[x], history[key]])
        assert axes.get_yscale() == scale and axes.get_xlabel() and axes.get_ylabel()
    assert len(pyplot.get_fignums()) == 3


def test_excess_over_an_optimum(result):
    values = result.history["fun"]
    axes = plot.convergence(result, y="objective", optimum=values[5])
    same(axes.lines[0].get_ydata(), np.where(values > values[5], values - values[5], np.nan))
    assert axes.get_yscale() == "log"


def test_compare(result):
    results = {"paper": result, 2: run("auto")}
    axes = plot.compare(results, x="njev", y="objective")
    assert legend(axes) == ["paper", "2"]
    for line, each in zip(axes.lines, results.values(), strict=True):
        same(line.get_data(), [each.history["njev"], each.history["fun"]])


def test_given_axes_and_styles(result):
    search = SimpleNamespace(alphas_=ALPHAS, mse_path_=COEFS.T, alpha_=0.5)
    for draw, arguments in [
        (plot.convergence, [result]),
        (plot.steps, [result]),
        (plot.compare, [{"a": result}]),
        (plot.path, [ALPHAS, COEFS]),
        (plot.cross_validation, [search]),
    ]:
        axes = need("matplotlib.figure").Figure().subplots()
        assert draw(*arguments, ax=axes, color="red") is axes
        assert axes.lines[0].get_color() == "red"
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("values", [[], [0.0], [np.nan, 0.0, np.inf], [2.0, 0.0], [1.0, 1.0]])
def test_what_a_log_scale_cannot_show_is_left_out(result, values):
    values = np.array(values)
    expected = np.where(np.isin(values, [1, 2]), values, np.nan)
    odd = dataclasses.replace(result, history=dict.fromkeys(result.history, values))
    for axes in (plot.convergence(odd), plot.steps(odd), plot.compare({"a": odd, "b": odd})):
        same(axes.lines[0].get_ydata(), expected)
        assert (axes.lines[0].get_marker() == "o") == (2 in values)
        plot.convergence(odd, ax=axes)
    same(plot.path(values, np.ones((2, len(values)))).lines[0].get_xdata(), expected)


def test_a_search_with_zero_and_non_finite_entries():
    errors = np.array([[1, np.nan], [2, np.inf], [1, 2], [3, 4], [5, 6]])
    search = SimpleNamespace(alphas_=[4, 3, 2, 1, 0], mse_path_=errors, alpha_=0)
    (line,) = plot.cross_validation(search).lines
    same(line.get_data(), [[np.nan, 1, 2, 3, 4], [5.5, 3.5, 1.5, np.inf, np.nan]])


def test_arrays_of_any_backend(on):
    axes = plot.path(on(ALPHAS), on(COEFS), labels=list("abcd"))
    same([line.get_data() for line in axes.lines], [[ALPHAS, row] for row in COEFS])
    assert axes.get_xscale() == "log" and legend(axes) == ["a", "c", "d"]
    for search in (
        SimpleNamespace(alphas_=on(ALPHAS), mse_path_=on(COEFS.T), alpha_=on(0.5)),
        SimpleNamespace(Cs_=on(ALPHAS), scores_={"yes": on(COEFS)}, C_=on([0.5, 0.5])),
    ):
        curve, chosen = plot.cross_validation(search).lines
        same(curve.get_data(), [ALPHAS[::-1], COEFS.mean(axis=0)[::-1]])
        same(chosen.get_xdata(), 0.5)


def test_a_path_of_several_outputs():
    axes = plot.path(ALPHAS, np.stack([3 * COEFS, 4 * COEFS]))
    same([line.get_ydata() for line in axes.lines], 5 * abs(COEFS))


def test_the_band_is_one_standard_error():
    search = SimpleNamespace(alphas_=[1, 2], mse_path_=[[1, 3], [10, 14]], alpha_=1)
    (band,) = plot.cross_validation(search).collections
    assert set(map(tuple, band.get_paths()[0].vertices)) == {(1, 1), (1, 3), (2, 10), (2, 14)}


@pytest.mark.parametrize("alphas", [4, [0.01, 1.0, 0.1], [0.1]])
@pytest.mark.parametrize("ratios", [None, [0.5], [0.2, 0.5, 1.0]])
def test_scikit_learns_regressors(ratios, alphas):
    models = need("sklearn.linear_model")
    kind = models.LassoCV() if ratios is None else models.ElasticNetCV(l1_ratio=ratios)
    search = kind.set_params(alphas=alphas, cv=3).fit(A, B)
    axes = plot.cross_validation(search)
    *curves, chosen = axes.lines
    assert len(curves) == len(ratios or [1]) and chosen.get_xdata()[0] == search.alpha_
    lowest = min(curves, key=lambda curve: curve.get_ydata().min())
    assert lowest.get_xdata()[lowest.get_ydata().argmin()] == search.alpha_
    assert lowest.get_ydata().min() == pytest.approx(search.mse_path_.mean(axis=-1).min())
    if len(curves) > 1:
        assert lowest.get_label() == f"l1_ratio = {search.l1_ratio_:g}"


@pytest.mark.filterwarnings("ignore:::sklearn")
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("ratios", [(0.0,), (0.1, 0.5, 0.9)])
def test_scikit_learns_classifier_in_both_layouts(ratios, classes):
    kind, y = need("sklearn.linear_model").LogisticRegressionCV, B.argsort().argsort() % classes
    common = {"Cs": 3, "cv": 3, "solver": "saga", "scoring": "neg_log_loss", "random_state": 0}
    old, new = (
        kind(l1_ratios=ratios, use_legacy_attributes=legacy, **common).fit(A, y)
        for legacy in (True, False)
    )
    for search in (old, new):
        axes = plot.cross_validation(search)
        *curves, chosen = axes.lines
        np.testing.assert_allclose([c.get_ydata() for c in curves], new.scores_.mean(axis=0))
        same(curves[-1].get_xdata(), new.Cs_)
        same(chosen.get_xdata(), new.C_)
        assert len(ratios) == 1 or legend(axes)[:3] == [f"l1_ratio = {r}" for r in ratios]


@pytest.mark.parametrize("rule", ["best", "1se"])
def test_a_search_over_any_loss_and_penalty(rule):
    need("sklearn")
    search = ax.estimators.GeneralizedLinearModelCV(losses.Huber, rule=rule, alphas=8, cv=3)
    axes = plot.cross_validation(search.fit(A, B))
    curve, chosen = axes.lines
    same(curve.get_xdata(), search.alphas_[::-1])
    np.testing.assert_allclose(curve.get_ydata(), search.scores_.mean(axis=0)[::-1])
    same(chosen.get_xdata(), search.alpha_)
    # The choice can be read off the picture: by "1se", the last point above the best one's band.
    (alphas, means), band = curve.get_data(), axes.collections[0].get_paths()[0].vertices
    floor = band[band[:, 0] == alphas[means.argmax()], 1].min() if rule == "1se" else means.max()
    assert search.alpha_ == alphas[means >= floor].max()


def test_refusals_leave_no_figure(result):
    bare, valueless = run(history=False), ax.minimize(None, [1.0], jac=lambda x: x, history=True)
    for error, text, call in [
        (ValueError, "pass history=True", lambda: plot.convergence(bare)),
        (ValueError, "pass history=True", lambda: plot.steps(bare)),
        (ValueError, r"\['b'\] has no history", lambda: plot.compare({"a": result, "b": bare})),
        (ValueError, "no objective", lambda: plot.convergence(valueless, y="objective")),
        (ValueError, "x must be one of", lambda: plot.steps(result, x="epoch")),
        (ValueError, "y must be one of", lambda: plot.convergence(result, y="gap")),
        (ValueError, "y='objective'", lambda: plot.convergence(result, optimum=0)),
        (TypeError, "must be a result", lambda: plot.convergence([1, 2])),
        (TypeError, "must be a dict", lambda: plot.compare([result])),
        (ValueError, "empty", lambda: plot.compare({})),
        (TypeError, "one Matplotlib Axes", lambda: plot.steps(result, ax=[None])),
        (ValueError, "a row for each feature", lambda: plot.path(ALPHAS, COEFS.T)),
        (ValueError, "2 names", lambda: plot.path(ALPHAS, COEFS, labels=["a", "b"])),
        (TypeError, "complex", lambda: plot.path(ALPHAS, 1j * COEFS)),
        (TypeError, "Fit a LassoCV", lambda: plot.cross_validation(object())),
    ]:
        with pytest.raises(error, match=text):
            call()
    assert not pyplot.get_fignums()


def test_without_matplotlib(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\] extra"):
        plot.convergence(result)
