"""A batch's loop: every backend, failures, parts, observers and resuming."""

import pickle
import warnings

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import Status, losses, minimize, prox
from adprox_xp._run.batch import cohort, memory

from ..support import host, host_reads, need, planted_lasso

COUNT, SIZE = 7, 6
PLANTED = [planted_lasso(20, SIZE, 3, 0.1 * (i + 1), seed=i) for i in range(COUNT)]
A, B, STRENGTHS, SOLUTIONS = map(np.array, zip(*PLANTED, strict=True))
STRENGTHS = STRENGTHS[:, None]
X0 = np.zeros((COUNT, SIZE))


@pytest.fixture(autouse=True)
def leaves_early(monkeypatch):
    """As a large batch does."""
    monkeypatch.setattr(cohort, "LEAST_IDLE_ENTRIES", 0)


def lassos(on=np.asarray, x0=X0, b=B, **options):
    x0 = on(x0) if isinstance(x0, np.ndarray) else x0
    return minimize(
        losses.LeastSquares(on(A), on(b)), x0, prox.L1(STRENGTHS), batch_axis=0, **options
    )


def own(on=np.asarray, x0=X0, **options):
    """The same, with the user's f and prox."""
    stack, b, strengths = on(A), on(B), on(STRENGTHS)
    xp = getattr(on, "xp", np)

    def f(x):
        residual = (stack @ x[..., None])[..., 0] - b
        return 0.5 * xp.sum(residual**2, axis=1), (residual[:, None, :] @ stack)[:, 0, :]

    class Norm:
        def prox(self, v, step):
            cut = step * strengths
            return v - xp.minimum(xp.maximum(v, -cut), cut)

        def __call__(self, x):
            return xp.sum(strengths * xp.abs(x), axis=1)

    x0 = on(x0) if isinstance(x0, np.ndarray) else x0
    return minimize(f, x0, Norm(), jac=True, batch_axis=0, **options)


WAYS = {
    "newton": lassos,
    "paper": lambda *given, **options: lassos(*given, method="adproxgd", **options),
    "own": own,
}


@pytest.mark.parametrize("way", WAYS)
def test_planted_solutions_on_every_backend(on, way):
    result = WAYS[way](on)
    assert host(result.success).all() and (host(result.status) == Status.CONVERGED).all()
    on.check(result.x, SOLUTIONS, on.pick(3e-3, 1e-6))
    best = 0.5 * ((A @ SOLUTIONS[..., None])[..., 0] - B) ** 2
    on.check(result.fun, best.sum(1) + (STRENGTHS * abs(SOLUTIONS)).sum(1), on.pick(1e-5, 1e-9))
    for name in ("success", "status", "nit", "residual"):
        assert type(getattr(result, name)) is type(result.x) and getattr(result, name).shape == (
            COUNT,
        )
    assert (result.gap is None) == (way != "newton")


def test_newton_steps_for_a_loss_that_is_not_quadratic(on):
    y, shared = B.T > 0, A[0] * [1, 1e3, 1e-2, 1, 1, 1] + 50
    f = losses.Logistic(on(shared), on(y), intercept=True)
    result = minimize(f, on(np.zeros((SIZE + 1, COUNT))), prox.L1(0.5), batch_axis=1)
    shared = host(on(shared)).astype(float)
    best = [
        minimize(losses.Logistic(shared, own, intercept=True), np.zeros(7), prox.L1(0.5)).fun
        for own in y.T
    ]
    assert host(result.success).all()
    np.testing.assert_allclose(host(result.fun), best, on.pick(3e-4, 1e-9))


@pytest.mark.parametrize("method", ["adproxgd", "adgd", "adgd2020", "armijo", ax.rules.Fixed(0.01)])
def test_a_named_method_gives_each_the_iterates_it_would_have_alone(method):
    states = []
    result = lassos(method=method, callback=states.append, history=True)
    for i in range(COUNT):
        own_states, f = [], losses.LeastSquares(A[i], B[i])
        alone = minimize(
            f, X0[i], prox.L1(STRENGTHS[i, 0]), method=method, callback=own_states.append
        )
        for ours, theirs in zip(states[:15], own_states, strict=False):
            np.testing.assert_allclose(ours.x[i], theirs.x, atol=1e-10)
            np.testing.assert_allclose(ours.step[i], theirs.step, 1e-7)
        assert abs(result.nit[i] - alone.nit) <= 0.2 * alone.nit
    assert result.history["fun"].shape == (len(states), COUNT)


