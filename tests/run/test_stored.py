"""What users stored with a release still opens, whole."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import adprox_xp as ax

from ..stored import PROBLEMS, STOP, A
from ..support import need

RELEASE = Path(__file__).parents[1] / "stored" / "b28110a"


def loaded(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stopped_run_goes_on_from_its_own_state(name, tmp_path):
    stopped, finished, problem = loaded("results")[name]
    path = shutil.copy(RELEASE / f"{name.replace(' ', '-')}.npz", tmp_path)
    for start in ({"x0": stopped.state}, {"x0": np.zeros(12), "checkpoint": path}):
        rest = ax.minimize(**start, **problem, history=True)
        assert rest.success and rest.state.k == STOP + rest.nit
        # A warm start would take other steps than the release went on to take.
        expected = finished.history["fun"][STOP : STOP + 2]
        np.testing.assert_allclose(rest.history["fun"][:2], expected, rtol=1e-12)
        np.testing.assert_allclose(rest.x, finished.x, atol=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_finished_run_is_confirmed(name):
    _, finished, _ = loaded("results")[name]
    assert finished.success and finished.certificate is None and "Converged" in repr(finished)
    again = ax.minimize(x0=finished.state, **PROBLEMS[name])
    assert again.success and again.certificate and again.fun == pytest.approx(finished.fun)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")  # under another scikit-learn
def test_fitted_estimators_predict():
    need("sklearn")
    for estimator, predictions in loaded("estimators"):
        np.testing.assert_allclose(estimator.predict(A), predictions)
