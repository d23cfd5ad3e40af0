"""Prints each lower bound of pyproject.toml as a pin, for the core and for the extras named."""

import sys
from pathlib import Path

import tomllib

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
print(*{line.replace(">=", "==") for line in project["dependencies"] + extras}, sep="\n")
