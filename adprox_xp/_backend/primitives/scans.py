"""Running sums along the first axis."""

from __future__ import annotations

import sys

import numpy as np

from .. import arrays
from ..arrays import Array


def running_log_sum(logs: Array) -> Array:
    """log Σ exp of each entry and those before it, however far apart they are. They are finite."""
    library, xp = arrays.library(logs), arrays.namespace(logs)
    if library == "torch":
        return logs.logcumsumexp(0)
    if library == "jax":
        return sys.modules["jax"].lax.cumlogsumexp(logs, 0)
    if library == "numpy":
        return np.logaddexp.accumulate(logs, axis=0)
    reach = 1
    while reach < logs.shape[0]:
        summed = xp.logaddexp(logs[reach:, ...], logs[:-reach, ...])
        logs, reach = xp.concat([logs[:reach, ...], summed]), 2 * reach
    return logs


def sums_plainly(logs: Array) -> bool:
    """Whether to try plain sums in float64 first, and look at them for underflow."""
    return arrays.is_host(logs)
