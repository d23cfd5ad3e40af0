"""What `verify` found."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """The outcome for one statement.

    Attributes:
        name: The statement, as in `docs/method.md`.
        applied: At how many iterations it applied.
        margin: The least (right + slack − left)/(the larger side + slack); negative if violated.
        first_violation: The first k at which it failed.
        skipped: Why it was not checked, if it was not.
    """

    name: str
    applied: int = 0
    margin: float | None = None
    first_violation: int | None = None
    skipped: str | None = None

    @property
    def verdict(self) -> str:
        if self.skipped:
            return f"not checked: {self.skipped}"
        if self.first_violation is not None:
            return f"VIOLATED, first at k = {self.first_violation}"
        return "holds" if self.applied else "never arose"


@dataclass(frozen=True, repr=False)
class Report:
    """A `Check` for each statement that covers the rule: `report["energy"]`. Prints as a table."""

    checks: tuple[Check, ...]
    n_iter: int
    notes: tuple[str, ...] = ()

    @property
    def violations(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.first_violation is not None)

    @property
    def ok(self) -> bool:
        """Whether nothing that was checked is violated."""
        return not self.violations

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __repr__(self) -> str:
        lines = [f"{'statement':<30}{'applied':>8}{'tightest margin':>17}  verdict"]
        for check in self.checks:
            margin = "" if check.margin is None else f"{check.margin:.2e}"
            lines.append(f"{check.name:<30}{check.applied:>8}{margin:>17}  {check.verdict}")
        skipped = sum(check.skipped is not None for check in self.checks)
        total = f"{self.n_iter} iterations: {len(self.violations)} violated, {skipped} not checked."
        return "\n".join([*lines, total, *self.notes])