@pytest.mark.parametrize("way", ["newton", "paper"])
@pytest.mark.parametrize("spoilt", ["b", "x0"])
def test_a_nan_fails_its_own_problem_alone(on64, way, spoilt):
    data = {"b": B.copy(), "x0": X0.copy()}
    data[spoilt][[1, 4], 2] = np.nan, np.inf
    with pytest.warns(ax.ConvergenceWarning, match="2 of 7 problems") as caught:
        result = WAYS[way](on64, **data)
    is_sound = np.isfinite(data[spoilt]).all(axis=1)
    assert len(caught) == 1 and result.njev < 200
    np.testing.assert_array_equal(host(result.status), np.where(is_sound, 0, Status.NON_FINITE))
    np.testing.assert_allclose(host(result.x)[is_sound], SOLUTIONS[is_sound], atol=1e-6)


def test_missing_labels_and_separable_classes():
    y = (B > 0).astype(float)
    y[2, 0], y[5] = np.nan, A[5, :, 0] > 0
    stack = A[..., :2]
    with pytest.warns(ax.ConvergenceWarning, match="2 of 7"):
        result = minimize(
            losses.Logistic(stack, np.where(np.arange(7)[:, None] % 3 == 2, y, y[:, ::-1])),
            np.zeros((7, 2)),
            batch_axis=0,
        )
    assert result.status.tolist() == [0, 0, Status.NON_FINITE, 0, 0, Status.SEPARABLE, 0]


def test_a_saddle_and_a_slope_are_unbounded_beside_a_bowl():
    Q = np.array([np.diag(d) for d in ([1.0, 2], [1, -1], [1, 0])])
    with pytest.warns(ax.ConvergenceWarning, match="2 of 3"):
        result = minimize(losses.Quadratic(Q, [-1.0, -0.1]), np.zeros((3, 2)), batch_axis=0)
    assert result.status.tolist() == [0, Status.UNBOUNDED, Status.UNBOUNDED]
    np.testing.assert_allclose(result.x[0], [1, 0.05])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_problem_is_judged_on_its_own_scale(dtype):
    scales = np.geomspace(1e-8, 1e8, COUNT)[:, None]
    stack, b = (A * scales[..., None] ** 0.5).astype(dtype), (B * scales**0.5).astype(dtype)
    for method in ("auto", "adproxgd"):
        f, g = losses.LeastSquares(stack, b), prox.L1(STRENGTHS * scales)
        result = minimize(f, X0.astype(dtype), g, batch_axis=0, method=method)
        assert result.success.all()
        np.testing.assert_allclose(result.x, SOLUTIONS, atol=5e-3 if dtype == "float32" else 1e-6)


def decays(count=40):
    """Curves a·exp(−r·t) + c, whose parameters are of very different sizes."""
    t, rng = np.linspace(0, 2000, 30), np.random.default_rng(0)
    truth = rng.uniform(0.5, 2, (count, 3)) * [1e3, 2e-3, 10]
    return t, truth, truth[:, :1] * np.exp(-truth[:, 1:2] * t) + truth[:, 2:]


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_curve_fits_by_autodiff_with_a_dict_of_parameters(library):
    from ..support import Place, load_backend

    on, (t, truth, signal) = Place(load_backend(library), "float64"), decays()
    t, signal = on(t), on(signal)

    def f(p):
        curves = p["size"][:, None] * on.xp.exp(-p["rate"][:, None] * t) + p["floor"][:, None]
        return on.xp.sum((curves - signal) ** 2, axis=1)

    x0 = {
        name: on(np.full(len(truth), v))
        for name, v in {"size": 500, "rate": 1e-3, "floor": 0}.items()
    }
    result = minimize(f, x0, prox.NonNegative(), batch_axis=0)
    assert host(result.success).all()
    np.testing.assert_allclose(np.transpose([host(result.x[name]) for name in x0]), truth, 1e-4)


