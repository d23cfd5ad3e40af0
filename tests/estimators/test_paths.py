"""The top of the path, the paths, and the searches on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..benchmarks.test_benchmarks import run_benchmark
from ..support import need
from .test_estimators import (
    LABELS,
    TIGHT,
    X,
    Y,
    est,
    model_selection,
    same_fit,
    sk,
    sparse,
    weights,
    y,
)


@pytest.mark.parametrize(
    ("options", "top"), [({}, 2), ({"positive": True}, 0.5), ({"sample_weight": [3, 1]}, 1)]
)
def test_top_of_the_path(options, top):
    assert est.alpha_max(np.eye(2), [1, -4], fit_intercept=False, **options) == top


@pytest.mark.parametrize(
    ("kind", "target", "options"),
    [
        (est.ElasticNet, y, {"l1_ratio": 0.3, "positive": True}),
        (est.ElasticNet, y, {"l1_ratio": 0.5, "penalty_weights": [0, 2, np.inf, 1, 0, 1]}),
        (est.GroupLasso, y, {"groups": 2, "penalty_weights": [0, 2, 1]}),
        (est.MultiTaskLasso, Y, {}),
        (est.LogisticRegression, LABELS[2], {"l1_ratio": 1, "fit_intercept": False}),
        (est.LogisticRegression, LABELS[3], {"l1_ratio": 0.5, "penalty_weights": [0] + [1] * 5}),
    ],
)
def test_alpha_max_is_exact(kind, target, options):
    classifies = kind is est.LogisticRegression
    loss = "log_loss" if classifies else "squared_error"
    top = est.alpha_max(X, target, loss=loss, sample_weight=weights, **options)
    penalized = np.repeat(p := options.get("penalty_weights", [1]), 6 // len(p)) > 0
    for alpha, empty in ((top * 1.0001, True), (top * 0.9999, False)):
        strength = {"C": 1 / (alpha * weights.sum())} if classifies else {"alpha": alpha}
        coef = kind(**strength, **options).fit(X, target, weights).coef_
        assert coef[..., penalized].any() != empty


@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        ("lasso_path", (X, y), {"alphas": 8}),
        ("lasso_path", (sparse.csr_array(X), -y), {"alphas": [0.01, 1, 0.1], "positive": True}),
        ("lasso_path", (X[:5], y[:5]), {"alphas": 8, "eps": 0.01}),
        ("enet_path", (X, y), {"alphas": [0.2, 0.1], "coef_init": np.ones(6)}),
        ("enet_path", (X, Y), {"alphas": 4, "l1_ratio": 0.7}),
    ],
)
def test_paths_match_scikit_learn(name, data, options):
    ours = getattr(est, name)(*data, return_n_iter=True, **options)
    theirs = getattr(sk, name)(*data, return_n_iter=True, **options, **TIGHT)
    assert [np.shape(part) for part in ours] == [np.shape(part) for part in theirs]
    assert_allclose(ours[0], theirs[0])
    assert_allclose(ours[1], theirs[1], atol=1e-6)


def awkward():
    """Data on which a Gram matrix loses digits, or is singular."""
    yield X, y, 1e-3
    yield sparse.csc_array(np.c_[X, np.ones(60), np.zeros(60), X[:, 0]]), y, 1e-3
    yield sparse.csr_array(X + 1e4), y, 1e-3
    yield X, X @ np.arange(6.0) + 1e-6 * y, 1e-8


@pytest.mark.parametrize(("data", "target", "eps"), list(awkward()))
def test_a_path_is_as_accurate_as_single_fits(data, target, eps):
    options = {"alphas": 4, "eps": eps, "fit_intercept": True, "sample_weight": weights}
    alphas, coefs, gaps, intercepts = est.lasso_path(data, target, tol=1e-6, **options)
    assert not coefs[:, 0].any() and coefs[:, 1].any()

    def objective(alpha, w, b):
        return np.average((data @ w + b - target) ** 2, weights=weights) / 2 + alpha * abs(w).sum()

    for k, alpha in enumerate(alphas):
        single = est.Lasso(alpha, tol=1e-6).fit(data, target, weights)
        upper = objective(alpha, single.coef_, single.intercept_)
        excess = objective(alpha, coefs[:, k], intercepts[k]) - upper
        assert excess <= 2e-6 * upper and gaps[k] <= 2e-6 * upper


@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_path(classes):
    Cs, coefs, intercepts = est.logistic_path(X, LABELS[classes], Cs=4, eps=0.05)
    assert coefs.shape == ((6, 4) if classes == 2 else (3, 6, 4)) and not coefs[..., 0].any()
    for k in (1, 3):
        single = est.LogisticRegression(C=Cs[k], l1_ratio=1).fit(X, LABELS[classes])
        assert_allclose(coefs[..., k], single.coef_.squeeze(), atol=1e-6)
        assert_allclose(intercepts[..., k], single.intercept_.squeeze(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {"alphas": 6}),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "positive": True, "fit_intercept": False}),
        ("ElasticNetCV", {"alphas": 4, "l1_ratio": [0.2, 0.9]}),
    ],
)
def test_searches_match_scikit_learn(name, options):
    ours = getattr(est, name)(cv=3, **options).fit(X, y, weights)
    theirs = getattr(sk, name)(cv=3, **options, **TIGHT).fit(X, y, weights)
    same_fit(ours, theirs)
    for attribute in ("alpha_", "alphas_", "mse_path_"):
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), 1e-6, strict=True)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, {}),
        (3, {"scoring": "neg_log_loss", "class_weight": "balanced", "refit": False}),
        (2, {"scoring": "neg_log_loss", "l1_ratios": [0.2, 0.8], "solver": "saga"}),
        (3, {"l1_ratios": [0], "use_legacy_attributes": False}),
    ],
)
def test_logistic_search_matches_scikit_learn(classes, options):
    options = {"Cs": [1, 0.1, 0.3], "cv": 2, "solver": "newton-cg", "random_state": 0, **options}
    labels = LABELS[classes]
    ours = est.LogisticRegressionCV(**options).fit(X, labels, weights)
    theirs = sk.LogisticRegressionCV(**options, tol=1e-10, max_iter=10**5).fit(X, labels, weights)
    same_fit(ours, theirs, 1e-5)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    assert ours.score(X, labels) == pytest.approx(theirs.score(X, labels))
    for attribute in ("C_", "Cs_", "scores_", "coefs_paths_"):
        a, b = getattr(ours, attribute), getattr(theirs, attribute)
        if isinstance(b, dict):
            assert list(a) == list(b)
            a, b = list(a.values()), list(b.values())
        assert_allclose(a, b, atol=1e-5, strict=True)


def test_groups_reach_the_splitter():
    search = est.LassoCV(alphas=2, cv=model_selection.LeaveOneGroupOut())
    assert search.fit(X, y, groups=np.arange(60) % 4).mse_path_.shape == (2, 4)


def test_one_progress_bar(capsys):
    need("tqdm")
    for call, total in (
        (lambda: est.lasso_path(X, y, alphas=3, progress=True), 3),
        (lambda: est.LassoCV(alphas=3, cv=2, progress=True).fit(X, y), 7),
        (lambda: est.LogisticRegressionCV(Cs=[1], cv=2, progress=True).fit(X, LABELS[2]), 3),
    ):
        call()
        shown = capsys.readouterr().err
        assert f"{total}/{total}" in shown and shown.count("\n") == 1


def test_the_benchmark_runs():
    output = run_benchmark("paths", "tall", "text")
    assert output.count(", path |") == output.count(", search |") == 2
    assert output.count("geometric mean") == 2 and "unknown" not in output


def test_the_benchmark_of_defaults_runs():
    output = run_benchmark("defaults")
    assert output.count("| diabetes |") == 3 and "geometric mean" in output
