import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import adprox_xp as ax
from adprox_xp import estimators

from . import PROBLEMS, STOP, A, b

folder = Path(__file__).with_name(sys.argv[1])
folder.mkdir()
warnings.simplefilter("ignore", ax.ConvergenceWarning)
results = {}
for name, problem in PROBLEMS.items():
    path = folder / f"{name.replace(' ', '-')}.npz"
    stopped = ax.minimize(x0=np.zeros(12), max_iter=STOP, checkpoint=path, **problem)
    results[name] = stopped, ax.minimize(x0=np.zeros(12), history=True, **problem), problem
(folder / "results.pickle").write_bytes(pickle.dumps(results, 4))
fitted = [estimators.Lasso(0.1).fit(A, b), estimators.LogisticRegression().fit(A, b > 0)]
(folder / "estimators.pickle").write_bytes(pickle.dumps([(e, e.predict(A)) for e in fitted], 4))