def test_a_loss_with_subsets_is_not_asked_about_finished_problems():
    asked = []

    class Misfit:
        def __init__(self, stack, b):
            self.loss, self.stack, self.b = losses.LeastSquares(stack, b), stack, b

        def value_and_grad(self, x):
            asked.append(len(x))
            return self.loss.value_and_grad(x)

        def grad(self, x):
            return self.value_and_grad(x)[1]

        def subset(self, index):
            return Misfit(self.stack[index], self.b[index])

    x0 = np.where(np.arange(COUNT)[:, None] == 3, 0, SOLUTIONS)
    result = minimize(Misfit(A, B), x0, prox.L1(STRENGTHS), batch_axis=0, method="adproxgd")
    assert result.success.all() and asked[-result.nit[3] // 2 :] == [1] * -(-result.nit[3] // 2)


@pytest.mark.parametrize("way", WAYS)
def test_a_batch_goes_through_in_parts(way, monkeypatch):
    whole = WAYS[way]()
    monkeypatch.setattr(memory, "BUDGET", 20_000)
    monkeypatch.setattr(memory, "BUDGET_IF_CALLED_WHOLE", 50_000)
    parts = WAYS[way](history=True)
    assert parts.success.all() and parts.state.k > whole.state.k
    assert np.isnan(parts.history["fun"][0]).any() and not np.isnan(parts.history["fun"][-1]).any()
    np.testing.assert_allclose(parts.x, whole.x, atol=1e-7)


@pytest.mark.parametrize("way", WAYS)
def test_one_host_read_an_iteration(strict, way):
    reads = []
    for count in (2, 5):
        with host_reads(strict) as sizes, warnings.catch_warnings():
            warnings.simplefilter("ignore", ax.ConvergenceWarning)
            x0 = np.full_like(X0, 30.0)
            result = WAYS[way](strict, x0, max_iter=count, tol=1e-9 * (way != "newton"))
        reads.append(len(sizes))
        assert (host(result.nit) == count).all()
    assert reads[1] - reads[0] == 3


@pytest.mark.parametrize("way", WAYS)
def test_limits_and_observers(way, capsys):
    need("tqdm")
    states = []
    stopped = WAYS[way](callback=lambda s: states.append(s) or s.k == 2, progress=True)
    assert stopped.nit.max() == 2 and Status.CALLBACK in stopped.status
    assert [state.k for state in states] == [1, 2] and (states[0].x != states[1].x).any()
    np.testing.assert_allclose(
        states[1].grad, losses.LeastSquares(A, B).grad(stopped.x), atol=1e-12
    )
    assert "7/7" in capsys.readouterr().err
    for limit, status in (({"max_iter": 1}, Status.MAX_ITER), ({"max_time": 0}, Status.MAX_TIME)):
        with pytest.warns(ax.ConvergenceWarning, match=status.name):
            assert status in WAYS[way](**limit).status
    result = WAYS[way](history=True)
    np.testing.assert_allclose(result.history["fun"][-1], result.fun, 1e-9)
    assert result.history["njev"][-1] <= result.njev and "7 of 7" in repr(result)


@pytest.mark.parametrize("by", ["state", "pickle", "checkpoint", "interrupt"])
@pytest.mark.parametrize("way", WAYS)
def test_a_run_resumes_exactly(way, by, tmp_path):
    solve, stop = WAYS[way], 1 if way == "newton" else 6
    options = {"checkpoint": tmp_path / "run"} if by in ("checkpoint", "interrupt") else {}

    def halt(state):
        if state.k == stop and by == "interrupt":
            raise KeyboardInterrupt
        return state.k == stop

    try:
        first = solve(callback=halt, **options)
    except KeyboardInterrupt as interrupt:
        first = interrupt.result
    start = {"state": first.state, "pickle": pickle.loads(pickle.dumps(first)).state}.get(by, X0)
    rest, whole = solve(np.asarray, start, **options), solve()
    assert rest.success.all()
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-13)
    np.testing.assert_array_equal(first.nit + rest.nit, whole.nit)
    again = solve(np.asarray, rest.state)
    assert again.success.all() and not again.nit.any()


