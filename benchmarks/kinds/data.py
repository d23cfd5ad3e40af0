"""The data of the race: a public set where one of the right kind is at hand, or else generated."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import datasets


class Source(NamedTuple):
    folder: Path | None = None
    shrink: float = 1.0  # of every side
    seed: int = 0

    def side(self, length: int, least: int = 6) -> int:
        return max(least, round(length / self.shrink))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def dense(self, n: int, p: int, share: float, outputs: int = 0) -> tuple[Any, Any]:
        """Centred, correlated columns of uneven scale, and a signal from a `share` of them."""
        rng, n, p = self.rng(), self.side(n, 40), self.side(p)
        X = rng.standard_normal((p, n))
        X += rng.random((p, 5)) @ rng.standard_normal((5, n)) / 2
        X *= rng.lognormal(0, 0.5, (p, 1))
        X -= X.mean(axis=1, keepdims=True)
        return self._observed(X.T, share, outputs)

    def words(self, n: int, p: int, length: int, share: float) -> tuple[Any, Any]:
        """Counts that follow Zipf's law."""
        rng, n, p = self.rng(), self.side(n, 40), self.side(p, 30)
        columns = (p ** rng.random(n * length)).astype(np.int32)
        rows = np.arange(n * length, dtype=np.int32) // length
        X = sparse.csc_matrix((np.ones(n * length), (rows, columns)), shape=(n, p))
        return self._observed(X, share, 0)

    def _observed(self, X: Any, share: float, outputs: int) -> tuple[Any, Any]:
        rng, p = np.random.default_rng(self.seed + 1), X.shape[1]
        w = rng.standard_normal((p, outputs or 1))
        w[rng.permutation(p)[max(2, round(share * p)) :]] = 0
        signal = X @ (w if outputs else w[:, 0])
        y = (signal - signal.mean(axis=0)) / signal.std()
        return X, y + 0.5 * rng.standard_normal(y.shape)

    def public(self, name: str) -> tuple[Any, Any] | None:
        if self.folder is None:
            return None
        data = datasets.load(self.folder, name)
        return data.X.tocsc() if sparse.issparse(data.X) else np.asfortranarray(data.X), data.y

    def tall(self) -> tuple[Any, Any]:
        return self.public("madelon") or self.dense(2600, 500, 0.1)

    def wide(self) -> tuple[Any, Any]:
        return self.public("riboflavin") or self.dense(100, 5000, 0.004)

    def text(self) -> tuple[Any, Any]:
        return self.public("BASEHOCK") or self.words(2000, 5000, 100, 0.05)

    def much_text(self) -> tuple[Any, Any]:
        return self.public("news20") or self.words(16_000, 60_000, 100, 0.05)


def labels(y: np.ndarray) -> np.ndarray:
    return y if set(np.unique(y)) == {-1, 1} else np.where(y > np.median(y), 1.0, -1.0)
