"""Every way of solving the small systems, against NumPy's solution of each."""

import numpy as np
import pytest

from adprox_xp._backend.primitives import faces, factors
from adprox_xp._backend.primitives.vectors import Shrink

from ..support import host, need


@pytest.mark.parametrize("way", ["kernels", "no kernels", "portable"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_systems_on_the_free_entries(on, is_shared, way, monkeypatch):
    need("numba")
    monkeypatch.setenv("ADPROX_XP_KERNELS", str(int(way == "kernels")))
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((1 if is_shared else 9, 12, 7))
    matrices, diagonals, sides = (
        roots.mT @ roots,
        rng.random((9, 7)),
        rng.standard_normal((2, 9, 7)),
    )
    free = rng.random((9, 7)) < np.linspace(0, 1, 9)[:, None]
    diagonals[7] = -np.linalg.eigvalsh(matrices[7 % len(matrices)])[3]  # which makes it indefinite
    solve = faces.portable if way == "portable" else faces.solve
    with np.errstate(all="ignore"):
        solved = solve(on(matrices), on(diagonals), on(free) > 0, list(map(on, sides)))
    for side, ours in zip(sides, map(host, solved), strict=True):
        assert np.isnan(ours[7]).any()
        for i in (*range(7), 8):
            system = (matrices[i % len(matrices)] + np.diag(diagonals[i]))[free[i]][:, free[i]]
            expected = np.zeros(7)
            expected[free[i]] = np.linalg.solve(system, side[i, free[i]])
            np.testing.assert_allclose(ours[i], expected, atol=100 * on.eps)


@pytest.mark.parametrize("switch", "01")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("diagonals", [0.5, [[0.5]], [[0.5, 1, 2]], -40.0])  # the last: indefinite
def test_the_systems_of_a_path(diagonals, dtype, switch, monkeypatch):
    need("numba")
    monkeypatch.setenv("ADPROX_XP_KERNELS", switch)
    rng = np.random.default_rng(0)
    roots, b = rng.standard_normal((12, 7)).astype(dtype), rng.random((7, 3), dtype)
    A, free = roots.T @ roots, np.arange(7) % 3 > 0
    if type(diagonals) is not float:
        diagonals = np.arange(1, 8, dtype=dtype)[:, None] * np.array(diagonals, dtype)
    x = factors.solve_each_on(A, diagonals, free, b)
    assert x.dtype == dtype and not x[~free].any()
    np.testing.assert_allclose(
        (A @ x + diagonals * x)[free], b[free], atol=100 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_kernels_find_the_limits_that_the_portable_code_does(dtype, monkeypatch):
    need("numba")
    rng = np.random.default_rng(0)
    x, slope, back, l1 = (rng.standard_normal((4, 40, 7)) * (rng.random((4, 40, 7)) < 0.6)).astype(
        dtype
    )
    x, scales = x.clip(-1, 0.5), np.arange(1, 8, dtype=dtype)[None, :]
    slope[3, 2] = np.nan
    g, found = Shrink(abs(l1), 0.0, -1.0, np.full((1, 7), 0.5, dtype)), []
    for switch in "01":
        monkeypatch.setenv("ADPROX_XP_KERNELS", switch)
        with np.errstate(all="ignore"):
            q, violations, worst, strongest = faces.pulls(g, x, slope, scales, abs(x - 0.2) < 0.2)
            limits = faces.crossing(g, x, q, back)
        assert np.isnan(strongest[3])
        found.append([np.delete(a, 3, 0) for a in (q, violations, worst, strongest, *limits)])
    for portable, fused in zip(*found, strict=True):
        np.testing.assert_array_equal(fused, portable, strict=True)
