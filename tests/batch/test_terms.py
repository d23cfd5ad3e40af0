"""Every loss and penalty in a batch gives what it gives each problem alone."""

import numpy as np
import pytest

from adprox_xp import losses, minimize, operators, prox
from adprox_xp._problem.batch import Batch
from adprox_xp._problem.binding import validated

from ..catalogue import ENTRIES
from ..support import host, need

COUNT, ROWS = 5, 24
rng = np.random.default_rng(0)


def for_axis(g, ndim):
    """g of one problem, for a batch along a new first axis. None if it has no such form."""
    parts = {name: v for name, v in vars(g).items() if isinstance(v, prox._base.Penalty)}
    if type(g).__name__ == "Function" or isinstance(getattr(g, "Q", None), tuple):
        return None
    for name, part in parts.items():
        if name[0] != "_" and for_axis(part, ndim) is None:
            return None
    for part in getattr(g, "parts", ()):
        if for_axis(part, ndim) is None:
            return None
    if hasattr(g, "axis") and not isinstance(g, prox.Slope):
        if g.axis is None and ndim > 1:
            return None
        if isinstance(g.axis, tuple):
            g.axis = tuple(axis % ndim - ndim for axis in g.axis)
        else:
            g.axis = -1 if g.axis is None else g.axis % ndim - ndim
    return g


ROWS_OF_TABLE = [e for e in ENTRIES if for_axis(e.make(1.0), len(e.shape)) is not None]


def test_the_table_covers_the_catalogue():
    assert {entry.name.partition("-")[0] for entry in ROWS_OF_TABLE} >= set(prox.__all__)


@pytest.mark.parametrize("entry", ROWS_OF_TABLE, ids=lambda entry: entry.name)
def test_a_prox_and_a_value_with_a_step_for_each(entry):
    v = np.stack([entry.random(seed) for seed in range(COUNT)])
    steps, some = np.geomspace(0.1, 3, COUNT), np.array([1, 3, 4])
    alone, g = entry.make(1.0), for_axis(entry.make(1.0), len(entry.shape))
    batch = Batch(*validated(losses.Ridge(1), v, g, None, None, None), 0)
    expected = np.stack([alone.prox(point, step) for point, step in zip(v, steps, strict=True)])
    for index in (np.arange(COUNT), some):
        problem = batch.of(index)
        with np.errstate(all="ignore"):
            x = problem.prox(batch.x[index], steps[index, None])
            ours = np.moveaxis(problem.space.unpack(x), -1, 0)
            np.testing.assert_allclose(ours, expected[index], atol=1e-12)
            if problem.g_has_value:
                for rows, points in ((x, expected), (batch.x, v))[: 1 + (index is not some)]:
                    values = np.broadcast_to(problem.penalty(rows), (len(index), 1))[:, 0]
                    np.testing.assert_allclose(values, [alone(p) for p in points[index]], 0, 1e-9)
    one = batch.alone(3)
    with np.errstate(all="ignore"):
        x = one.space.unpack(one.prox(np.array(batch.x[3]), float(steps[3])))
    np.testing.assert_allclose(x, expected[3], atol=1e-12)


@pytest.mark.parametrize(
    "entry", [e for e in ROWS_OF_TABLE if e.cvx is not None], ids=lambda entry: entry.name
)
def test_a_solve_with_each_convex_penalty(entry):
    target = np.stack([entry.random(seed) for seed in range(COUNT)])
    masks = np.random.default_rng(1).uniform(0.2, 5, target.shape)
    g = for_axis(entry.make(1.0), len(entry.shape))
    result = minimize(losses.MaskedLeastSquares(target, masks), 0 * target, g, batch_axis=0)
    assert result.success.all()
    for i in (0, COUNT - 1):
        f = losses.MaskedLeastSquares(target[i], masks[i])
        np.testing.assert_allclose(
            result.x[i], minimize(f, 0 * target[i], entry.make(1.0)).x, 0, 1e-3
        )


