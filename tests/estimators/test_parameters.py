"""A penalty's parameters, as scikit-learn reads and sets them; and sparse coefficients."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adprox_xp import prox

from ..catalogue import ENTRIES
from ..support import need
from .test_estimators import LABELS, X, Y, base, est, exceptions, model_selection, sk, sparse, y


@pytest.mark.parametrize(
    "entry",
    [entry for entry in ENTRIES if type(entry.make(1.0)) is type(entry.make(2.0))],
    ids=lambda entry: entry.name,
)
def test_a_penalty_takes_on_the_parameters_of_another(entry):
    g, other, v = entry.make(1.0), entry.make(2.0), entry.random(0)
    before = g.prox(v)  # which also leaves a cache that must not outlive the change
    clone = base.clone(g)
    for changed in (clone, g):
        assert_array_equal(changed.prox(v), before)
        assert changed.set_params(**other.get_params()) is changed
        assert_allclose(changed.prox(v), other.prox(v), atol=1e-14)


def test_a_grid_over_the_strength():
    g, strengths = prox.L1(7), [1, 0.1, 0.01]
    model = est.GeneralizedLinearModel(penalty=g)
    ours = model_selection.GridSearchCV(model, {"penalty__strength": strengths}).fit(X, y)
    theirs = model_selection.GridSearchCV(sk.Lasso(tol=1e-12), {"alpha": strengths}).fit(X, y)
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, theirs)), atol=1e-6)
    assert g.strength == model.get_params()["penalty__strength"] == 7


def test_inner_penalties_are_replaced_and_sums_are_checked():
    inner = prox.L1(1)
    g = (2 * inner + prox.NonNegative()).set_params(first__g__strength=0.25)
    assert inner.strength == 1 and g.prox([3, -3]).tolist() == [2.5, 0]
    with pytest.raises(TypeError, match="no known form"):
        (prox.NonNegative() + prox.L2()).set_params(first=prox.MCP())


@pytest.mark.parametrize("params", [{"gamma": -1}, {"alpha": 1}, {"gamma__x": 1}], ids=str)
def test_a_refused_parameter_changes_nothing(params):
    g = prox.MCP(1, 3)
    with pytest.raises(ValueError, match=next(iter(params))):
        g.set_params(strength=2, **params)
    assert g.get_params() == {"strength": 1, "gamma": 3}


def test_a_subclass_that_does_not_keep_its_arguments():
    class Doubled(prox.L1):
        def __init__(self, half=1.0):
            super().__init__(2 * half)

    model = base.clone(est.GeneralizedLinearModel(penalty=Doubled(3)))
    assert model.get_params()["penalty"].strength == 6
    with pytest.raises(TypeError, match="half"):
        model.set_params(penalty__half=1)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (est.Lasso(0.3, warm_start=True), y),
        (est.MultiTaskLasso(0.3), Y),
        (est.LogisticRegressionCV(Cs=[0.1], l1_ratios=[1], cv=2), LABELS[2]),
    ],
)
def test_sparsify_and_densify(model, target):
    with pytest.raises(exceptions.NotFittedError):
        model.sparsify()
    coef, score = model.fit(X, target).coef_, model.score(X, target)
    model = pickle.loads(pickle.dumps(model.sparsify().sparsify()))
    assert sparse.issparse(model.coef_) and model.coef_.nnz == np.count_nonzero(coef) < coef.size
    assert model.score(X, target) == pytest.approx(score)
    assert_array_equal(model.densify().densify().coef_, coef, strict=True)
    assert_allclose(model.sparsify().fit(X, target).coef_, coef, atol=1e-6)


def test_sparse_coefficients_serve_data_anywhere():
    tensor = need("torch").tensor(X)
    model = est.Lasso(0.3).fit(tensor, y)
    expected = model.predict(tensor).numpy()
    for change in (model.sparsify, model.densify):
        assert_allclose(change().predict(tensor).numpy(), expected)
        assert_allclose(model.predict(X), expected, strict=True)
