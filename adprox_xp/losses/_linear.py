"""What all models of A·x share: validation, products, sample weights and the tuned path."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.links import Link
from ._base import Loss


class LinearModel(Loss):
    """f(x) = Σ wᵢ·ℓ(aᵢ·x, tᵢ). A subclass gives ℓ and its derivative."""

    _link: Link | None = None  # the fused kernels' name for ℓ
    _target_name = "b"

    def __init__(self, A: Any, target: Any, weights: Any = None) -> None:
        name = self._target_name
        if not matrices.is_sparse(A):
            like = target if arrays.is_array(target) and not arrays.is_array(A) else None
            A = _checks.as_array("A", A) if like is None else _checks.as_floating("A", A, like)
            A = arrays.detach(A)
        if len(A.shape) != 2 or 0 in A.shape:
            raise ValueError(
                f"A must be a matrix with a row for each sample; got shape {tuple(A.shape)}. "
                "For a single feature, reshape it to (-1, 1)."
            )
        matrix = matrices.as_matrix(A)
        _checks.finite("A", matrix.entries)
        self.A = matrix.raw
        self.target = self._per_sample(name, target, matrix)
        self.weights = None
        if weights is not None:
            weights = self._per_sample("weights", weights, matrix)
            if arrays.size(weights) != A.shape[0]:
                raise ValueError(
                    f"weights has shape {tuple(weights.shape)}; give one for each of A's "
                    f"{A.shape[0]} rows."
                )
            self.weights = _checks.parameter("weights", arrays.flat(weights), 0.0)

    @staticmethod
    def _per_sample(name: str, values: Any, matrix: matrices.Matrix) -> Array:
        values = arrays.detach(_checks.as_floating(name, values, matrix.entries))
        _checks.same_place(name, values, "A", matrix.entries)
        if values.ndim not in (1, 2) or values.shape[0] != matrix.shape[0]:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)} but A has shape {matrix.shape}; "
                f"give {name} one entry for each row of A."
            )
        _checks.finite(name, values)
        return values

    def _losses(self, z: Array) -> Array:
        """ℓ(zᵢ, tᵢ)."""
        raise NotImplementedError

    def _slopes(self, z: Array) -> Array:
        """∂ℓ/∂zᵢ, as a new array."""
        raise NotImplementedError

    def _data(self) -> Array:
        return matrices.as_matrix(self.A).entries

    def _prepare(self, x: Array) -> None:
        xp, matrix = self.xp, matrices.as_matrix(self.A)
        _checks.same_place("x0", x, "A", matrix.entries)
        n, p = matrix.shape
        outputs = arrays.size(self.target) // n
        if x.ndim not in (1, 2) or x.shape[0] != p or arrays.size(x) != p * outputs:
            raise ValueError(
                f"x0 has shape {tuple(x.shape)}, but A has shape {matrix.shape} and "
                f"{self._target_name} has shape {tuple(self.target.shape)}; "
                f"give x0 the shape {(p,) if outputs == 1 else (p, outputs)}."
            )
        # Work in the wider of the two precisions: narrowing A would copy it.
        stored = matrix.entries
        self._dtype = xp.result_type(stored, x) if arrays.is_floating(stored) else x.dtype
        self._matrix = matrix.prepared(self._dtype)
        target = xp.astype(self.target, self._dtype, copy=False)
        self.target = xp.reshape(target, (n, *x.shape[1:]))
        if self.weights is not None:
            weights = xp.astype(self.weights, self._dtype, copy=False)
            self.weights = weights if x.ndim == 1 else weights[:, None]
        self._kernels = self._matrix.kernels() if self._link is not None and x.ndim == 1 else None

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        xp = self.xp
        if x.dtype != self._dtype:
            total, gradient = self._evaluate(xp.astype(x, self._dtype), value, grad)
            return (
                xp.astype(xp.asarray(total), x.dtype) if value else None,
                xp.astype(gradient, x.dtype) if grad else None,
            )
        if self._kernels is not None and grad:
            weights = np.empty(0, x.dtype) if self.weights is None else self.weights
            model = (int(self._link or 0), 0.0, self.target, weights, value)
            total, _, gradient = self._kernels.evaluate(x, model)
            return x.dtype.type(total) if value else None, gradient
        z = self._matrix.apply(x)
        return (
            xp.sum(self._weighted(self._losses(z))) if value else None,
            self._matrix.adjoint(self._weighted(self._slopes(z))) if grad else None,
        )

    def _weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else terms * self.weights

    def __repr__(self) -> str:
        return f"{type(self).__name__}(A=<{tuple(self.A.shape)}>)"
