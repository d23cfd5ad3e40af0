"""The guarantee of `auto`, which must hold whatever its accelerated steps do."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprox_xp as ax
from adprox_xp import testing
from adprox_xp._methods.accelerated import guard, method, progress, secants

from .test_guarantees import for_all, problems, verified

OWN = ("residual_bounds_error", "shadow_gets_its_share", "no_worse_than_shadow", "guarded_rate")
HARD = testing.planted_problem("logistic", "l1", size=10, condition=1e3)


def stingy():
    """So that the shadow has turns within a short run."""
    return mock.patch.multiple(guard, ALLOWANCE=1.0, SHARE=2)


def misguided(seed):
    """Corrections at random, taken however bad they are, and never given up."""
    rng = np.random.default_rng(seed)

    def correction(self):
        return rng.standard_normal(self.rows.shape[1]) * np.abs(self.rows).max()

    return (
        mock.patch.object(secants.Secants, "correction", correction),
        mock.patch.object(method.Accelerated, "_rise", lambda *_: -1.0),
        mock.patch.multiple(progress, PATIENCE=10**9, GRACE=-50),
    )


def test_on_every_backend(on):
    def check(p):
        with stingy():
            report = verified(p, "auto")
        assert all(report[name].applied == report.n_iter for name in OWN)

    for_all(on, check, problems(on))


@given(testing.convex_problems())
def test_with_the_shipped_constants(p):
    assert verified(p, "auto", n_iter=150)["guarded_rate"].applied


@given(testing.convex_problems(("quadratic", "logistic")), st.integers(0, 9))
def test_with_useless_accelerated_steps(p, seed):
    first, second, third = misguided(seed)
    with stingy(), first, second, third:
        assert verified(p, "auto", n_iter=60)["guarded_rate"].applied


def least_error(n_iter):
    first, second, third = misguided(0)
    with first, second, third:
        states = ax.iterate(lambda x: HARD.f(x), HARD.x0, HARD.g, jac=HARD.f.grad, method="auto")
        values = [HARD.f(x) + HARD.g(x) for x in (next(states).x for _ in range(n_iter))]
    return (min(values) - HARD.f(HARD.x_star) - HARD.g(HARD.x_star)) / abs(values[0])


def test_the_guard_alone_makes_a_misguided_run_converge():
    with stingy():
        guarded = least_error(3000)
    with mock.patch.object(guard.Guard, "is_due", lambda *_: False):
        assert guarded < 1e-3 * least_error(3000)


@pytest.mark.parametrize(
    "broken, name", [("is_due", "shadow_gets_its_share"), ("prefers", "no_worse_than_shadow")]
)
def test_a_broken_guard_is_caught(broken, name):
    first, second, third = misguided(0)
    with stingy(), first, second, third, mock.patch.object(guard.Guard, broken, lambda *_: False):
        report = ax.theory.verify(HARD.f, HARD.x0, HARD.g, x_star=HARD.x_star, method="auto")
    assert report[name].first_violation is not None


def test_a_stage_outside_the_guarantee_hands_over_in_the_end(monkeypatch):
    monkeypatch.setattr("adprox_xp._methods.supervisor.LONGEST_UNGUARDED", 32)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 1)) + 0.05 * rng.standard_normal((60, 80))
    f, g = (
        ax.losses.LeastSquares(A, rng.standard_normal(60)),
        ax.prox.GroupL1(0.05, np.r_[:80] // 2),
    )
    result = ax.minimize(f, np.zeros(80), g)
    assert result.success and result.state._snapshot.ledger.stage.is_last
    monkeypatch.undo()
    assert result.fun == pytest.approx(ax.minimize(f, np.zeros(80), g).fun, rel=1e-8)
