"""Regression and classification data: six public sets, or generated ones of the same kinds."""

from __future__ import annotations

from argparse import ArgumentTypeError
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse

FILES = {
    "california": "california_housing.csv",
    "riboflavin": "riboflavin.npz",
    "madelon": "madelon.mat",
    "BASEHOCK": "BASEHOCK.mat",
    "a9a": "a9a",
    "news20": "news20.bz2",
}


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


def load(folder: Path, name: str) -> Data:
    from sklearn.datasets import load_svmlight_file

    if name == "california":
        table = np.genfromtxt(folder / FILES[name], delimiter=",", skip_header=1)[:, :9]
        table = table[~np.isnan(table).any(axis=1)]
        return _prepared(name, table[:, :8], table[:, 8], False)
    if name == "riboflavin":
        genes = np.load(folder / FILES[name])
        return _prepared(name, genes["X"], genes["y"], False)
    if name in ("madelon", "BASEHOCK"):
        stored = io.loadmat(folder / FILES[name])
        X = sparse.csr_matrix(stored["X"]) if name == "BASEHOCK" else stored["X"]
        return _prepared(name, X, stored["Y"] == stored["Y"].max(), True)
    X, y = load_svmlight_file(folder / FILES[name])
    return _prepared(name, X, y > (10 if name == "news20" else 0), True)


def public(folder: Path) -> Iterator[Data]:
    return (load(folder, name) for name in FILES)


def folder(text: str) -> Path:
    """The type of the argument --data."""
    if missing := [name for name in FILES.values() if not Path(text, name).is_file()]:
        raise ArgumentTypeError(f"{text} lacks {', '.join(missing)}; see docs/benchmarks.md")
    return Path(text)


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
