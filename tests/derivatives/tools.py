"""Derivatives by PyTorch and by JAX, and differences to compare them with."""

import copy

import numpy as np
import pytest

from adprox_xp import minimize, prox
from adprox_xp._inputs.maps import LinearMap
from adprox_xp._inputs.term import Term

from ..support import Place, host, load_backend, need

LIBRARIES = ["torch", "jax"]
LONG_RUN = {"method": "adproxgd", "tol": 0, "max_iter": 300}


def place(library, dtype="float64"):
    return Place(load_backend(library), dtype)


def gradient(on, function, *values):
    """Of a scalar function, in each of its arguments."""
    given = [on(value) for value in values]
    if on.name == "jax":
        grads = need("jax").grad(function, tuple(range(len(given))))(*given)
        return [host(grad).conj() for grad in grads]
    given = [value.requires_grad_() for value in given]
    grads = need("torch").autograd.grad(function(*given), given, allow_unused=True)
    return [np.zeros(v.shape) if g is None else host(g) for v, g in zip(given, grads, strict=True)]


def difference(function, values, directions, length=1e-5):
    def at(t):
        return function(*(v + t * d for v, d in zip(values, directions, strict=True)))

    return (at(length) - at(-length)) / (2 * length)


def along(grads, directions):
    return sum(np.vdot(g, d).real for g, d in zip(grads, directions, strict=True))


def directions_for(values, seed=0):
    """Each entry moves in proportion to itself, so that zeros, signs and infinities stay."""
    rng = np.random.default_rng(seed)
    sizes = [np.where(np.isfinite(value), value, 0) for value in values]
    return [size * rng.uniform(-1, 1, size.shape) for size in sizes]


def _fields(term):
    for name, value in vars(term).items():
        if name[0] != "_" and name != "groups" and not (name == "Q" and type(term) is prox.Compose):
            yield name, value


def numbers_of(value):
    """The real and complex parameters of a term and of its parts, as arrays."""
    if isinstance(value, (Term, LinearMap)):
        return [number for _, field in _fields(value) for number in numbers_of(field)]
    if isinstance(value, list):
        return [number for part in value for number in numbers_of(part)]
    return [np.asarray(value)] if _is_number(value) else []


def _is_number(value):
    return type(value) is float or (isinstance(value, np.ndarray) and value.dtype.kind in "fc")


def with_numbers(value, numbers):
    """The term with others in their places, from an iterator."""
    if isinstance(value, (Term, LinearMap)):
        term = copy.copy(value)
        for name, field in _fields(value):
            setattr(term, name, with_numbers(field, numbers))
        return term
    if isinstance(value, list):
        return [with_numbers(part, numbers) for part in value]
    if not _is_number(value):
        return value
    new = next(numbers)
    if type(value) is float and (value == 0 or not np.isfinite(value)):
        return value
    return float(new) if type(value) is float and isinstance(new, (np.ndarray, float)) else new


def entry_directions(entry):
    """For the parameters of a row of the catalogue, which must stay valid."""
    g = entry.make(1.0)
    values = numbers_of(g)
    directions = directions_for(values, 1)
    if "redundant" in entry.name or type(g) is prox.Affine:  # whose rows must stay consistent
        directions = [0.3 * values[0], -0.2 * values[1]]
    if type(g) is prox.Quadratic:  # whose Q must stay semidefinite
        directions[0] = 0.3 * values[0]
    if type(g) is prox.BoxSum:  # whose bounds may meet, and may only just reach the total
        directions = [0.3 * np.where(np.isfinite(value), value, 0) for value in values]
    if type(g) is prox.Slope:  # whose weights must stay in order
        directions[0] = values[0] ** 2
    return directions


def inner(a, b):
    return (a.conj() * b).real.sum()


def is_of_numpy(g):
    """Whether it calls functions that take NumPy's arrays alone."""
    parts = [part for part in vars(g).values() if isinstance(part, prox._base.Penalty)]
    return isinstance(getattr(g, "Q", None), tuple) or any(map(is_of_numpy, parts))


def measured(put, result):
    """One number, which any error in the derivative of x or of fun would change."""
    draw, x = np.random.default_rng(3).standard_normal, result.x
    total = 0
    for part in (*(x.values() if isinstance(x, dict) else [x]), result.fun):
        shape, is_complex = np.shape(part), "complex" in str(getattr(part, "dtype", ""))
        total += inner(put(draw(shape) + (1j * draw(shape) if is_complex else 0)), part)
    return total


def agrees(on, problem, values, directions=None, reference=None, rel=1e-6, length=1e-5, **tight):
    """`problem(put, *values)` gives the arguments of a solve. NumPy's are differenced."""
    directions = directions or directions_for(values)

    def ours(*given):
        return measured(on, minimize(**problem(on, *given), differentiable=True))

    def tightly(*given):
        arguments = (reference or problem)(np.asarray, *given)
        return measured(np.asarray, minimize(**arguments, **(tight or LONG_RUN)))

    expected = difference(tightly, values, directions, length)
    found = along(gradient(on, ours, *values), directions)
    assert found == pytest.approx(expected, rel=rel, abs=rel / 10)
