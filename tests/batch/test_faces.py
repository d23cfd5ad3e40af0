"""Every way of solving the small systems, against NumPy's solution of each."""

import numpy as np
import pytest

from adprox_xp._backend.primitives import faces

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
