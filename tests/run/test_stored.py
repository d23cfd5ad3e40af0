"""What users stored with a release still opens, whole."""

import pickle
import shutil
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp.prox._structure import Grouped

from ..stored import LATER, NAMED, PROBLEMS, STOP, A
from ..support import need

RELEASE = Path(__file__).parents[1] / "stored" / "b28110a"


def loaded(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", [*PROBLEMS, *LATER])
def test_a_stopped_run_goes_on_from_its_own_state(name, tmp_path, monkeypatch):
    monkeypatch.setattr(Grouped, "has_bend", False)  # the release took no Newton steps on groups
    stopped, finished, problem = loaded("later" if name in LATER else "results")[name]
    stop = LATER[name][0] if name in LATER else STOP
    path = shutil.copy(RELEASE / f"{name.replace(' ', '-')}.npz", tmp_path)
    for start in ({"x0": stopped.state}, {"x0": np.zeros(12), "checkpoint": path}):
        rest = ax.minimize(**start, **problem, history=True)
        assert rest.success and rest.state.k == stop + rest.nit
        # A warm start would take other steps than the release went on to take.
        expected = finished.history["fun"][stop : stop + 2]
        np.testing.assert_allclose(rest.history["fun"][:2], expected, rtol=1e-12)
        np.testing.assert_allclose(rest.x, finished.x, atol=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_finished_run_is_confirmed(name):
    _, finished, _ = loaded("results")[name]
    assert finished.success and finished.certificate is None and "Converged" in repr(finished)
    again = ax.minimize(x0=finished.state, **PROBLEMS[name])
    assert again.success and again.certificate and again.fun == pytest.approx(finished.fun)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("name", ["accelerated", "working set"])
def test_the_named_methods_take_the_same_steps(method, name):
    expected = loaded("iterates")[method, name]
    states = islice(ax.iterate(x0=np.zeros(12), method=method, **PROBLEMS[name]), len(expected))
    np.testing.assert_allclose([state.x for state in states], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["prox", "grad", "__call__"])
def test_penalties_losses_and_operators_give_what_they_gave(method):
    need("scipy")
    rows = loaded("terms")[method]
    assert rows
    for term, x, expected in rows:
        np.testing.assert_allclose(getattr(term, method)(x), expected, atol=1e-11, err_msg=term)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")  # under another scikit-learn
def test_fitted_estimators_predict():
    need("sklearn")
    for estimator, predictions in loaded("estimators"):
        np.testing.assert_allclose(estimator.predict(A), predictions)
