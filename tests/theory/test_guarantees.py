"""The paper's guarantees, as properties of random problems on every backend."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adprox_xp as ax
from adprox_xp import rules, testing, theory

from ..support import host

RULES = st.sampled_from(["adproxgd", "adgd", "adgd2020"])


def verified(p, method="adproxgd", n_iter=30, **options):
    report = theory.verify(
        p.f,
        p.x0,
        p.g,
        x_star=p.x_star,
        lipschitz=p.lipschitz,
        method=method,
        n_iter=n_iter,
        **options,
    )
    assert report.ok, f"{p}\n{report}"
    return report


def problems(on, **options):
    # JAX compiles each operation anew for each shape.
    shapes = {"sizes": [5], "singular": False} if on.name == "jax" else {}
    return testing.convex_problems(like=on([0.0]), **shapes, **options)


def for_all(on, check, *strategies):
    """An operation costs ten times NumPy's elsewhere, so the others get fewer examples."""
    examples = settings().max_examples // (1 if on.name == "numpy" else 3)
    settings(max_examples=examples)(given(st.tuples(*strategies))(lambda drawn: check(*drawn)))()


def test_algorithm_1(on):
    def check(p, gamma):
        report = verified(p, rules.AdGD(gamma))
        assert report["adgd_energy"].applied == report.n_iter - 1

    for_all(on, check, problems(on, penalties="none"), st.floats(0.05, 0.95))


def test_algorithm_2(on):
    def check(p):
        report = verified(p)
        assert report["smooth_energy"].applied == report.n_iter - 1

    for_all(on, check, problems(on, penalties="none"))


def test_algorithm_3(on):
    def check(p):
        report = verified(p)
        assert report["energy"].applied == report.n_iter - 1

    for_all(on, check, problems(on, penalties=testing.PENALTIES[1:]))


@given(testing.convex_problems(("quadratic", "logistic")), st.floats(-4, 2), RULES)
def test_any_first_step(p, exponent, method):
    verified(p, method, step0=10**exponent / p.lipschitz(0))


def path(f, x0, g, method, jac=None, step0=None, n=8):
    """The iterates, until rounding is a millionth of a move: from there on it steers the steps."""
    xs = [host(x0)]
    for state in islice(ax.iterate(f, x0, g, jac=jac, method=method, step0=step0), n):
        xs.append(host(state.x))
        if state.residual < 1e-5 * np.linalg.norm(host(f.grad(x0) if f else jac(x0))):
            break
    return np.array(xs)


def assert_same(a, b, length):
    n = min(len(a), len(b))
    np.testing.assert_allclose(a[:n], b[:n], rtol=0, atol=1e-6 * length)


ARGUMENTS = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["quadratic", "quartic"]),
        "penalty": st.sampled_from(["none", "l1", "box"]),
        "seed": st.integers(0, 10**6),
        "size": st.just(5),
    }
)


def test_iterates_do_not_depend_on_the_backend(on64):
    def check(arguments, method):
        ours, theirs = (testing.planted_problem(**arguments, like=x) for x in (on64([0.0]), None))
        assert_same(*(path(p.f, p.x0, p.g, method) for p in (ours, theirs)), 1.0)

    for_all(on64, check, ARGUMENTS, RULES)


@given(ARGUMENTS, st.floats(-8, 8), RULES)
def test_iterates_do_not_depend_on_the_scale_of_f(arguments, exponent, method):
    plain, scaled = (testing.planted_problem(**arguments, f_scale=c) for c in (1, 10**exponent))
    assert_same(*(path(p.f, p.x0, p.g, method) for p in (plain, scaled)), 1.0)


@given(ARGUMENTS, st.floats(-100, 100), RULES)
def test_iterates_follow_a_translation(arguments, shift, method):
    p = testing.planted_problem(**arguments)
    shift = shift * np.linspace(-1, 1, 5)
    x0 = p.x0 if p.g is None else p.g.prox(p.x0)
    g = p.g and (lambda v, step: p.g.prox(v - shift, step) + shift)
    moved = path(None, x0 + shift, g, method, lambda x: p.f.grad(x - shift))
    assert_same(moved - shift, path(p.f, x0, p.g, method), 1.0)


@pytest.mark.parametrize(
    "name", ["sharp_drop", "five_steps_round_breakpoint", "small_step_follows_breakpoint"]
)
def test_generated_problems_reach_the_rare_branches(name):
    recipes = ({"size": 2, "condition": 10 ** (1 + seed / 8), "seed": seed} for seed in range(16))
    assert any(verified(testing.planted_problem(**r), n_iter=100)[name].applied for r in recipes)
