"""Regression and classification data: six public sets, or generated ones of the same kinds."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse

FILES = (
    "california_housing.csv",
    "riboflavin.npz",
    "madelon.mat",
    "BASEHOCK.mat",
    "a9a",
    "news20.bz2",
)


class Data(NamedTuple):
    name: str
    X: Any  # dense columns are centred; sparse ones are left as they are
    y: np.ndarray  # centred, or labels in ±1
    binary: bool


def _prepared(name: str, X: Any, y: Any, binary: bool) -> Data:
    y = np.ravel(y)
    if sparse.issparse(X):
        X = sparse.csr_matrix(X, dtype=float)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    else:
        X = np.ascontiguousarray(X - np.mean(X, axis=0), dtype=float)
    return Data(name, X, np.where(y, 1.0, -1.0) if binary else y - y.mean(), binary)


def public(folder: Path) -> Iterator[Data]:
    from sklearn.datasets import load_svmlight_file

    table = np.genfromtxt(folder / "california_housing.csv", delimiter=",", skip_header=1)[:, :9]
    table = table[~np.isnan(table).any(axis=1)]
    yield _prepared("california", table[:, :8], table[:, 8], False)
    genes = np.load(folder / "riboflavin.npz")
    yield _prepared("riboflavin", genes["X"], genes["y"], False)
    for name, layout in (("madelon", np.asarray), ("BASEHOCK", sparse.csr_matrix)):
        stored = io.loadmat(folder / f"{name}.mat")
        yield _prepared(name, layout(stored["X"]), stored["Y"] == stored["Y"].max(), True)
    X, y = load_svmlight_file(folder / "a9a")
    yield _prepared("a9a", X, y > 0, True)
    X, y = load_svmlight_file(folder / "news20.bz2")
    yield _prepared("news20", X, y > 10, True)


def generated(shrink: int = 1) -> Iterator[Data]:
    rng = np.random.default_rng(0)

    def correlated(n: int, p: int) -> np.ndarray:
        n, p = max(n // shrink, 20), max(p // shrink, 5)
        return rng.standard_normal((n, p)) + rng.standard_normal((n, 5)) @ rng.random((5, p))

    def words(n: int, p: int, length: int) -> Any:
        n, p = n // shrink, p // shrink
        columns = (p ** rng.random(n * length)).astype(int)  # Zipf's law
        return sparse.csr_matrix((np.ones(n * length), (np.arange(n * length) // length, columns)))

    def made(name: str, X: Any, binary: bool) -> Data:
        signal = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.2))
        y = signal + 0.5 * signal.std() * rng.standard_normal(len(signal))
        return _prepared(name, X, y > np.median(y) if binary else y, binary)

    tall = correlated(20_000, 50)
    yield made("tall, unscaled", tall * np.geomspace(1, 1e3, tall.shape[1]), False)
    yield made("wide", correlated(200, 5_000), False)
    yield made("dense", correlated(3_000, 600), True)
    yield made("text", words(8_000, 30_000, 80), True)
