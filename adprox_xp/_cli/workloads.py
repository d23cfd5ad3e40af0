"""The problems that `bench` times, in float32 and of about a given number of bytes."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import losses, operators, prox
from .._backend.libraries.installed import Backend

ENTRY, INDEX = 4, 4  # bytes
COLUMNS_PER_ROW, SUPPORT = 3, 0.02  # the second is a share of the columns
SPARSE_ROW = 50  # entries
LASSO_STRENGTH, LOGISTIC_STRENGTH = 0.03, 0.05  # as shares of the least that makes x all zeros
# An iteration must read the image, and read and write x, its gradient, p, Kᵀy and y's two parts.
IMAGES_MOVED = 13
IMAGES_HELD = 16  # by a run, so that one fits where a matrix would


class Workload(NamedTuple):
    name: str
    arguments: Callable[[Backend], dict[str, Any]]  # of `minimize`
    least_bytes: int  # that an iteration of the paper's method moves
    rival: Callable[[Any, Backend], Callable[[], Any]] | None = None  # from cuML, a fit for x


def workloads(size: int, with_sparse: bool) -> Iterator[Workload]:
    yield from _dense(size)
    if with_sparse:
        yield _sparse(size)
    yield _denoising(size)


def _target(A: Any, rng: np.random.Generator) -> np.ndarray:
    x = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < SUPPORT)
    signal = A @ x.astype(np.float32)
    return (signal + 0.1 * signal.std() * rng.standard_normal(len(signal))).astype(np.float32)


def _penalized(loss: Any, A: Any, b: np.ndarray, strength: float, on: Backend) -> dict[str, Any]:
    x0 = on.asarray(np.zeros(A.shape[1]), "float32")
    return {"f": loss(A, on.asarray(b, "float32")), "x0": x0, "g": prox.L1(strength)}


def _dense(size: int) -> Iterator[Workload]:
    rng, rows = np.random.default_rng(0), math.isqrt(size // ENTRY // COLUMNS_PER_ROW)
    A = rng.standard_normal((rows, COLUMNS_PER_ROW * rows), np.float32)
    b, shape = _target(A, rng), f"{rows} x {A.shape[1]}"
    y = np.sign(b)
    lasso = LASSO_STRENGTH * float(abs(b @ A).max())
    logistic = LOGISTIC_STRENGTH * float(abs(y @ A).max()) / 2

    def fit(model: Any, matrix: Any, target: np.ndarray, on: Backend) -> Callable[[], Any]:
        placed = on.asarray(target, "float32")
        return lambda: model.fit(matrix, placed).coef_.ravel()

    def cuml_lasso(models: Any, on: Backend) -> Callable[[], Any]:
        by_columns = on.asarray(np.ascontiguousarray(A.T), "float32").T  # as it wants them
        return fit(models.Lasso(alpha=lasso / rows, fit_intercept=False), by_columns, b, on)

    def cuml_logistic(models: Any, on: Backend) -> Callable[[], Any]:
        model = models.LogisticRegression(penalty="l1", C=1 / logistic, fit_intercept=False)
        return fit(model, on.asarray(A, "float32"), y > 0, on)

    yield Workload(
        f"Lasso, {shape}",
        lambda on: _penalized(losses.LeastSquares, on.asarray(A, "float32"), b, lasso, on),
        least_bytes=2 * A.nbytes,
        rival=cuml_lasso,
    )
    yield Workload(
        f"L1 logistic, {shape}",
        lambda on: _penalized(losses.Logistic, on.asarray(A, "float32"), y, logistic, on),
        least_bytes=2 * A.nbytes,
        rival=cuml_logistic,
    )


def _sparse(size: int) -> Workload:
    rng, rows = np.random.default_rng(0), size // (2 * (ENTRY + INDEX) * SPARSE_ROW)
    band = max(1, rows // SPARSE_ROW)  # of columns, in each of which a row has one entry
    places = rng.integers(band, size=(rows, SPARSE_ROW), dtype=np.int32)
    places += band * np.arange(SPARSE_ROW, dtype=np.int32)
    starts = SPARSE_ROW * np.arange(rows + 1, dtype=np.int32)
    parts = rng.standard_normal(places.size, np.float32), places.ravel(), starts
    A = importlib.import_module("scipy.sparse").csr_matrix(parts, (rows, band * SPARSE_ROW))
    b = _target(A, rng)
    strength = LASSO_STRENGTH * float(abs(A.T @ b).max())
    return Workload(
        f"Sparse Lasso, {A.nnz} entries",
        lambda on: _penalized(losses.LeastSquares, on.sparse(A, "float32"), b, strength, on),
        least_bytes=2 * A.nnz * (ENTRY + INDEX),
    )


def _denoising(size: int) -> Workload:
    side = math.isqrt(size // ENTRY // IMAGES_HELD)
    stripes = np.arange(side) * 8 // side % 2
    noise = np.random.default_rng(0).standard_normal((side, side), np.float32)
    image = (stripes ^ stripes[:, None]) + 0.1 * noise

    def arguments(on: Backend) -> dict[str, Any]:
        x0, K = on.asarray(image, "float32"), operators.Gradient(image.shape)
        return {"f": losses.MaskedLeastSquares(x0), "x0": x0, "h": prox.L21(0.1, axis=0), "K": K}

    return Workload(f"Total variation, {side} x {side}", arguments, IMAGES_MOVED * noise.nbytes)
