"""The estimators, against scikit-learn and against known answers."""

import functools
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adprox_xp as ax
from adprox_xp import losses, prox

from ..support import need

need("sklearn")
pd = need("pandas")

from scipy import sparse  # noqa: E402
from sklearn import base, exceptions, model_selection, pipeline, preprocessing  # noqa: E402
from sklearn import linear_model as sk  # noqa: E402

from adprox_xp import estimators as est  # noqa: E402

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 6)) + 1
Y = X[:, :3] @ rng.standard_normal((3, 3)) + rng.standard_normal((60, 3)) + 2
y, weights = Y[:, 0], rng.uniform(0.2, 2, 60)
names = np.array(["ash", "elm", "oak"])
LABELS = {2: names[(y > np.median(y)) * 1], 3: names[np.argmax(Y - Y.mean(axis=0), axis=1)]}
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def same_fit(ours, theirs, atol=1e-6):
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=atol)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("Lasso", y, {}),
        ("Lasso", y, {"positive": True, "fit_intercept": False}),
        ("Lasso", Y, {"selection": "random", "random_state": 0}),
        ("Lasso", Y[:, :1], {}),
        ("ElasticNet", y, {"l1_ratio": 0.3}),
        ("ElasticNet", Y, {"positive": True}),
        ("MultiTaskLasso", Y, {}),
    ],
)
def test_regressors_match_scikit_learn(name, target, options, layout):
    ours = getattr(est, name)(0.1, **options).fit(layout(X), target, weights)
    theirs = getattr(sk, name)(0.1, **options, **TIGHT).fit(X, target, weights)
    same_fit(ours, theirs)
    assert_allclose(ours.predict(layout(X)), theirs.predict(X), atol=1e-5)
    assert ours.score(X, target, weights) == pytest.approx(theirs.score(X, target, weights))
    assert np.shape(ours.n_iter_) == np.shape(theirs.n_iter_)
    assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_) and np.max(ours.dual_gap_) < 1e-8
    assert ours.sparse_coef_.shape == theirs.sparse_coef_.shape


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"class_weight": "balanced", "solver": "newton-cg"},
        {"C": np.inf, "solver": "newton-cg"},
        {"C": 0.3, "l1_ratio": 1, "solver": "saga", "fit_intercept": False},
        {"l1_ratio": 0.5, "solver": "saga", "class_weight": {"ash": 3}},
    ],
)
def test_logistic_matches_scikit_learn(classes, options):
    labels = LABELS[classes]
    ours = est.LogisticRegression(**options).fit(X, labels, weights)
    theirs = sk.LogisticRegression(**options, tol=1e-10, max_iter=10**5, random_state=0)
    same_fit(ours, theirs.fit(X, labels, weights), 1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ({"penalty": "l1"}, {"l1_ratio": 1}),
        ({"penalty": "l2", "l1_ratio": None}, {}),
        ({"penalty": "elasticnet", "l1_ratio": 0.4}, {"l1_ratio": 0.4}),
        ({"penalty": None}, {"C": np.inf}),
    ],
)
def test_the_older_penalty_argument(older, newer):
    same_fit(*(est.LogisticRegression(**o).fit(X, LABELS[2]) for o in (older, newer)), 0)


def test_every_parameter_of_scikit_learn_is_accepted():
    for name in set(est.__all__) & set(sk.__all__):
        if isinstance(theirs := getattr(sk, name), type):
            assert theirs().get_params().keys() <= getattr(est, name)().get_params().keys()


def test_tiny_data():
    tiny = np.array([[-1e-3], [0], [1e-3]])
    assert_allclose(est.Lasso(1e-6 / 3, fit_intercept=False).fit(tiny, tiny[:, 0]).coef_, [0.5])


def test_a_small_residual_far_from_the_solution():
    model = est.Lasso(1e-6, fit_intercept=False).fit([[1, 2]], [2])
    assert_allclose(model.coef_, [0, 0.99999975], atol=1e-9)


@pytest.mark.parametrize(
    "model", [est.Lasso(), est.ElasticNet(), est.ElasticNet(l1_ratio=0), est.GroupLasso()], ids=repr
)
@pytest.mark.parametrize("alpha", [0, 0.5])
def test_penalty_weights_of_zero_and_infinity(model, alpha):
    model = base.clone(model).set_params(alpha=alpha, penalty_weights=[0, np.inf])
    assert_allclose(model.set_params(fit_intercept=False).fit(np.eye(2), [2, 2]).coef_, [2, 0])


def test_penalty_weights_act_as_a_scaling_of_the_features():
    scale = np.linspace(0.5, 3, 6)
    for model, target in ((est.Lasso(0.1), y), (est.MultiTaskLasso(0.1), Y)):
        scaled = model.fit(X / scale, target).coef_ / scale
        weighted = model.set_params(penalty_weights=scale).fit(X, target).coef_
        assert_allclose(weighted, scaled, atol=1e-6)


