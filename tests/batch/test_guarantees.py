"""The paper's guarantees hold for each problem of a batch, whatever stands beside it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from adprox_xp import losses, minimize, prox

from ..support import host, planted_lasso

COUNT, ITERATIONS = 4, 25
BATCHES = st.lists(
    st.tuples(st.integers(0, 10_000), st.floats(-3, 3), st.floats(-1, 2)),
    min_size=COUNT,
    max_size=COUNT,
)


def test_step_bounds_and_the_rate_for_each(on64):
    @settings(max_examples=settings().max_examples // (1 if on64.name == "numpy" else 6))
    @given(BATCHES)
    def check(drawn):
        seeds, scales, distances = map(np.array, zip(*drawn, strict=True))
        A, b, strength, solution = map(
            np.array, zip(*(planted_lasso(12, 6, 3, seed=s) for s in seeds), strict=True)
        )
        A, b = A * 10 ** scales[:, None, None], b * 10 ** scales[:, None]
        strength, x0 = (strength * 100**scales)[:, None], solution + 10 ** distances[:, None]
        f, states = losses.LeastSquares(on64(A), on64(b)), []
        options = {
            "method": "adproxgd",
            "tol": 0,
            "max_iter": ITERATIONS,
            "callback": states.append,
        }
        minimize(f, on64(x0), prox.L1(strength), batch_axis=0, **options)
        xs, steps = (
            np.array([x0, *(host(s.x) for s in states)]),
            np.array([host(s.step) for s in states]),
        )

        residuals = np.einsum("pij,kpj->kpi", A, np.array([solution, *xs])) - b
        values = 0.5 * (residuals**2).sum(axis=2) + (strength * abs(np.array([solution, *xs]))).sum(
            axis=2
        )
        excess, slack = values[1:] - values[0], 1 + 1e-6
        grads = np.einsum("pij,kpi->kpj", A, residuals[1:])
        moves, changes = (np.linalg.norm(np.diff(v, axis=0), axis=2) for v in (xs, grads))
        thetas = np.vstack([np.full(COUNT, 1 / 3), steps[1:] / steps[:-1]])
        # Once x has come to rest, this quotient is one of rounding errors.
        curvatures, alphas = (changes / np.where(moves > 1e-7, moves, np.inf))[:-1], steps[1:]
        assert (alphas <= slack * np.sqrt(2 / 3 + thetas[:-1]) * steps[:-1]).all()
        assert (alphas**2 * curvatures**2 - alphas**2 / (2 * steps[:-1] ** 2) <= 0.5 * slack).all()

        # The energy, which bounds both the iterates and the least excess.
        subgradient = grads[0] + strength * np.sign(x0)
        radius = ((x0 - solution) ** 2).sum(axis=1) + 2 * steps[0] ** 2 * (subgradient**2).sum(
            axis=1
        )
        radius += steps[0] * excess[0]
        assert (((xs - solution) ** 2).sum(axis=2) <= slack * radius).all()
        least = np.minimum.accumulate(excess[1:-1], axis=0)
        assert (least <= slack * radius / (2 * np.cumsum(alphas, axis=0))).all()

    check()