Z = rng.standard_normal((COUNT, ROWS))
MODELS = {
    "squares": (losses.LeastSquares, 3 + Z, ()),
    "two targets": (losses.LeastSquares, np.stack([Z, Z * Z], -1), (2,)),
    "huber": (losses.Huber, 2 * Z, ()),
    "poisson": (losses.Poisson, np.round(np.abs(2 * Z)).astype(int), ()),
    "gamma": (losses.Gamma, np.exp(Z), ()),
    "logsumexp": (losses.LogSumExp, Z, ()),
    "logistic": (losses.Logistic, Z > 0, ()),
    "hinge": (losses.SquaredHinge, np.sign(Z), ()),
    "multinomial": (losses.Multinomial, np.digitize(Z, [-0.5, 0.5]), (3,)),
}
STACK = rng.standard_normal((COUNT, ROWS, 4)) * [1, 30, 0.1, 1] + [0, 100, 0, 5]
WEIGHTS = rng.uniform(0, 2, (COUNT, ROWS)) * (rng.random((COUNT, ROWS)) < 0.9)
STRENGTHS = np.geomspace(0.3, 3, COUNT)


def agrees(result, singles, tol=1e-8):
    assert host(result.success).all() and all(single.success for single in singles)
    np.testing.assert_allclose(host(result.fun), [single.fun for single in singles], tol, tol)


