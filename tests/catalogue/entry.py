"""One row of the table that drives the tests of every proximal operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# JAX compiles each operation anew for each shape, so rows keep to these where they can.
VECTOR, MATRIX, SQUARE = (6,), (3, 4), (3, 3)


@dataclass(frozen=True)
class Entry:
    """A penalty and an independent account of it.

    Attributes:
        name: The public name in `prox`, then perhaps "-" and a word for the variant.
        make: From a length s to s²·g(x/s), whose prox at s·v is s times that of g at v.
            Parameters are host data.
        cvx: For a convex g, from `(cvxpy, x)` to g = make(1): an expression, a list of
            constraints, or a pair of both.
        brute: For a nonconvex g, from `(v, step)` to a global minimizer, found by search.
        shape: That of x.
        complex: Whether x is complex in this row.
        invalid: Pairs of a function that must raise TypeError or ValueError, and a pattern
            that the message must contain.
        interior: For a set, a point strictly inside make(1), if it has one.
        one_entry: Whether g also applies to an array with as many axes and one entry.
        squares: Whether `make` needs s², which halves the range of scales.
        host_side: Whether a call is documented to read to the host.
    """

    name: str
    make: Callable
    cvx: Callable | None = None
    brute: Callable | None = None
    shape: tuple[int, ...] = VECTOR
    complex: bool = False
    invalid: Sequence[tuple[Callable, str]] = ()
    interior: object = None
    one_entry: bool = True
    squares: bool = False
    host_side: bool = False

    def __post_init__(self):
        assert (self.cvx is None) != (self.brute is None), f"{self.name} needs one oracle"

    def random(self, seed):
        rng = np.random.default_rng(seed)
        v = 2 * rng.standard_normal(self.shape)
        return v + 2j * rng.standard_normal(self.shape) if self.complex else v

    def points(self):
        """Inputs by name: ordinary ones, and those that break careless code."""
        v = self.random(0)
        index = np.arange(v.size).reshape(self.shape)
        return {
            "random": v,
            "small": self.random(1) / 16,
            "zeros": 0 * v,
            "equal": 0 * v + 1.5,
            "ties": 0 * v + np.where(index % 3, 2.0, -2.0),
            "sparse": np.where(index < v.size // 2, 0, v),
        }
