"""Rows for separable penalties, norms, groups and the rules that build new penalties."""

import numpy as np

from adprox_xp import prox

from .entry import Entry

ENTRIES = [
    Entry("L1", lambda s: prox.L1(0.7 * s), lambda cp, x: 0.7 * cp.norm1(x)),
    Entry(
        "Box",
        lambda s: prox.Box(-s, 2 * s),
        lambda cp, x: [x >= -1, x <= 2],
        interior=np.linspace(-0.5, 1, 6),
        invalid=[(lambda: prox.Box(1, 0), "lower")],
    ),
]
