"""The table in docs/catalogue.md says what the code does."""

import inspect
import re
from pathlib import Path

import pytest

from adprox_xp import prox

from ..catalogue import ENTRIES

PAGE = (Path(__file__).parents[2] / "docs" / "catalogue.md").read_text("utf-8")
ROWS = re.findall(r"^\| `(\w+)\((.*?)\)` \| .+ \| (.+) \| (.+) \| (.+) \|$", PAGE, re.MULTILINE)


def test_the_table_lists_each_public_name_once():
    public = {name for name, value in vars(prox).items() if callable(value) and name[0] != "_"}
    assert sorted(row[0] for row in ROWS) == sorted(public - {"Penalty", "Constraint"})


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_row_matches_its_entry(row):
    name, arguments, cost, convex, takes_complex = row
    entry = getattr(prox, name)
    declared = inspect.signature(entry).parameters
    shown = (k if p.default is p.empty else f"{k}={p.default!r}" for k, p in declared.items())
    assert arguments == ", ".join(shown)
    if {"g", "g1", "parts"} & set(declared):
        assert (convex, takes_complex) == ("yes" if name == "Conjugate" else "as g", "as g")
        return
    word = {True: "yes", False: "no"}
    assert (convex, takes_complex) == (word[entry.convex], word[entry._takes_complex])
    tested = [e for e in ENTRIES if e.name.partition("-")[0] == name]
    assert ("host" in cost) == any(e.host_side for e in tested)
