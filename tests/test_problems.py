"""The paper's problems, its counterexample, and the command that runs them."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import adprox_xp as ax
from adprox_xp import problems

from .benchmarks.test_benchmarks import run_benchmark
from .support import Place, need

SMALL = {
    "information": lambda **options: problems.information_matrix(4, 0.5, 2, 6, **options),
    "completion": lambda **options: problems.matrix_completion(4, 2, **options),
    "curve": lambda **options: problems.shortest_curve(2, 6, **options),
    "factorization": lambda **options: problems.nonnegative_factorization(5, 2, **options),
    "entropy": lambda **options: problems.max_entropy_dual(3, 7, **options),
}
each_family = pytest.mark.parametrize("build", SMALL.values(), ids=SMALL)


def near(x0):
    return x0 + 0.05 * np.random.default_rng(1).standard_normal(x0.shape)


def solve(instance):
    result = ax.minimize(instance.f, instance.x0, instance.g)
    assert result.success
    return result


def assert_gradient(f, x):
    nudges = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.reshape([(f(x + d) - f(x - d)) / 2e-6 for d in nudges], x.shape)
    np.testing.assert_allclose(f.grad(x), slopes, rtol=1e-6, atol=1e-6)


@each_family
def test_gradient(build):
    instance = build()
    assert_gradient(instance.f, near(instance.x0))


@each_family
def test_every_backend_gets_the_same_problem(build, backend):
    on = Place(backend, "float32")
    ours, reference = build(like=on([0.0])), build()
    x = near(reference.x0)
    value, grad = ours.f.value_and_grad(on(x))
    on.check(ours.x0, reference.x0)
    on.check(value, reference.f(x))
    on.check(grad, reference.f.grad(x))
    on.check(ours.g.prox(on(x)), reference.g.prox(x))
    assert float(ours.g(ours.x0)) == 0


@each_family
def test_the_seed_matters(build):
    first, second = build(), build(seed=1)
    assert first.f(near(first.x0)) != second.f(near(second.x0))


def test_information_matrix_is_the_clipped_inverse():
    instance = problems.information_matrix(4, 0.1, 1.5, 20)
    values, vectors = np.linalg.eigh(instance.f.S)
    expected = vectors * np.clip(1 / values, 0.1, 1.5) @ vectors.T
    np.testing.assert_allclose(solve(instance).x, expected, atol=1e-5)
    assert np.isposinf(instance.f(-np.eye(4)))


def test_completion_closes_its_duality_gap():
    instance = problems.matrix_completion(10, 2, radius=5)
    x = solve(instance).x
    grad = instance.f.grad(x)
    assert abs(np.sum(grad * x) + 5 * np.linalg.norm(grad, 2)) < 1e-6
    assert instance.f.mask.sum() == 20


def test_completion_with_a_rank_fits_what_it_sees():
    result = solve(problems.matrix_completion(15, 4, constraint="rank"))
    assert result.fun < 1e-10 and np.linalg.matrix_rank(result.x) == 4


def test_the_shortest_curve_to_a_point_is_straight():
    f = problems.shortest_curve(1, 4).f
    result = ax.minimize(f, np.zeros(4), ax.prox.Affine([[0, 0, 0, 1]], 3))
    np.testing.assert_allclose([*result.x, result.fun], [0.75, 1.5, 2.25, 3, 5], atol=1e-6)


def test_factorization_is_exact():
    instance = problems.nonnegative_factorization(8, 1)
    U, V = solve(instance).x
    np.testing.assert_allclose(U @ V.T, instance.f.A, atol=1e-6)


def test_entropy_dual_gives_a_feasible_distribution_with_that_entropy():
    instance = problems.max_entropy_dual(6, 15)
    result, A, b = solve(instance), instance.f.A[:-1], instance.f.b[:-1]
    p = np.exp(-A.T @ result.x[:-1] - result.x[-1] - 1)
    assert np.all(A @ p <= b + 1e-7) and np.any(result.x[:-1] > 0)
    np.testing.assert_allclose([p.sum(), -p @ np.log(p)], [1, result.fun], atol=1e-7)


def test_cost_reuses_the_accepted_value():
    assert SMALL["factorization"]().cost(nfev=25, njev=10, nprox=24) == 25 + 2 * 10
    assert SMALL["entropy"]().cost(np.array([0, 25]), 10, 24).tolist() == [20, 35]
    assert SMALL["curve"]().cost(25, 10, 24) == 24


def test_paper_instances():
    instances = problems.paper_instances(np.zeros(1, "float32"))
    assert len({instance.name for instance in instances}) == 10
    assert all(i.x0.dtype == "float32" and i.g(i.x0) == 0 for i in instances)


def test_counterexample_function(strict):
    f, x = problems.counterexample().f, np.array([-30, -1, 0.25, 1.5])
    outer = 2 * (abs(x) - np.log(1 + abs(x))) + 2 * np.log(2) - 1.5
    strict.check(f(strict(x)), np.where(abs(x) <= 1, x * x / 2, outer).sum())
    assert_gradient(f, x)


@pytest.mark.parametrize("c", [1, 2, 4])
def test_counterexample_needs_the_growth_bound(c):
    instance = problems.counterexample(6 * c + 3)
    unbounded = SimpleNamespace(theta0=1, next_step=lambda step, theta, L: 1 / (c * L))
    states = ax.iterate(instance.f, instance.x0, method=unbounded, step0=1)
    assert max(abs(state.x[0]) for state in itertools.islice(states, 8)) > 1e11
    for method in ("adproxgd", "adgd", "adgd2020"):
        result = ax.minimize(instance.f, instance.x0, method=method, step0=1)
        assert result.success and abs(result.x[0]) < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.information_matrix(3, 0), "lower"),
        (lambda: problems.matrix_completion(constraint="trace"), "constraint"),
        (lambda: problems.matrix_completion(constraint="rank", radius=1), "radius"),
        (lambda: problems.shortest_curve(0), "m must"),
        (lambda: problems.shortest_curve(like="torch"), "like"),
        (lambda: problems.max_entropy_dual(3, 4).f(np.zeros(3)), r"shape \(4,\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_experiments_run(tmp_path):
    need("matplotlib")
    need("tqdm")
    output = run_benchmark("experiments", "--out", str(tmp_path))
    rows = [line.split(" | ") for line in output.splitlines() if line.startswith("| ")][2:]
    assert len(rows) == 5 and all(int(cells[2].replace(",", "")) > 0 for cells in rows)
    assert {path.stem for path in tmp_path.iterdir()} == {"convergence", "counterexample", "steps"}
