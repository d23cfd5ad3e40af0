"""Running sums along the first axis."""

from __future__ import annotations

import math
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
        return _on_host(logs)
    reach = 1
    while reach < logs.shape[0]:
        summed = xp.logaddexp(logs[reach:, ...], logs[:-reach, ...])
        logs, reach = xp.concat([logs[:reach, ...], summed]), 2 * reach
    return logs


def _on_host(logs: np.ndarray) -> np.ndarray:
    """Plain sums are ten times quicker, and serve wherever they are well above underflow."""
    top, precision = logs.max(axis=0), np.finfo(logs.dtype)
    sums = np.exp(logs - top).cumsum(axis=0, dtype=float)
    is_faint = sums < math.sqrt(precision.smallest_normal)
    count = int(np.count_nonzero(is_faint.reshape(len(logs), -1).any(axis=1)))
    running = (np.log(np.where(is_faint, 1.0, sums)) + top).astype(logs.dtype, copy=False)
    running[:count] = np.logaddexp.accumulate(logs[:count], axis=0)
    return running
