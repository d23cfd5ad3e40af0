"""The evidence on which a run may end, one kind to a file. `docs/stopping.md` explains each."""
