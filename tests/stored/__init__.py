"""Files as releases wrote them, and the problems that they belong to.

`python -m tests.stored NAME`, run with a release's package, writes that release's files.
"""

import numpy as np

from adprox_xp import losses, prox

A = np.cos(np.arange(480.0).reshape(40, 12) ** 2)
b = A @ np.r_[2, -1, np.zeros(10)] + np.sin(np.arange(40.0) ** 2)
SOFT_MAXIMUM = losses.LogSumExp(np.r_[A, -A], np.r_[b, -b]) + losses.Ridge(0.01)
STOP = 3  # iterations, for the unfinished runs

PROBLEMS = {
    "plain": {"f": losses.LeastSquares(A, b), "g": prox.L1(2), "method": "adproxgd"},
    "accelerated": {"f": SOFT_MAXIMUM, "g": prox.L2Ball(1)},
    "working set": {"f": losses.Logistic(A, b > 0), "g": prox.L1(1)},
    "three terms": {
        "f": losses.LeastSquares(A, b),
        "h": prox.L1(2),
        "K": np.diff(np.eye(12), axis=0),
    },
}

# Later stops, at which each method's memory is full, and the iterations that each is given.
RAW = A * np.geomspace(1, 30, 12)
LATER = {
    "secants": (15, {"f": losses.LogSumExp(np.r_[RAW, -RAW], np.r_[b, -b]), "g": prox.L2Ball(1)}),
    "groups": (9, {"f": losses.Logistic(RAW, b > 0), "g": prox.GroupL1(1, np.arange(12) // 2)}),
    "extrapolation": (12, PROBLEMS["three terms"] | {"f": losses.LeastSquares(RAW[:8], b[:8])}),
    "line search": (5, PROBLEMS["plain"] | {"method": "armijo"}),
}
NAMED = ("adproxgd", "adgd", "adgd2020", "armijo")
