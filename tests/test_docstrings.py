"""The examples in docstrings."""

import doctest
from pathlib import Path

import pytest

import adprox_xp

from .support import need

PACKAGE = Path(adprox_xp.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name):
    module, flags = need(name), doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    if name == "adprox_xp.plot":
        need("matplotlib")
    outcome = doctest.testmod(module, optionflags=flags, verbose=False)
    assert outcome.attempted and not outcome.failed
