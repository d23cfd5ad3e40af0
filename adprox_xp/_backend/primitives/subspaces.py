"""The leading singular vectors of a real matrix, by products, and a check that none is missed.

A matrix here is anything with `@` and `.T`. A block has orthonormal columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import arrays
from ..arrays import Array

LEAST_SIDE = 200  # below it, a whole decomposition takes about as long as Python's overhead here
SPARE = 8  # columns beyond those that are wanted, which set the rate of convergence
WIDEST = 1 / 8  # of the shorter side: a block of more costs as much as the whole
RISK = 1e-10  # that a random vector is so nearly orthogonal to a singular vector as to hide it
ROUNDING = 16.0  # units in the last place of σ₁, times the root of the rank
# A remainder whose singular values are left out of a sum: units in the last place of ‖x‖, or a
# share of it that no tolerance could see.
NEGLIGIBLE, UNSEEN = 8.0, 3e-14


class Triplets(NamedTuple):
    """left·diag(values)·rightᵀ, with the values falling."""

    left: Array
    values: Array
    right: Array

    def first(self, count: int) -> Triplets:
        return Triplets(self.left[:, :count], self.values[:count], self.right[:, :count])

    def dense(self) -> Array:
        return (self.left * self.values) @ self.right.T


def suits(x: Array) -> bool:
    """Whether x is large, and shapes may depend on its values. JAX would compile for each."""
    is_plain = arrays.library(x) != "jax" and not arrays.is_complex(x)
    return x.ndim == 2 and min(x.shape) >= LEAST_SIDE and is_plain


def random_block(rows: int, columns: int, like: Array, draw: int = 0) -> Array:
    """Standard normal, and the same at each call."""
    rng = np.random.default_rng([rows, columns, draw])
    return arrays.from_host(rng.standard_normal((rows, columns)), like)


def resized(block: Array, columns: int) -> Array:
    if (lacking := columns - block.shape[1]) <= 0:
        return block[:, :columns]
    more = random_block(block.shape[0], lacking, block, block.shape[1])
    return arrays.namespace(block).concat([block, more], axis=1)


def without(v: Array, block: Array | None) -> Array:
    """The part of v that is orthogonal to the block."""
    return v if block is None else v - block @ (block.T @ v)


def decomposed(x: Array) -> Triplets:
    left, values, right = arrays.namespace(x).linalg.svd(x, full_matrices=False)
    return Triplets(left, values, right.T)


def within(x: Any, image: Array, apart: Array | None = None) -> Triplets:
    """The SVD of x's part in the range of `image`; and with rows orthogonal to `apart`."""
    basis = arrays.namespace(image).linalg.qr(image)[0]
    right, values, turn = decomposed(without(x.T @ basis, apart))
    return Triplets(basis @ turn, values, right)


def excess(x: Any, apart: Array | None, bound: float, like: Array, most: float) -> Array | None:
    """None if ‖x·v‖ < bound for each unit v that is orthogonal to `apart`; or the likeliest v.

    Conjugate gradients on I − xᵀx/bound² cannot shrink a random vector's component along a
    direction of no positive curvature, unless they meet one. So a tiny residual rules those out.
    """
    residual = direction = without(random_block(x.shape[1], 1, like)[:, 0], apart)
    left, rounds = arrays.read([residual @ residual])[0], 0
    while rounds < most:
        image = direction - without(x.T @ (x @ (without(direction, apart) / bound) / bound), apart)
        energy = direction @ image
        residual = residual - (left / energy) * image
        before, (energy, left) = left, arrays.read([energy, residual @ residual])
        if not (energy > 0 and left < math.inf):
            break
        if left <= RISK**2:
            return None
        direction, rounds = residual + (left / before) * direction, rounds + 1
    return direction


def _rounding(found: Triplets, top: float) -> float:
    eps = float(arrays.namespace(found.values).finfo(found.values.dtype).eps)
    return ROUNDING * eps * top * found.values.shape[0] ** 0.5


def of_low_rank(x: Array, block: Array | None) -> Triplets | None:
    """x's SVD, if all of x lies in the range of a block not much wider than this one."""
    block = random_block(x.shape[1], 2 * SPARE, x) if block is None else block
    for _ in range(2):
        found = within(x, x @ block)
        rest = found.dense()
        rest -= x
        size, least = arrays.read([arrays.safe_norm(found.values), found.values[-1]])
        allowed = max(NEGLIGIBLE * float(arrays.namespace(x).finfo(x.dtype).eps), UNSEEN) * size
        if arrays.norm(rest) <= allowed:
            return found
        # A block that is wide enough may have been a poor start.
        is_roomy, widest = least <= allowed, int(WIDEST * min(x.shape))
        block = found.right if is_roomy else resized(found.right, widest)
    return None


Cut = Callable[[np.ndarray], tuple[int, float]]


class Tracked:
    """Finds the leading triplets of one matrix after another, each from the last one's."""

    def __init__(self) -> None:
        self.block: Array = None
        self.pause = self.wait = 0  # calls that are left to a whole decomposition, after a miss

    def leading(self, x: Array, cut: Cut) -> Triplets | None:
        """Those that `cut` keeps, exact up to rounding; None where the whole SVD costs less.

        From the leading values, `cut` tells how many are kept, and a bound that the rest must keep.
        """
        if self.wait:
            self.wait -= 1
            return None
        found = self._iterated(x, cut)
        self.pause = self.wait = 0 if found is not None else 2 * self.pause + 1
        return found

    def _iterated(self, x: Array, cut: Cut) -> Triplets | None:
        side = min(x.shape)
        block = random_block(x.shape[1], 2 * SPARE, x) if self.block is None else self.block
        # In columns: about half the work of a whole decomposition.
        budget, image = 2.0 * side, x @ block
        while budget > 0:
            found, width = within(x, image), image.shape[1]
            values = arrays.to_host(found.values).astype(float)
            count, bound = cut(values)
            if not bound > 0 or count + SPARE > WIDEST * side + 2 * SPARE:
                return None
            is_crowded = count + SPARE // 2 > width
            self.block = resized(found.right, 2 * width if is_crowded else count + SPARE)
            image, budget = x @ self.block, budget - max(width, SPARE)
            if is_crowded:
                continue
            kept = found.first(count)
            miss = arrays.norm(image[:, :count] - kept.left * kept.values) if count else 0.0
            if miss > (allowed := _rounding(found, values[0])):
                rate = (values[-1] / values[count - 1]) ** 2
                if rate ** (budget / width) * miss > allowed:
                    return None
                continue
            missed = excess(x, kept.right if count else None, bound, x, budget / 4)
            if missed is None:
                return kept
            xp, budget = arrays.namespace(x), budget / 2
            image = xp.concat([image, x @ (missed / arrays.norm(missed))[:, None]], axis=1)
        return None
