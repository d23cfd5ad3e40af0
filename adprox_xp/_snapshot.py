"""The name under which pickled results know their decoder."""

from ._run.snapshot import decode

__all__ = ["decode"]
