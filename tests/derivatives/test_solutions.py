"""The derivative of a solution, against differences of tight solves."""

import numpy as np
import pytest

from adprox_xp import losses, operators, prox

from ..batch.test_terms import MODELS, STACK, WEIGHTS, for_axis
from ..catalogue import ENTRIES
from .tools import (
    LIBRARIES,
    agrees,
    directions_for,
    entry_directions,
    is_of_numpy,
    numbers_of,
    place,
    with_numbers,
)

CONVEX = [e for e in ENTRIES if e.cvx is not None and not is_of_numpy(e.make(1.0))]
# JAX compiles for seconds in each, so it gets the three that run on the host, and one more.
FOR_JAX = ("Slope", "TotalVariation1D", "Isotonic", "Nuclear")
NEWTON = {"tol": 1e-14}  # whose last step leaves only rounding


def rows_of(entries, for_jax=()):
    return [
        pytest.param(library, entry, id=f"{library}-{entry.name}")
        for library in LIBRARIES
        for entry in entries
        if library == "torch" or entry.name in for_jax
    ]


def denoising(entry, g, role, shape=(), **options):
    """A problem, its numbers, and directions for them."""
    count = int(np.prod(shape))
    target = np.reshape([entry.random(5 + i) for i in range(count)], shape + entry.shape)
    data = [target, np.random.default_rng(1).uniform(0.5, 3, target.shape)]

    def problem(put, target, mask, *numbers):
        f, x0 = losses.MaskedLeastSquares(target, mask), put(np.zeros_like(data[0]))
        return {"f": f, "x0": x0, role: with_numbers(g, iter(numbers)), **options}

    return problem, data + numbers_of(g), directions_for(data) + entry_directions(entry)


@pytest.mark.parametrize(("library", "entry"), rows_of(CONVEX, FOR_JAX))
def test_each_convex_penalty(library, entry):
    agrees(place(library), *denoising(entry, entry.make(1.0), "g"))


@pytest.mark.filterwarnings("ignore:Some constraints that hold")
@pytest.mark.parametrize(("library", "entry"), rows_of([e for e in CONVEX if "-" not in e.name]))
def test_each_as_a_third_term(library, entry):
    as_g = denoising(entry, entry.make(1.0), "g")[0]
    agrees(place(library), *denoising(entry, entry.make(1.0), "h"), reference=as_g)


IN_BATCHES = [e for e in CONVEX if "-" not in e.name and for_axis(e.make(1.0), len(e.shape))]


@pytest.mark.parametrize(("library", "entry"), rows_of(IN_BATCHES, ["Simplex"]))
def test_each_in_a_batch(library, entry):
    g = for_axis(entry.make(1.0), len(entry.shape))
    agrees(place(library), *denoising(entry, g, "g", (3,), batch_axis=0))


@pytest.mark.parametrize("axis", [None, 0])
@pytest.mark.parametrize("name", MODELS)
def test_each_model_on_raw_columns(name, axis):
    loss, target, outputs = MODELS[name]
    intercept, some = name not in ("logsumexp", "multinomial"), 0 if axis is None else slice(3)
    A = STACK if intercept else STACK - STACK.mean(axis=1, keepdims=True)
    values = [A[some], WEIGHTS[some] + 0.1, np.array(0.3), np.array(0.2)]
    values += [target[some]] * (target.dtype == float and name != "hinge")

    def problem(put, A, weights, l1, l2, y=None):
        y = put(1.0 * target[some]) if y is None else y
        f = loss(A, y, weights=weights, intercept=intercept) + losses.Ridge(l2)
        x0 = put(np.zeros((*A.shape[:-2], 4 + intercept, *outputs)))
        return {"f": f, "x0": x0, "g": prox.L1(l1), "batch_axis": axis}

    agrees(place("torch"), problem, values, length=1e-6, **NEWTON)


def test_the_losses_of_matrices():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((30, 4))

    def graphical(put, Z, strength):
        f = losses.GaussianLikelihood(Z.T @ Z / 30)
        return {"f": f, "x0": put(np.eye(4)), "g": prox.L1(strength)}

    def quadratic(put, Z, c, width):
        f = losses.Quadratic(Z.T @ Z, c) + 3 * losses.MoreauEnvelope(prox.L1(2.0), width)
        return {"f": f, "x0": put(np.zeros(4)), "g": prox.NonNegative()}

    agrees(place("torch"), graphical, [Z, np.array(0.05)])
    agrees(place("torch"), quadratic, [Z, 10 * rng.standard_normal(4), np.array(0.1)])


