"""exp and log1p on the ranges that the logistic loss needs, to about one unit in the last place.

Unlike calls to the C library, these vectorize, which makes the loss several times faster.
"""

from __future__ import annotations

import math

import numpy as np

from .jit import inlined

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_BIAS, _FRACTION_BITS = 1023, 52  # of a float64
_UNDERFLOW = 708  # past it, exp(−a) is not a normal number
_EXP_SERIES = np.array([1 / math.factorial(i) for i in range(14)])
_ATANH_SERIES = np.array([2 / (2 * i + 1) for i in range(17)])


@inlined
def decay(a: float) -> float:
    """exp(−a) for a ≥ 0, and 0 where that is not a normal number."""
    shifted = np.float64(_ROUNDER - a * (1 / math.log(2)))
    halvings = _ROUNDER - shifted
    rest = (halvings * _LN2_HIGH - a) + halvings * _LN2_LOW
    total = _EXP_SERIES[13]
    for i in range(12, -1, -1):
        total = total * rest + _EXP_SERIES[i]
    power = np.int64((shifted.view(np.int64) + _BIAS) << _FRACTION_BITS).view(np.float64)
    return 0.0 if a > _UNDERFLOW else total * power


@inlined
def log_one_plus(e: float) -> float:
    """log(1 + e) for e in [0, 1], as 2·atanh(e/(2 + e))."""
    s = e / (2 + e)
    total = _ATANH_SERIES[16]
    for i in range(15, -1, -1):
        total = total * (s * s) + _ATANH_SERIES[i]
    return total * s
