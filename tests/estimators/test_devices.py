"""Data of another array library is fitted and predicted where it is."""

import pickle

import numpy as np
import pytest

from adprox_xp import losses, prox

from ..support import Place, host, load_backend, need
from .test_estimators import LABELS, X, Y, base, est, model_selection, weights, y

CASES = [
    (est.Lasso(0.1, penalty_weights=[0, 1, 1, 2, np.inf, 1]), y),
    (est.ElasticNet(0.1, positive=True), Y[:, :2]),
    (est.GroupLasso(0.1, groups=2), y),
    (est.MultiTaskLasso(0.1, warm_start=True), Y),
    (est.GeneralizedLinearModel(losses.Poisson, prox.L1(0.1)), np.abs(y)),
    (est.LogisticRegression(class_weight="balanced"), LABELS[3]),
    (est.LogisticRegression(l1_ratio=1), np.where(LABELS[2] == "ash", 7, 3)),
    (est.LassoCV(alphas=3, eps=0.1, cv=2), y),
    (est.LogisticRegressionCV(Cs=[0.1, 1], cv=2, scoring="neg_log_loss"), LABELS[2]),
    (est.GeneralizedLinearModelCV(losses.Logistic, alphas=3, eps=0.1, cv=2), LABELS[2]),
    (est.GeneralizedLinearModelCV(losses.Cox, alphas=3, eps=0.1, cv=2), np.c_[y, weights < 1.5]),
]


@pytest.fixture(params=["strict", "torch", "cupy"])
def place(request):
    if request.param == "strict":
        return request.getfixturevalue("strict")
    return Place(load_backend(request.param), "float32")


@pytest.mark.parametrize(("model", "target"), CASES, ids=[type(m).__name__ for m, _ in CASES])
def test_fit_and_predict_in_place(place, model, target):
    expected, model = base.clone(model).fit(X, target, weights), base.clone(model)
    placed = place(target) if target.dtype.kind == "f" else target
    model.fit(place(X), placed, place(weights))
    # In float32 the default tol of 1e-5 is on F, so x is known to about its square root.
    tol = place.pick(3e-3, 1e-6)
    place.check(model.coef_, expected.coef_, tol)
    place.check(model.intercept_, expected.intercept_, tol)
    method = "predict_proba" if base.is_classifier(model) else "predict"
    place.check(getattr(model, method)(place(X)), getattr(expected, method)(X), tol)
    assert model.score(place(X), placed) == pytest.approx(expected.score(X, target), abs=tol)
    if target.dtype.kind == "i":
        labels = model.predict(place(X))
        assert labels.device == place(X).device and (host(labels) == expected.predict(X)).all()
    if getattr(model, "warm_start", False):
        assert model.fit(place(X), placed, weights).n_iter_ < expected.n_iter_


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_a_search_with_an_offset_on_every_backend(on, scoring):
    search = est.GeneralizedLinearModelCV(losses.Poisson, alphas=2, eps=0.1, cv=2, scoring=scoring)
    expected, tol = base.clone(search).fit(X, np.abs(y), offset=weights), on.pick(3e-3, 1e-5)
    search.fit(on(X), on(np.abs(y)), offset=on(weights))
    np.testing.assert_allclose(search.scores_, expected.scores_, rtol=tol)
    on.check(search.predict(on(X), weights), expected.predict(X, weights), tol)


def test_paths_in_place(place):
    for path, target in ((est.lasso_path, y), (est.logistic_path, LABELS[3])):
        options = {"eps": 0.3, "Cs" if path is est.logistic_path else "alphas": 3}
        expected = path(X, target, **options)[1]
        place.check(path(place(X), target, **options)[1], expected, place.pick(3e-3, 1e-6))


def test_data_elsewhere(place):
    model = est.Lasso(0.1).fit(X, y)
    place.check(model.predict(place(X)), model.predict(X))
    assert isinstance(est.Lasso(0.1).fit(place(X), y).predict(X), np.ndarray)
    with pytest.raises(ValueError, match="features"):
        model.predict(place(X[:, :2]))
    with pytest.raises(TypeError, match="y is a"):
        model.fit(X, place(y))
    for bad in (X * np.nan, X + 1j, y):
        with pytest.raises(ValueError, match="X "):
            model.fit(place(bad), y)


def test_float32_stays_on_the_host_too():
    model = est.LassoCV(alphas=3, cv=2).fit(X.astype("float32"), y, weights)
    assert model.coef_.dtype == model.predict(X.astype("float32")).dtype == np.float32


def test_torch_sparse_autograd_search_and_pickling():
    torch = need("torch")
    tensor = torch.tensor(X, requires_grad=True)
    expected = est.LassoCV(alphas=3, cv=2).fit(X, y).predict(X)
    for data in (tensor, tensor.detach().to_sparse()):
        model = pickle.loads(pickle.dumps(est.LassoCV(alphas=3, cv=2).fit(data, torch.tensor(y))))
        np.testing.assert_allclose(model.predict(data).numpy(), expected, atol=1e-6)
    search = model_selection.GridSearchCV(est.LogisticRegression(), {"C": [0.1, 1]}, cv=2)
    search.fit(tensor.detach(), torch.tensor(y > 2))
    assert isinstance(search.best_estimator_.coef_, torch.Tensor) and tensor.grad is None