@pytest.mark.parametrize("level", [1, 0.1, 0])
def test_constant_target(level):
    model = est.Lasso().fit([[0], [1], [5]], [level] * 3)
    assert (model.coef_[0], model.intercept_, model.n_iter_) == (0, level, 0)
    search = est.LassoCV(alphas=3, cv=2).fit(X, [level] * 60)
    assert not search.coef_.any() and search.intercept_ == level


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_sparse_weights_and_intercept_together(layout):
    for model in (
        est.Lasso(0.1).fit(layout([[0], [1], [2]]), [0, 1, 4], [1, 1, 2]),
        est.Lasso(0.1).fit(layout([[0], [1], [2], [2]]), [0, 1, 4, 4]),
    ):
        assert_allclose([*model.coef_, model.intercept_], [1.945455, -0.181818], atol=1e-6)


def test_sparse_input_is_never_made_dense():
    huge = sparse.eye_array(200_000, format="csr")  # 320 GB if it were
    target = np.r_[1e6, np.zeros(199_999)]
    model = est.Lasso().fit(huge, target)
    assert model.sparse_coef_.nnz == 1 and model.predict(huge).shape == target.shape


def test_groups_in_each_form():
    target, kept = np.array([0.3, 0.4, 3, 4]), [0, 0, 2.4, 3.2]
    for groups in (2, ["a", "a", "b", "b"], [[2, 3], [1, 0]]):
        model = est.GroupLasso(0.25, groups=groups, fit_intercept=False)
        assert_allclose(model.fit(np.eye(4), target).coef_, kept)
    model.set_params(penalty_weights=[2, 0])
    assert_allclose(model.fit(np.eye(4), target).coef_, [0.3, 0.4, 1.8, 2.4])
    model.set_params(penalty_weights=None, positive=True)
    assert_allclose(model.fit(np.eye(4), target * [1, 1, -1, 1]).coef_, [0, 0, 0, 3])


def test_any_loss_and_penalty():
    glm, counts = est.GeneralizedLinearModel, np.round(np.abs(y))
    same_fit(glm(penalty=prox.L1(0.1)).fit(X, y, weights), est.Lasso(0.1).fit(X, y, weights))
    poisson = glm(losses.Poisson, prox.SquaredL2(0.5)).fit(X, counts, weights)
    theirs = sk.PoissonRegressor(alpha=0.5, solver="newton-cholesky", tol=1e-12)
    assert_allclose(poisson.predict(X), theirs.fit(X, counts, weights).predict(X), rtol=1e-6)
    huber = glm(functools.partial(losses.Huber, delta=1e3), prox.Simplex()).fit(X, y)
    same_fit(huber, glm(penalty=prox.Simplex()).fit(X, y))
    assert huber.coef_.sum() == pytest.approx(1) and not hasattr(huber, "predict_proba")
    low_rank = glm(penalty=prox.Rank(1)).fit(X, Y)
    assert low_rank.coef_.shape == (3, 6) and np.linalg.matrix_rank(low_rank.coef_) == 1


@pytest.mark.parametrize(("loss", "classes"), [(losses.Logistic, 2), (losses.Multinomial, 3)])
def test_a_loss_for_labels_makes_a_classifier(loss, classes):
    def with_ridge(*data, **options):
        return loss(*data, **options) + losses.Ridge(1.0)

    model = est.GeneralizedLinearModel(with_ridge)
    assert base.is_classifier(model)
    plain = est.LogisticRegression().fit(X, LABELS[classes])
    assert_allclose(model.fit(X, LABELS[classes]).predict_proba(X), plain.predict_proba(X), 1e-5)
    assert_array_equal(model.predict(X), plain.predict(X))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (est.Lasso(0.1), y),
        (est.Lasso(0.1), Y),
        (est.Lasso(0.1), Y[:, :1]),
        (est.MultiTaskLasso(0.1), Y),
        (est.LogisticRegression(), LABELS[2]),
        (est.LogisticRegression(), LABELS[3]),
    ],
)
def test_warm_start(model, target):
    cold = np.max(model.set_params(warm_start=True).fit(X, target).n_iter_)
    before, kept = model.coef_, model.coef_.copy()
    assert np.max(model.fit(X, target).n_iter_) < cold / 2
    assert_array_equal(before, kept)
    with pytest.raises(ValueError, match="warm_start"):
        model.fit(X[:, :3], target)


def test_pipeline_grid_search_frames_and_pickling():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    scaler = preprocessing.StandardScaler().set_output(transform="pandas")
    steps = pipeline.make_pipeline(scaler, est.GeneralizedLinearModel(losses.Logistic))
    grid = {"generalizedlinearmodel__penalty": [prox.L1(10), prox.MCP(0.05)]}
    search = model_selection.GridSearchCV(steps, grid, cv=2, scoring="neg_log_loss")
    best = pickle.loads(pickle.dumps(search.fit(frame, pd.Series(LABELS[2])))).best_estimator_
    assert list(best[-1].feature_names_in_) == list("abcdef")
    assert_array_equal(best.predict(frame), search.predict(frame))


