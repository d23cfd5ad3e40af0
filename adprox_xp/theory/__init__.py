"""The paper's guarantees, checked on a run of the shipped solver."""

from ._report import Check, Report
from ._verify import verify

__all__ = ["Check", "Report", "verify"]
