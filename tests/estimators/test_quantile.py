"""Quantile regression, against scikit-learn's linear program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ..support import host, load_backend, need
from .test_estimators import est, same_fit, sk, sparse


def sample(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, X[:, :3].sum(axis=1) + rng.standard_t(2, n)


X, y = sample(120, 6)
RAW = X * [1e-4, 1, 1e3, 1, 1e2, 1] + [0, 2000, 0, 1e6, 1.7e9, 0]
REDUNDANT = np.c_[X, X[:, 0], np.full(120, 0.1), np.zeros(120), np.eye(3)[np.arange(120) % 3]]
WEIGHTS = np.exp(3 * X[:, 5]) * (np.arange(120) % 7 > 0)


def objective(model, X, y, weights=None):
    w, q = host(model.coef_).astype(float), model.quantile
    r = y - X @ w - float(model.intercept_)
    return np.average(np.maximum(q * r, (q - 1) * r), weights=weights) + model.alpha * abs(w).sum()


def both(X, y, weights=None, **options):
    options = {"quantile": 0.3, "alpha": 0.02} | options
    return [module.QuantileRegressor(**options).fit(X, y, weights) for module in (est, sk)]


@pytest.mark.parametrize("alpha", [0, 0.02])
@pytest.mark.parametrize(
    ("data", "options"),
    [
        pytest.param((X, y, WEIGHTS), {}, id="weights"),
        pytest.param((X + 5, y), {"fit_intercept": False}, id="no intercept"),
        pytest.param((X, y), {"quantile": 0.999}, id="extreme"),
        pytest.param((RAW, 1e4 * y + 1e7), {}, id="raw"),
        pytest.param((sparse.csr_array(RAW), y), {}, id="sparse and raw"),
        pytest.param((REDUNDANT, y), {}, id="redundant"),
        pytest.param((np.round(X), np.round(y / 3)), {"quantile": 0.5}, id="ties"),
    ],
)
def test_the_objective_is_the_least_and_a_gap_says_so(data, options, alpha):
    ours, theirs = both(*data, alpha=alpha, **options)
    value = objective(ours, *data)
    assert value == pytest.approx(objective(theirs, *data), rel=1e-7)
    assert 0 <= ours.dual_gap_ < 1e-6 * value and ours.n_iter_ < 50


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("alpha", [0.001, 0.1, 10])
def test_wide_data_has_the_same_zeros(layout, alpha):
    X, y = sample(41, 400)
    ours, theirs = both(layout(X), y, alpha=alpha)
    same_fit(ours, theirs, 1e-5)
    assert_array_equal(ours.coef_ != 0, abs(theirs.coef_) > 1e-12)
    assert ours.dual_gap_ < 1e-8


def test_a_wild_target_costs_no_accuracy():
    ours = both(X, np.r_[1e12, y[1:]])[0]
    same_fit(ours, both(X, np.r_[1e3, y[1:]])[1], 1e-6)


def test_an_exact_fit_and_a_constant():
    model = est.QuantileRegressor(alpha=0)
    assert_allclose(model.fit(X, 2 * X[:, 0] + 1).coef_, [2, 0, 0, 0, 0, 0], atol=1e-10)
    assert not model.fit(X, np.full(120, 0.1)).coef_.any() and model.intercept_ == 0.1


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_too_many_columns_to_factor(fit_intercept, monkeypatch):
    monkeypatch.setattr(est._pinball, "MOST_COLUMNS", 0)
    data = (X * [0.1, 1, 100, 1, 1, 1] + 20 * fit_intercept, y, WEIGHTS)
    ours, theirs = both(*data, fit_intercept=fit_intercept)
    assert objective(ours, *data) == pytest.approx(objective(theirs, *data), rel=1e-6)
    assert np.isnan(ours.dual_gap_)


def test_on_every_backend(on):
    data = X * [0.01, 1, 100, 1, 1, 1] + [0, 20, 0, 0, 0, 0]
    theirs = both(data, y, WEIGHTS)[1]
    ours = est.QuantileRegressor(quantile=0.3, alpha=0.02).fit(on(data), on(y), on(WEIGHTS))
    expected = objective(theirs, data, y, WEIGHTS)
    # Rounding the data and the coefficients to float32 moves a kinked objective in proportion.
    assert objective(ours, data, y, WEIGHTS) == pytest.approx(expected, rel=on.pick(1e-5, 1e-8))
    on.check(ours.predict(on(data)), theirs.predict(data), on.pick(1e-4, 1e-6))


def test_working_sets_on_a_device(strict):
    X, y = sample(21, 140)
    model = est.QuantileRegressor(quantile=0.3, alpha=0.02).fit(strict(X), y)
    strict.check(model.coef_, both(X, y)[1].coef_, 1e-6)


def test_a_sparse_tensor():
    tensor = need("torch").tensor(X).to_sparse()
    model = est.QuantileRegressor(quantile=0.3, alpha=0.02).fit(tensor, y)
    assert objective(model, X, y) == pytest.approx(objective(both(X, y)[1], X, y), rel=1e-6)


@pytest.mark.cuda
def test_a_sparse_matrix_on_a_gpu():
    load_backend("cupy")
    X, y = sample(21, 140)
    placed = need("cupyx.scipy.sparse").csr_matrix(sparse.csr_matrix(X.astype("float32")))
    model = est.QuantileRegressor(quantile=0.3, alpha=0.02).fit(placed, y)
    assert model.coef_.device == placed.data.device and model.dual_gap_ < 1e-8
    assert_allclose(host(model.coef_), both(X, y)[1].coef_, atol=1e-4)


def test_an_unfinished_fit_warns():
    with pytest.warns(est.ConvergenceWarning, match="max_iter"):
        assert est.QuantileRegressor(alpha=0, max_iter=2).fit(X, y).n_iter_ == 2


@pytest.mark.parametrize(("name", "value"), [("quantile", 0), ("quantile", 1), ("alpha", -1)])
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        est.QuantileRegressor(**{name: value}).fit(X, y)


@pytest.mark.parametrize("kind", ["units", "shares"])
def test_the_rounding_errors_of_dependent_float32_columns_are_not_fitted(kind):
    shares = np.exp(X[:, :3]) / np.exp(X[:, :3]).sum(axis=1, keepdims=True)
    features = np.float32(shares if kind == "shares" else np.c_[18 * X[:, 0] + 32, 10 * X])
    ours, independent = (est.QuantileRegressor(alpha=0).fit(features[:, k:], y) for k in (0, 1))
    assert abs(ours.coef_).max() < 100 and np.isnan(ours.dual_gap_)
    assert objective(ours, features, y) == pytest.approx(
        objective(independent, features[:, 1:], y), 1e-5
    )


@pytest.mark.parametrize("features", [100, 200])
def test_wide_float32_data_is_fitted_exactly_with_no_penalty(features):
    X, y = sample(40, features)
    model = est.QuantileRegressor(alpha=0, max_iter=200).fit(np.float32(X), y)
    assert model.n_iter_ < 200 and objective(model, X, y) < 1e-5