def test_nothing_of_the_callers_is_changed():
    given = [np.array(a) for a in (X, y, weights, np.arange(6.0))]
    for array in given:
        array.flags.writeable = False
    for model in (est.Lasso(0.1), est.LassoCV(alphas=2, cv=2)):
        model.set_params(penalty_weights=given[3], copy_X=False).fit(*given[:3])


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, ax.ConvergenceWarning])
def test_an_unconverged_fit_warns_once(category):
    for model in (est.LogisticRegression(max_iter=1), est.LogisticRegressionCV(max_iter=1, Cs=2)):
        with pytest.warns(category, match="max_iter") as caught:
            model.fit(X, LABELS[3])
        assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", category)
            model.fit(X, LABELS[3])


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (est.Lasso, "alpha", -1),
        (est.Lasso, "tol", "small"),
        (est.Lasso, "max_iter", 0.5),
        (est.Lasso, "fit_intercept", "no"),
        (est.Lasso, "positive", "no"),
        (est.Lasso, "penalty_weights", [1, 2]),
        (est.Lasso, "penalty_weights", [-1] * 6),
        (est.ElasticNet, "l1_ratio", 2),
        (est.GroupLasso, "groups", [0, 1]),
        (est.GroupLasso, "groups", [[0, 1], [1, 2]]),
        (est.LogisticRegression, "C", 0),
        (est.LogisticRegression, "penalty", "l3"),
        (est.LogisticRegression, "penalty", ""),
        (est.LogisticRegression, "class_weight", "even"),
        (est.LogisticRegression, "class_weight", {0: -1}),
        (est.GeneralizedLinearModel, "loss", "huber"),
        (est.GeneralizedLinearModel, "loss", losses.LeastSquares(X, y)),
        (est.GeneralizedLinearModel, "loss", losses.Ridge),
        (est.GeneralizedLinearModel, "penalty", "l1"),
        (est.LassoCV, "alphas", []),
        (est.LassoCV, "eps", 0),
        (est.LassoCV, "cv", []),
        (est.ElasticNetCV, "l1_ratio", 0),
        (est.LogisticRegressionCV, "Cs", [0]),
        (est.LogisticRegressionCV, "l1_ratios", [2]),
        (est.LogisticRegressionCV, "scoring", "best"),
    ],
)
def test_a_bad_parameter_is_named(kind, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        kind(**{name: value}).fit(X, np.arange(60) % 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("X", X * np.nan),
        ("X", np.ma.masked_greater(X, 2)),
        ("y", y[1:]),
        ("y", y * np.inf),
        ("sample_weight", -weights),
        ("sample_weight", weights[1:]),
    ],
)
def test_bad_data_is_named(name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        est.Lasso().fit(**{"X": X, "y": y, name: value})


def test_a_missing_scikit_learn_is_explained():
    script = "import sys; sys.modules['sklearn'] = None; import adprox_xp.estimators"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "[sklearn] extra" in done.stderr


@pytest.mark.parametrize(
    "options",
    [{}, {"positive": True}, {"penalty_weights": [0, 1, 2, np.inf, 1]}, {"l1_ratio": 0.0}],
    ids=str,
)
def test_many_targets_are_one_batch(options, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 5)) * [1, 100, 0.01, 1, 1] + 20
    Y, weights = rng.standard_normal((40, 9)) + X[:, :1], rng.random(40)
    singles = [est.ElasticNet(0.05, **options).fit(X, y, weights) for y in Y.T]
    monkeypatch.delattr(est._fit.Model, "solve")
    model = est.ElasticNet(0.05, **options).fit(X, Y, weights)
    np.testing.assert_allclose(model.coef_, [single.coef_ for single in singles], atol=1e-5)
    np.testing.assert_allclose(model.intercept_, [single.intercept_ for single in singles], 1e-5)
    assert len(model.n_iter_) == len(model.dual_gap_) == 9


def test_a_small_logistic_search_is_one_batch(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 4)) * [1, 100, 0.1, 1]
    y, options = (
        X[:, 0] + rng.logistic(size=90) > 0,
        {"l1_ratios": [0, 1], "use_legacy_attributes": False},
    )
    with monkeypatch.context() as patch:
        patch.setattr(est._search, "MOST_COST", 0)
        paths = est.LogisticRegressionCV(**options).fit(X, y)
    monkeypatch.delattr(est._search, "follow")
    batch = est.LogisticRegressionCV(**options).fit(X, y)
    np.testing.assert_allclose(batch.coefs_paths_, paths.coefs_paths_, atol=1e-4)
    assert batch.C_ == paths.C_
