"""`verify` can fail, and says what it did not check."""

import re
from pathlib import Path

import numpy as np
import pytest

from adprox_xp import iterate, losses, prox, rules, testing, theory
from adprox_xp.theory._statements import STATEMENTS

from ..support import planted_lasso

A, b, STRENGTH, SOLUTION = planted_lasso()
F, G, X0, L = losses.LeastSquares(A, b), prox.L1(STRENGTH), np.ones(12), np.linalg.norm(A, 2) ** 2


def violated(report):
    assert not report.ok and not report
    return {check.name for check in report.violations}


class Bolder:
    theta0 = 1 / 3

    def __init__(self, growth=1.0, curvature=1.0):
        self.growth, self.curvature = growth, curvature

    def next_step(self, step, theta, curvature):
        excess = max(2 * (step * curvature / self.curvature) ** 2 - 1, 0.0)
        return min(self.growth * (2 / 3 + theta) ** 0.5 * step, rules.divide(step, excess**0.5))


def test_a_true_run_passes_every_check():
    report = theory.verify(F, X0, G, x_star=SOLUTION, lipschitz=L, method=Bolder())
    assert report.ok
    assert [check.name for check in report.checks if check.skipped] == ["smooth_energy"]
    assert report["energy"].applied == report.n_iter - 1 > 20
    assert re.search(r"energy +\d+ +\d\.\d\de-\d\d +holds", str(report))


@pytest.mark.parametrize(
    "rule, bound", [(Bolder(growth=1.001), "growth_bound"), (Bolder(1, 1.001), "curvature_bound")]
)
def test_a_slightly_bolder_rule(rule, bound):
    report = theory.verify(F, X0, G, x_star=SOLUTION, method=rule)
    assert violated(report) >= {bound}
    assert f"VIOLATED, first at k = {report[bound].first_violation}" in str(report)
    assert report[bound].margin < 0


def broken_by(rule, penalty):
    problems = (testing.planted_problem("quadratic", penalty, size=2, seed=s) for s in range(5))
    options = {"method": rule, "n_iter": 25}
    reports = (
        theory.verify(p.f, p.x0, p.g, x_star=p.x_star, lipschitz=p.lipschitz, **options)
        for p in problems
    )
    return {check.name for report in reports for check in report.violations}


def test_a_much_bolder_rule_breaks_the_inequalities_themselves():
    found = broken_by(Bolder(3, 8), "none")
    assert found >= {"energy", "smooth_energy", "decrease", "bounded", "ratio_ceiling"}
    assert "energy" in broken_by(Bolder(3, 8), "l1")


def test_a_timid_rule_breaks_the_lower_bounds():
    class Timid(Bolder):
        def next_step(self, step, theta, curvature):
            return 0.2 * super().next_step(step, theta, curvature)

    found = broken_by(Timid(), "none")
    assert found >= {"step_floor", "step_floor_after_search", "step_sum", "sharp_drop"}
    assert found >= {"curvature_step", "five_steps_round_breakpoint"}
    assert not found & {"energy", "bounded", "rate"}


def test_a_crawling_rule_misses_the_rate():
    class Crawling(Bolder):
        def next_step(self, step, theta, curvature):
            return 1e-6 / L

    found = violated(theory.verify(F, X0, G, lipschitz=L, method=Crawling(), n_iter=300))
    assert found >= {"rate_in_lipschitz", "small_step_follows_breakpoint"}


def test_a_bolder_algorithm_1():
    class Overreaching(rules.AdGD):
        def next_step(self, step, theta, curvature):
            return 3 * super().next_step(step, theta, curvature)

    assert broken_by(Overreaching(), "none") == {"adgd_step_bounds", "adgd_energy"}


@pytest.mark.parametrize("x_star", [None, SOLUTION])
@pytest.mark.parametrize(
    "jac", [lambda x: 1.01 * F.grad(x), lambda x: F.grad(x) / 2, lambda x: F.grad(x) + 0.01]
)
def test_a_wrong_gradient(jac, x_star):
    assert "gradient_of_convex_f" in violated(theory.verify(F, X0, G, jac=jac, x_star=x_star))


@pytest.mark.parametrize("x_star", [None, SOLUTION])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_wrong_prox(factor, x_star):
    class Wrong(prox.L1):
        def prox(self, v, step=1.0):
            return super().prox(v, factor * step)

    assert "prox_of_convex_g" in violated(theory.verify(F, X0, Wrong(STRENGTH), x_star=x_star))


@pytest.mark.parametrize("n_iter", [1, 200])
@pytest.mark.parametrize("x_star", [SOLUTION * 1.0001, SOLUTION + 1e-4, X0])
def test_a_wrong_solution(x_star, n_iter):
    assert "x_star_is_optimal" in violated(theory.verify(F, X0, G, x_star=x_star, n_iter=n_iter))


def test_an_infeasible_solution():
    assert not theory.verify(F, X0, prox.NonNegative(), x_star=-X0).ok


def test_a_wrong_lipschitz_constant():
    assert violated(theory.verify(F, X0, G, lipschitz=L / 2)) == {"lipschitz_constant"}


def test_a_nonconvex_f():
    report = theory.verify(lambda x: np.sum(np.cos(x)), [0.1, 0.2], jac=lambda x: -np.sin(x))
    assert violated(report) >= {"gradient_of_convex_f", "monotone_gradient"}


def test_a_computed_solution_may_be_far_from_exact():
    p = testing.planted_problem("quartic", "l1", condition=1e8, like=np.zeros(1, "float32"))
    report = theory.verify(p.f, p.x0, p.g)
    assert report.ok and report["rate"].applied and "x* was computed" in str(report)


def test_what_cannot_be_checked_is_never_passed():
    report = theory.verify(None, X0, G.prox, jac=F.grad, step0=1e-9)
    assert report.ok and report["subgradient_norm"].verdict == "holds"
    assert report["energy"].verdict == "not checked: needs the value of f"
    assert report["step_floor"].verdict == "not checked: needs lipschitz"
    assert "outside" in theory.verify(F, X0, lipschitz=L, step0=1e-9)["step_sum"].verdict
    assert "g = 0" in theory.verify(F, X0, G, method="adgd")["adgd_energy"].verdict


def test_terms_that_cancel_unseen_raise_no_false_alarm():
    def f(x):
        return np.sum(np.exp(x) - 1 - x)

    assert theory.verify(f, [3.0, -2.0], jac=lambda x: np.exp(x) - 1, x_star=[0, 0]).ok


def test_a_state_as_the_start():
    state = next(iterate(F, X0, G))
    assert theory.verify(F, state, G, n_iter=5) == theory.verify(F, state.x, G, n_iter=5)


def test_a_start_at_the_solution():
    assert theory.verify(F, SOLUTION, G, x_star=SOLUTION, lipschitz=L).ok


@pytest.mark.parametrize(
    "name, value", [("x_star", [1.0]), ("lipschitz", -1), ("n_iter", 0), ("method", "newton")]
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=name):
        theory.verify(F, X0, G, **{name: value})


def test_the_manual_lists_every_statement():
    docs = Path(__file__).parents[2] / "docs"
    page = "".join((docs / name).read_text("utf-8") for name in ("method.md", "guarantee.md"))
    listed = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    assert listed == [statement.sides.__name__ for statement in STATEMENTS]
