"""The evidence on which a run may end. `docs/stopping.md` explains each kind."""

GAP = "duality gap"
NEWTON_STEP = "Newton step"
FIXED_POINT = "fixed point"
