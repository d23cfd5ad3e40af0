"""The table of all proximal operators."""

from . import penalties, sets

ENTRIES = [*penalties.ENTRIES, *sets.ENTRIES]
