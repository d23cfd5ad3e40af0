"""`python -m tests.cuda_emulator MODULE [ARGUMENTS]` runs a module with the emulated devices."""

import os
import runpy
import sys

from . import hook

os.environ[hook.SWITCH] = "1"
hook.install()
del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