@pytest.mark.parametrize("kind", ["wide", "at bounds", "groups", "own"])
def test_many_unknowns(kind):
    """On the support by a factor and by iterations, and with no structure to use."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((150, 300)), 3 * rng.standard_normal((150, 2))
    b = b if kind == "groups" else b[:, 0]

    def problem(put, A, b, strength):
        f, jac, x0 = losses.Huber(A, b, 4.0, intercept=kind == "wide"), None, np.zeros(300)
        g = {"at bounds": prox.Box(0.0, strength / 5e3), "groups": prox.L21(strength, axis=1)}
        if kind == "own":
            f, jac = (lambda x: ((A @ x - b) ** 2).sum() / 2), lambda x: A.T @ (A @ x - b)
        x0 = put(np.zeros((300 + (kind == "wide"), *b.shape[1:])))
        return {"f": f, "jac": jac, "x0": x0, "g": g.get(kind, prox.L1(strength))}

    agrees(place("torch"), problem, [A, b, np.array(50.0)], length=1e-6)


@pytest.mark.parametrize(("library", "size"), [("torch", 12), ("torch", 200), ("jax", 12)])
def test_total_variation_through_k(library, size):
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.standard_normal(4), size // 4) + 0.3 * rng.standard_normal(size)
    values = [signal, rng.uniform(0.5, 2, size), np.array(0.4), np.array(1.5)]

    def problem(put, signal, mask, strength, factor):
        K = [factor * put(np.diff(np.eye(size), axis=0)), None]
        f, h = losses.MaskedLeastSquares(signal, mask), [prox.L1(strength), prox.SquaredL2(0.5)]
        return {"f": f, "x0": put(np.zeros(size)), "h": h, "K": K}

    def direct(put, signal, mask, strength, factor):
        f = losses.MaskedLeastSquares(signal, mask) + losses.Ridge(0.5)
        return {"f": f, "x0": np.zeros(size), "g": prox.TotalVariation1D(strength * factor)}

    agrees(place(library), problem, values, reference=direct)


@pytest.mark.parametrize("side", [4, 12])
@pytest.mark.parametrize("penalty", [prox.L1, lambda s: prox.L21(s, axis=0)], ids=["L1", "L21"])
def test_an_image_whose_dual_is_not_unique(side, penalty):
    rng = np.random.default_rng(0)
    image = np.kron(rng.random((2, 2)), np.ones((side // 2,) * 2))
    image += 0.1 * rng.standard_normal(image.shape)

    def problem(put, image, strength):
        f, K = (
            losses.MaskedLeastSquares(image, put(np.ones(image.shape))),
            operators.Gradient(image.shape),
        )
        return {"f": f, "x0": put(np.zeros(image.shape)), "h": penalty(strength), "K": K}

    agrees(place("torch"), problem, [image, np.array(0.06)], tol=0, max_iter=1500)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_structured_variable_and_what_the_users_functions_close_over(library):
    rng = np.random.default_rng(0)

    def problem(put, A, b, cut):
        def misfit(x):
            return A @ x["w"] + x["b"] - b

        def shrink(v, step):
            return v * (abs(v) > step * cut) * (1 - step * cut / (abs(v) + (v == 0)))

        shrink = type(
            "Own", (), {"prox": staticmethod(shrink), "__call__": lambda _, x: cut * abs(x).sum()}
        )()
        return {
            "f": lambda x: (misfit(x) ** 2).sum() / 2,
            "jac": None
            if put is not np.asarray
            else lambda x: {"w": A.T @ misfit(x), "b": misfit(x).sum()},
            "x0": {"w": put(np.zeros(6)), "b": put(0.0)},
            "g": {"w": shrink},
        }

    values = [rng.standard_normal((30, 6)), 2 + rng.standard_normal(30), np.array(3.0)]
    agrees(place(library), problem, values)


@pytest.mark.parametrize("kind", [prox.MCP, prox.SCAD, prox.LHalf, prox.LogSum])
def test_a_nonconvex_penalty(kind):
    def problem(put, b, strength):
        f = losses.LeastSquares(put(np.array([[1.5, 0.3], [0.2, 1.2]])), b)
        return {"f": f, "x0": put(np.array([1.0, 1.0])), "g": kind(strength)}

    agrees(place("torch"), problem, [np.array([2.5, 2.2]), np.array(0.6)])


@pytest.mark.filterwarnings("ignore:Some constraints that hold")  # K's last row is 0
def test_a_multiple_of_an_operator():
    def problem(put, signal, factor):
        K, f = factor * operators.Gradient((6,)), losses.MaskedLeastSquares(signal)
        return {"f": f, "x0": put(np.zeros(6)), "h": prox.L1(1), "K": K}

    values = [np.array([0.0, 0.1, 2, 2.3, 5, 1]), np.array(0.3)]
    agrees(place("torch"), problem, values, tol=0, max_iter=500)
