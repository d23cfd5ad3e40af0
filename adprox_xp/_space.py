"""The user's variable on one side, and the flat real vector that the methods see on the other."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _checks
from ._backend import arrays
from ._backend.arrays import Array


class Space:
    """The shape, library, device and dtype of a variable."""

    def __init__(self, x: Array) -> None:
        self.xp = arrays.namespace(x)
        self.shape = tuple(x.shape)
        self.dtype = x.dtype
        self.is_flat = x.ndim == 1
        self._like = self.xp.zeros((), dtype=x.dtype, device=arrays.device(x))
        self._on_host = arrays.is_host(x)

    def pack(self, x: Array) -> Array:
        return x if self.is_flat else self.xp.reshape(x, (-1,))

    def unpack(self, vector: Array) -> Any:
        return vector if self.is_flat else self.xp.reshape(vector, self.shape)

    def accept(self, name: str, box: list[Any]) -> Array:
        """What a user's function returned (boxed, see `arrays.claim`), as a vector of our own."""
        if not (type(box[0]) is np.ndarray and self._on_host):
            if type(box[0]) is not type(self._like):
                box[0] = _checks.as_floating(name, box[0], self._like)
            _checks.same_place(name, box[0], "x0", self._like)
        if box[0].shape != self.shape:
            raise ValueError(
                f"{name} has shape {tuple(box[0].shape)} but x0 has shape {self.shape}; "
                "return an array of x0's shape."
            )
        if box[0].dtype != self.dtype:
            if arrays.is_complex(box[0]) and not arrays.is_complex(self._like):
                raise TypeError(f"{name} is complex but x0 is real; give x0 a complex dtype.")
            box[0] = self.xp.astype(box[0], self.dtype)
        return arrays.claim(box) if self.is_flat else self.pack(arrays.claim(box))
