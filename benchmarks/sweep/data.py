"""Matrices of each kind. Every number is exact in float32, so both precisions get one problem."""

import numpy as np

SHAPES = [(60, 6), (100, 12), (150, 25), (300, 45), (40, 40), (20, 50), (40, 110), (50, 240)]
DATA = ["plain", "plain", "correlated", "scales", "offsets", "degenerate", "sparse", "raw"]
# A penalty's strength as a share of the largest useful one, and a set's size as a share of w's.
LEVELS = {"tiny": (1e-6, 10), "small": (1e-3, 0.9), "medium": (0.1, 0.3), "huge": (10, 1e-3)}


def exact(a):
    """Rounded to float32, but held in float64."""
    return np.float32(a).astype(float) if np.ndim(a) else float(np.float32(a))


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def design(rng, kind, n, p):
    """A, and coefficients under which each used column matters alike."""
    A = rng.standard_normal((n, p))
    if kind in ("correlated", "raw"):
        rho = pick(rng, [0.9, 0.99, 0.999] if kind == "correlated" else [0.5, 0.9])
        for j in range(1, p):
            A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    if kind == "sparse":
        A *= rng.random((n, p)) < 0.15
    if kind == "degenerate":
        A[:, 1], A[:, 2], A[:, -1] = A[:, 0], 0, A[:, 3] + A[:, 4]
    scale = np.ones(p)
    if kind in ("scales", "raw"):
        scale = 10 ** rng.uniform(*((-3, 3) if kind == "scales" else (-1, 3)), p)
    A += {"offsets": pick(rng, [1e2, 1e3]), "raw": 5.0}.get(kind, 0) * rng.uniform(0.5, 1.5, p)
    w = rng.standard_normal(p) * (rng.random(p) < max(0.1, 5 / p))
    w[0] = 1.0
    return exact(A * scale), w / scale, scale
