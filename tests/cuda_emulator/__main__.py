"""`python -m tests.cuda_emulator MODULE [ARGUMENTS]` runs a module with the emulated devices."""

import runpy
import sys

from . import hook

hook.install()
del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
