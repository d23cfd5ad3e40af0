"""The graphical Lasso, against scikit-learn's and against its conditions of optimality."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ..support import host, need
from .test_estimators import est, pd, sparse

covariance = need("sklearn.covariance")

rng = np.random.default_rng(0)
X = rng.standard_normal((50, 7)) @ (np.eye(7) + 0.5 * np.eye(7, k=1)) + 0.3
TIGHT = {"tol": 1e-10, "enet_tol": 1e-12, "max_iter": 1000}


def gap(model, X):
    """The objective, less that of a dual point. That is a bound, wherever the point came from."""
    P, S = host(model.precision_).astype(float), np.cov(X.T, bias=True)
    bounds = model.alpha * (1 - np.eye(len(S)))
    near = est.GraphicalLasso(model.alpha, tol=1e-13).fit(X)
    away = np.clip(near.covariance_ - S, -bounds, bounds)
    dual = S + np.where(near.precision_ != 0, bounds * np.sign(near.precision_), away)
    logs = [2 * np.log(np.diag(np.linalg.cholesky(A))).sum() for A in (P, dual)]
    return np.sum(S * P + bounds * abs(P)) - sum(logs) - len(S)


@pytest.mark.parametrize(
    ("data", "options"),
    [(X, {}), (X, {"assume_centered": True}), (np.cov(X.T), {"covariance": "precomputed"})],
)
def test_it_matches_scikit_learn(data, options):
    ours = est.GraphicalLasso(0.1, tol=1e-13, **options).fit(data)
    theirs = covariance.GraphicalLasso(0.1, **options, **TIGHT).fit(data)
    for name in ("precision_", "covariance_", "location_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    assert_array_equal(ours.get_precision() == 0, theirs.precision_ == 0)
    assert_allclose(ours.costs_[-1], theirs.costs_[-1], atol=1e-7)
    assert ours.score(X[:9]) == pytest.approx(theirs.score(X[:9]), rel=1e-5)
    assert_allclose(ours.mahalanobis(X), theirs.mahalanobis(X), rtol=1e-5)
    for how in ({}, {"norm": "spectral", "scaling": False, "squared": False}):
        expected = theirs.error_norm(np.eye(7), **how)
        assert ours.error_norm(np.eye(7), **how) == pytest.approx(expected, rel=1e-5)


def test_without_a_penalty():
    model = est.GraphicalLasso(0).fit(X)
    assert_allclose(model.precision_, np.linalg.inv(np.cov(X.T, bias=True)))
    with pytest.raises(ValueError, match="positive alpha"):
        model.fit(np.c_[X, X[:, 0] + X[:, 1]])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "data",
    [
        X * np.geomspace(1e-3, 1e4, 7) + [0, 0, 0, 2000, 0, 0, 1e6],
        X[:4],
        np.c_[X, X[:, 0]],
        10 * X[:4],
    ],
    ids=["raw", "few rows", "repeated column", "nearly singular"],
)
def test_awkward_data(data, dtype):
    data = data.astype(dtype)
    model = est.GraphicalLasso(0.05).fit(data)
    assert model.precision_.dtype == dtype
    # Where the precision is ill-conditioned, the dual point made from its inverse is 6e-8 short.
    assert gap(model, data.astype(float)) < 1e-7


def test_the_gap_bounds_the_excess():
    rough = est.GraphicalLasso(0.02, tol=1e-3).fit(X[:10])
    least = covariance.GraphicalLasso(0.02, **TIGHT).fit(X[:10]).costs_[-1][0]
    assert 1e-9 < rough.costs_[-1][0] - least <= rough.dual_gap_ <= 7e-3


def test_minimize_finishes_what_the_dual_steps_leave(monkeypatch):
    monkeypatch.setattr(est._covariance, "MOST_STEPS", 3)
    model = est.GraphicalLasso(0.02).fit(X)
    assert model.n_iter_ > 3 and gap(model, X) < 1e-8


def test_on_every_backend(on):
    theirs = covariance.GraphicalLasso(0.1, **TIGHT).fit(X)
    ours = est.GraphicalLasso(0.1).fit(on(X))
    tol = (7 * on.pick(1e-5, 1e-9)) ** 0.5  # the error goes as the root of the gap
    for name in ("precision_", "covariance_", "location_"):
        on.check(getattr(ours, name), getattr(theirs, name), tol)
    on.check(ours.mahalanobis(on(X)), theirs.mahalanobis(X), tol)
    assert ours.score(X) == pytest.approx(theirs.score(X), rel=tol)
    assert ours.error_norm(np.eye(7)) == pytest.approx(theirs.error_norm(np.eye(7)), rel=tol)


@pytest.mark.parametrize(
    ("data", "options", "match"),
    [
        (pd.DataFrame({"a": X[:, 0], "flat": 0.1}), {}, "flat"),
        (sparse.csr_array(X), {}, "sparse"),
        (X, {"covariance": "precomputed"}, "square"),
        (X, {"covariance": "given"}, "covariance"),
        (X, {"alpha": -1}, "alpha"),
    ],
)
def test_a_refusal_says_why(data, options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        est.GraphicalLasso(**options).fit(data)


def test_an_unfinished_fit_warns():
    with pytest.warns(est.ConvergenceWarning, match="max_iter"):
        est.GraphicalLasso(max_iter=1).fit(X)


def test_a_precision_that_float32_would_spoil_stays_in_float64():
    totals = np.float32(1e3 * np.c_[X, X[:, 0] + X[:, 1]])
    ours, wide = (est.GraphicalLasso().fit(totals.astype(dtype)) for dtype in ("f4", "f8"))
    assert ours.precision_.dtype == np.float64
    assert ours.score(totals) == pytest.approx(wide.score(totals), 1e-6)
