"""Losses written plainly, in NumPy or JAX."""

import numpy as np


def partial_likelihood(xp, z, time, event, weights, ties="efron"):
    total, is_event = 0.0, (event > 0) & (weights > 0)
    for t in np.unique(time[is_event]):
        tied, at_risk = is_event & (time == t), (time >= t) & (weights > 0)
        top = z[at_risk].max()
        hazards = weights[at_risk] * xp.exp(z[at_risk] - top)
        for gone in np.arange(tied.sum()) / tied.sum() * (ties == "efron"):
            total += weights[tied].mean() * (top + xp.log(hazards @ (1 - gone * tied[at_risk])))
        total -= weights[tied] @ z[tied]
    return total