@pytest.mark.parametrize("layout", ["columns", "rows", "stack", "sparse"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_with_weights_and_a_strength_for_each(name, layout):
    loss, target, outputs = MODELS[name]
    intercept, axis = name != "logsumexp", int(layout in ("columns", "sparse"))
    stack = STACK if intercept else STACK - STACK.mean(axis=1, keepdims=True)
    stack = stack if layout == "stack" else np.broadcast_to(stack[0], stack.shape)
    x0, strengths = (
        np.zeros((COUNT, 4 + intercept, *outputs)),
        STRENGTHS.reshape(-1, 1, *[1] * len(outputs)),
    )
    singles = [
        minimize(loss(A, y, weights=w, intercept=intercept), x0[0], prox.ElasticNet(s, 0.1))
        for A, y, w, s in zip(stack, target, WEIGHTS, STRENGTHS, strict=True)
    ]
    A = stack if layout == "stack" else stack[0]
    A = need("scipy.sparse").csr_array(A) if layout == "sparse" else A
    y, w, x0, strengths = (np.moveaxis(a, 0, axis) for a in (target, WEIGHTS, x0, strengths))
    f = loss(A, y, weights=w, intercept=intercept)
    result = minimize(f, x0, prox.ElasticNet(strengths, 0.1), batch_axis=axis)
    agrees(result, singles)
    assert result.x.shape == x0.shape
    one = Batch(*validated(f, x0, prox.ElasticNet(strengths, 0.1), None, None, None), axis).alone(2)
    assert one.objective(singles[2].x.ravel()) == pytest.approx(singles[2].fun, rel=1e-12)
    if result.gap is not None:
        assert (result.fun - result.gap <= [single.fun + 1e-12 for single in singles]).all()


def test_a_shared_target_with_a_sum_of_losses():
    A, y = STACK[0], Z[0] > 0
    f = 0.5 * losses.Logistic(A, y, WEIGHTS.T, intercept=True) + losses.Ridge(STRENGTHS)
    singles = [
        minimize(0.5 * losses.Logistic(A, y, w, intercept=True) + losses.Ridge(s), np.zeros(5))
        for w, s in zip(WEIGHTS, STRENGTHS, strict=True)
    ]
    agrees(minimize(f, np.zeros((5, COUNT)), batch_axis=1), singles)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("name", ["simplex", "capped", "ball"])
def test_portfolios(name, is_shared):
    make = {
        "simplex": lambda **axis: prox.Simplex(**axis),
        "capped": lambda **axis: prox.BoxSum(-0.1, 0.4, 1, **axis),
        "ball": lambda **axis: prox.L1Ball(0.1, **axis),
    }[name]
    roots = np.random.default_rng(2).standard_normal((COUNT, 5, 8))  # of rank 5
    Q, c = roots.mT @ roots, np.random.default_rng(3).standard_normal((COUNT, 8))
    Q = np.broadcast_to(Q[0], Q.shape) if is_shared else Q
    singles = [
        minimize(losses.Quadratic(*data), np.zeros(8), make()) for data in zip(Q, c, strict=True)
    ]
    f = losses.Quadratic(Q[0] if is_shared else Q, c)
    agrees(minimize(f, np.zeros((COUNT, 8)), make(axis=1), batch_axis=0), singles)


def test_precision_matrices(on64):
    S = (STACK - STACK.mean(axis=1, keepdims=True)).mT @ STACK / ROWS
    g, x0 = prox.L1(0.05 * (1 - np.eye(4))), np.broadcast_to(np.eye(4), S.shape)
    singles = [minimize(losses.GaussianLikelihood(each), np.eye(4), g) for each in S]
    agrees(minimize(losses.GaussianLikelihood(on64(S)), on64(x0), g, batch_axis=0), singles)


def test_an_envelope_and_problems_of_one_number():
    f = losses.MoreauEnvelope(prox.Box(1, 2)) + losses.Ridge(STRENGTHS)
    result = minimize(f, np.zeros(COUNT), batch_axis=0)
    np.testing.assert_allclose(result.x, 1 / (1 + STRENGTHS), 1e-6)


def test_complex_problems():
    A = STACK[0] + 1j * STACK[1]
    B = (Z + 1j * Z[::-1]).T
    singles = [minimize(losses.LeastSquares(A, b), np.zeros(4, complex), prox.L1(1)) for b in B.T]
    x0 = np.zeros((4, COUNT), complex)
    agrees(minimize(losses.LeastSquares(A, B), x0, prox.L1(1), batch_axis=1), singles)


@pytest.mark.parametrize("form", ["operator", "functions", "transform"])
def test_maps_that_are_not_stored(form, monkeypatch):
    monkeypatch.setattr("adprox_xp._run.batch.cohort.LEAST_IDLE_ENTRIES", 0)
    A, B, g = STACK[0] / 50, Z.T, prox.L1(0.1)
    given, ours, Q = A, g, np.linalg.qr(STACK[1, :4])[0]
    if form == "operator":
        given = need("scipy.sparse.linalg").aslinearoperator(A)
    elif form == "functions":
        given = (lambda x: A @ x, lambda y: A.T @ y)
    else:
        g, ours = prox.Compose(g, Q), prox.Compose(g, (lambda x: Q @ x, lambda y: Q.T @ y))
    singles = [minimize(losses.LeastSquares(A, b), np.zeros(4), g) for b in B.T]
    agrees(
        minimize(losses.LeastSquares(given, B), np.zeros((4, COUNT)), ours, batch_axis=1), singles
    )


def test_groups_with_labels_of_their_own():
    labels = np.array([[0, 0, 1, 1], [5, 4, 4, 5], [3, 2, 2, 2]])
    strengths, A, b = np.geomspace(0.1, 5, 6), STACK[:3] / 10, Z[:3]
    singles = [
        minimize(
            losses.LeastSquares(*data), np.zeros(4), prox.GroupL1(strengths[np.unique(own)], own)
        )
        for *data, own in zip(A, b, labels, strict=True)
    ]
    g = prox.GroupL1(strengths, labels)
    agrees(minimize(losses.LeastSquares(A, b), np.zeros((3, 4)), g, batch_axis=0), singles)


def test_a_stack_called_directly_gives_each_problem_its_value():
    x = rng.standard_normal((COUNT, 4))
    value, grad = losses.LeastSquares(STACK, Z).value_and_grad(x)
    residuals = np.einsum("kij,kj->ki", STACK, x) - Z
    np.testing.assert_allclose(value, 0.5 * (residuals**2).sum(axis=1))
    np.testing.assert_allclose(grad, np.einsum("kij,ki->kj", STACK, residuals))


def columns(g=None, f=None, x0=(4, COUNT), axis=1, **options):
    f = losses.LeastSquares(STACK[0], Z.T) if f is None else f
    return lambda: minimize(f, np.zeros(x0), g, batch_axis=axis, **options)


SQUARE = rng.standard_normal((ROWS, ROWS))
REFUSED = [
    ("Simplex couples .* axis=0", columns(prox.Simplex())),
    ("Simplex couples .* axis=0", columns(prox.Simplex(axis=1))),
    ("L21 couples .* axis=0", columns(2 * prox.L21(1, axis=-1))),
    ("L2 couples", columns(prox.L1(1) + prox.L2(1))),
    ("Hyperplane couples .* axis=0", columns(prox.Hyperplane(1, 1))),
    ("Nuclear couples .* three axes", columns(prox.Nuclear(1))),
    ("Slope couples .* give it 4", columns(prox.Slope(np.ones(20)))),
    ("Affine couples .* give it 4", columns(prox.Affine(np.ones((1, 20)), [1]))),
    ("GroupL1 couples", columns(prox.GroupL1(1, np.repeat(np.arange(4), COUNT).reshape(4, -1)))),
    (
        "Compose couples",
        columns(prox.Compose(prox.L1(), (np.fliplr, np.fliplr)), x0=(4, 4), f=losses.Ridge()),
    ),
    (
        "Gradient couples",
        columns(f=losses.LeastSquares(operators.Gradient((4, COUNT)), np.ones((2, 4, COUNT)))),
    ),
    (r"reshape it to \(5, 1\)", columns(prox.L1(STRENGTHS), losses.Ridge(), (COUNT, 4), 0)),
    (r"b has shape \(24, 5\).* the shape \(24, 3\)", columns(x0=(4, 3))),
    (r"b has shape \(24, 5\).* the shape \(5, 24\)", columns(x0=(COUNT, 4), axis=0)),
    ("give each 4 coefficients", columns(axis=0)),
    ("rows or its columns", columns(f=losses.LeastSquares(STACK[0], SQUARE), x0=(ROWS, 4), axis=0)),
    ("pass batch_axis=0", columns(f=losses.LeastSquares(STACK, Z))),
    ("pass batch_axis=0", columns(f=losses.LeastSquares(STACK, Z), x0=(COUNT, 4), axis=None)),
    ("b has shape", columns(f=losses.LeastSquares(STACK[0], Z), x0=(4, COUNT), axis=None)),
    ("b contains NaN", columns(f=losses.LeastSquares(STACK[0], Z.T * np.nan), axis=None)),
    ("one real number for each of the 5", columns(f=lambda x: (x * x).sum(), jac=lambda x: 2 * x)),
    ("batch_axis is 2", columns(axis=2)),
    ("batch_axis must be an integer", columns(axis=True)),
    ("no third term", columns(h=prox.L1())),
]


@pytest.mark.parametrize(("message", "call"), REFUSED, ids=[message for message, _ in REFUSED])
def test_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("name", ["groups", "variation", "nuclear"])
def test_any_penalty_times_a_strength_for_each(name):
    g = {
        "groups": prox.GroupL1(1, np.arange(ROWS).reshape(4, 6) // 3),
        "variation": prox.TotalVariation1D(axis=-1),
        "nuclear": prox.Nuclear(),
    }[name]
    target = Z.reshape(COUNT, 4, 6)
    result = minimize(losses.MaskedLeastSquares(target), 0 * target, STRENGTHS * g, batch_axis=0)
    np.testing.assert_allclose(result.x, list(map(g.prox, target, STRENGTHS)), atol=1e-5)
    with pytest.raises(ValueError, match="factor must be one number"):
        (STRENGTHS * g).prox(target[0])