def test_a_checkpoint_on_every_backend(on64, tmp_path):
    own(on64, callback=lambda state: state.k == 6, checkpoint=tmp_path / "run")
    on64.check(own(on64, checkpoint=tmp_path / "run").x, SOLUTIONS, 1e-6)


def test_resuming_with_other_data_solves_the_new_problems():
    for first in (lassos(), lassos(callback=lambda state: True)):
        result = lassos(np.asarray, first.state, -B)
        np.testing.assert_allclose(result.x, -SOLUTIONS, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "adproxgd"])
def test_under_jit(method):
    jax = need("jax")

    def solve(stack, b):
        f = losses.LeastSquares(stack, b)
        return minimize(
            f, jax.numpy.zeros_like(stack[:, 0]), prox.L1(STRENGTHS), batch_axis=0, method=method
        )

    b = np.where(np.arange(COUNT)[:, None] == 2, np.nan, B)
    result = jax.jit(solve)(A, b)
    assert host(result.status).tolist() == [0, 0, Status.NON_FINITE, 0, 0, 0, 0]
    np.testing.assert_allclose(np.delete(result.x, 2, 0), np.delete(SOLUTIONS, 2, 0), atol=3e-3)


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize("backend", ["numpy", "torch", "cupy"], indirect=True)
def test_stubborn_problems_are_finished_alone(on64, is_own):
    """A ball's prox cannot take the columns' scales, so first-order steps crawl."""
    stack, b = A[:3] * np.geomspace(1e-3, 1e3, SIZE), B[:3]
    loss = losses.LeastSquares(on64(stack), on64(b))
    f, options = (loss.value_and_grad, {"jac": True}) if is_own else (loss, {})
    result = minimize(
        f, on64(X0[:3]), prox.L2Ball(1, axis=1), batch_axis=0, history=True, **options
    )
    assert host(result.success).all() and host(result.nit).max() < 1000
    np.testing.assert_allclose(result.history["fun"][-1], host(result.fun), 1e-9)
    for own, target, value in zip(stack, b, host(result.fun), strict=True):
        # On the sphere, x is a ridge solution.
        def ridge(strength, own=own, target=target):
            return np.linalg.solve(own.T @ own + strength * np.eye(SIZE), own.T @ target)

        x = ridge(need("scipy.optimize").brentq(lambda s: np.linalg.norm(ridge(s)) - 1, 0, 1e6))
        assert value == pytest.approx(0.5 * np.sum((own @ x - target) ** 2), rel=1e-8)


@pytest.mark.parametrize(("offset", "start"), [(1e5, 1e5), (1e4, 1e7), (1e6, 1e3)])
def test_a_far_start_on_uncentred_columns(offset, start):
    rng = np.random.default_rng(0)
    shared, b = rng.standard_normal((30, 6)) + offset, rng.standard_normal((30, 40)) + 3
    x0 = np.full((6, 40), start)
    result = minimize(losses.LeastSquares(shared, b), x0, prox.NonNegative(), batch_axis=1)
    best = [0.5 * need("scipy.optimize").nnls(shared, own)[1] ** 2 for own in b.T]
    assert result.success.all()
    np.testing.assert_allclose(result.fun, best, 1e-8)


def test_an_entry_that_overflows_fails_its_own_problem_alone():
    stack = A.copy()
    stack[1, 0, 0] = 1e160
    f = losses.LeastSquares(stack, B, intercept=True)
    with pytest.warns(ax.ConvergenceWarning, match="1 of 7"):
        assert not minimize(f, np.zeros((COUNT, SIZE + 1)), prox.L1(0.5), batch_axis=0).success[1]


def test_own_code_gets_arrays_in_cs_order_and_a_rule_must_take_columns():
    def jac(x):
        assert x.flags.c_contiguous
        return x - 1

    class Capped:
        theta0 = 1.0

        def next_step(self, step, theta, curvature):
            return min(2 * step, 0.5)

    assert minimize(None, np.zeros((4, 5)), prox.L1(0.1), jac=jac, batch_axis=1).success.all()
    with pytest.raises(TypeError, match="minimum"):
        minimize(None, np.zeros((4, 5)), jac=jac, method=Capped(), batch_axis=1)
