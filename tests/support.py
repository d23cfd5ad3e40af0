"""Helpers that tests share."""

import contextlib
import importlib
import os
from unittest import mock

import numpy as np
import pytest

from adprox_xp._backend import arrays
from adprox_xp._backend.libraries import installed

from .cuda_emulator import hook

BACKENDS = installed.NAMES
host = arrays.to_host


def missing(what):
    """Skip for a user; fail where `.ci/run` has promised to install everything."""
    if os.environ.get("ADPROX_XP_REQUIRE_ALL"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing", allow_module_level=True)


def need(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        missing(module)


def load_backend(name):
    try:
        return installed.load(name)
    except installed.NoDevice:
        missing("a CUDA device, or what its emulator needs,")
    except ImportError:
        missing(name)


def emulated():
    """CuPy, for a test that needs the emulator's counters or its two devices."""
    load_backend("cupy")
    if not hook.is_installed():
        pytest.skip("needs the emulator, which gives way to a real GPU")
    return need("cupy")


class Place:
    """An array library, a device and a precision."""

    def __init__(self, backend, dtype):
        self.backend, self.dtype = backend, dtype
        self.name, self.xp = backend.name, backend.xp
        self.eps = float(np.finfo(dtype).eps)

    def __call__(self, values):
        complex_ = {"float32": "complex64", "float64": "complex128"}[self.dtype]
        return self.backend.asarray(values, complex_ if np.iscomplexobj(values) else self.dtype)

    def pick(self, single, double):
        return single if self.dtype == "float32" else double

    def check(self, actual, expected, tol=None):
        """`actual` is of this place, and equals `expected` relative to its largest entry."""
        like = self(expected)
        assert arrays.library(actual) == arrays.library(like) or isinstance(actual, np.generic)
        assert (actual.dtype, tuple(actual.shape)) == (like.dtype, tuple(like.shape))
        assert arrays.device(actual) == arrays.device(like)
        tol = 100 * self.eps if tol is None else tol
        scale = np.max(np.abs(expected), where=np.isfinite(expected), initial=0) or 1
        np.testing.assert_allclose(host(actual), expected, rtol=0, atol=tol * scale)


@contextlib.contextmanager
def host_reads(place):
    """Collect the size of every array-api-strict array that is read to the host."""
    kind, sizes = type(place([0.0])), []

    def counted(method):
        def wrapper(self, *args, **kwargs):
            sizes.append(self.size)
            return method(self, *args, **kwargs)

        return wrapper

    with contextlib.ExitStack() as stack:
        for name in ("__bool__", "__float__", "__int__", "__index__", "__complex__", "__dlpack__"):
            stack.enter_context(mock.patch.object(kind, name, counted(getattr(kind, name))))
        yield sizes


def check_splitting(kernels, at, n):
    """The vector work of a three-term iteration, against its formulas."""
    data = np.random.default_rng(n).random((7, 2 * n)).astype(at.dtype)
    (old_x, old_grad, p, pull, x, grad, new_pull), placed = data[:, ::2], at(data)[:, ::2]
    dp, dpull = x - 0.3 * (grad + new_pull) - p, new_pull - pull
    moves = np.linalg.norm([dp, dpull, x - old_x, grad - old_grad, x, grad], axis=1)
    reflected = kernels.reflected(placed[2], placed[4], placed[5], placed[3], 0.3, 2.0)
    at.check(reflected, 2 * (2 * x - p - 0.3 * (grad + pull)))
    for options, power in (((), 2), ((arrays.safe_norm,), 1)):
        *moved, sums = kernels.primal_update(tuple(placed), 0.3, 1.5, *options)
        relaxed, more = kernels.relaxed(placed[0], placed[4], 1.5, *options)
        expected = (p + 1.5 * dp, pull + 1.5 * dpull, 1.5 * x - 0.5 * old_x)
        for pair in zip((*moved, relaxed), expected, strict=True):
            at.check(*pair)
        expected = [*moves**power, new_pull @ x, *moves[[2, 4]] ** power]
        np.testing.assert_allclose(arrays.read([*sums, *more]), expected, rtol=100 * at.eps)
    np.testing.assert_array_equal(host(placed), data[:, ::2])


def planted_lasso(n=40, p=12, support=4, strength=0.5, seed=0):
    """A, b, the strength and the exact minimizer of ½‖Ax − b‖² + strength·‖x‖₁."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, p))
    x = np.zeros(p)
    x[:support] = rng.choice([-1, 1], support) * rng.uniform(1, 2, support)
    # Bend the columns so that Aᵀ(b − Ax) is a subgradient of the penalty at x.
    residual = rng.standard_normal(n)
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.8, 0.8, p))
    A += np.outer(residual, strength * subgradient - A.T @ residual) / (residual @ residual)
    return A, A @ x + residual, strength, x
