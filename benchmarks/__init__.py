"""Run each as `python -m benchmarks.NAME` from a checkout."""

import os

# They time the steady state, in which a process has loaded its kernels.
os.environ.setdefault("ADPROX_XP_KERNELS", "1")
