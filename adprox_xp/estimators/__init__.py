"""scikit-learn estimators and regularization paths, on the device of the data."""

from .._backend.optional import require

require("sklearn.base", "sklearn", "adprox_xp.estimators")

from ._fit import ConvergenceWarning  # noqa: E402
from ._general import GeneralizedLinearModel  # noqa: E402
from ._general_cv import GeneralizedLinearModelCV  # noqa: E402
from ._graphical import GraphicalLasso  # noqa: E402
from ._logistic import LogisticRegression  # noqa: E402
from ._logistic_cv import LogisticRegressionCV  # noqa: E402
from ._paths import alpha_max, enet_path, lasso_path, logistic_path  # noqa: E402
from ._quantile import QuantileRegressor  # noqa: E402
from ._regression import ElasticNet, GroupLasso, Lasso, MultiTaskLasso  # noqa: E402
from ._regression_cv import ElasticNetCV, LassoCV  # noqa: E402

__all__ = [
    "ConvergenceWarning",
    "ElasticNet",
    "ElasticNetCV",
    "GeneralizedLinearModel",
    "GeneralizedLinearModelCV",
    "GraphicalLasso",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskLasso",
    "QuantileRegressor",
    "alpha_max",
    "enet_path",
    "lasso_path",
    "logistic_path",
]
