"""The race's summaries and its figure."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

from .common import geometric_mean
from .stopwatch import ACCURACY, Timing


class Ratio(NamedTuple):
    """Their cost over ours. A cost is only a lower bound if its run fell short."""

    name: str
    value: float
    ours_reached: bool
    theirs_reached: bool

    def __str__(self) -> str:
        if not self.ours_reached:
            return f"< {self.value:.3g}" if self.theirs_reached else "unknown"
        return f"{'' if self.theirs_reached else '> '}{self.value:.3g}"


class Heat(NamedTuple):
    """One case, with every solver's time."""

    name: str
    ours: Timing
    peers: dict[str, Timing]

    def fastest(self, library: str = "") -> tuple[str, Timing]:
        entries = [entry for entry in self.peers.items() if entry[0].startswith(library)]
        return min(entries, key=lambda entry: entry[1].seconds)

    @property
    def ratio(self) -> Ratio:
        peer = self.fastest()[1]
        return Ratio(self.name, peer.seconds / self.ours.seconds, self.ours.reached, peer.reached)


def milliseconds(timing: Timing) -> str:
    ms = 1e3 * timing.seconds
    return ("" if timing.reached else "> ") + (f"{ms:.3g}" if ms < 100 else f"{ms:,.0f}")


def summarize(label: str, ratios: list[Ratio]) -> None:
    if not ratios:
        return
    low, high = any(not r.theirs_reached for r in ratios), any(not r.ours_reached for r in ratios)
    mean = f"{'at least ' * low}{'at most ' * high}{geometric_mean(r.value for r in ratios):.3g}"
    ranked = sorted(ratios, key=lambda r: r.value)
    lost = [f"{r.name} ({r})" for r in ranked if r.value < 1 or not r.ours_reached]
    print(f"\n{label}: geometric mean {'unknown' if low and high else mean}.", end=" ")
    print(f"Worst: {ranked[0]}, on {ranked[0].name}.")
    print(f"Lost {len(lost)} of {len(ratios)}{': ' * bool(lost)}{'; '.join(lost)}.", flush=True)


def draw(races: dict[str, list[Heat]], path: Path) -> None:
    """A column for each race, headed by its peers: a case may be won in one and lost in another."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter
    from PIL import Image

    figure = Figure(figsize=(4.2 * len(races), 7), layout="constrained")
    columns = figure.subfigures(1, len(races), squeeze=False)[0]
    for column, (peers, heats) in zip(columns, races.items(), strict=True):
        column.suptitle(f"Against {peers}", fontsize=10, fontweight="bold")
        panels = column.subplots(2)
        ranked = sorted(heats, key=lambda heat: heat.ratio.value)
        chosen = {"Median": ranked[len(ranked) // 2], "Worst": ranked[0]}
        for panel, (rank, heat) in zip(panels, chosen.items(), strict=True):
            libraries = dict.fromkeys(name.partition(",")[0] for name in heat.peers)
            lines = [("adprox_xp", heat.ours), *map(heat.fastest, libraries)]
            for i, (name, timing) in enumerate(lines):
                points = [
                    (1e3 * t, max(e, ACCURACY / 10)) for t, e in timing.points if e < math.inf
                ]
                style = ".-" if len(points) < 20 else "-"
                x, y = [t for t, _ in points], [e for _, e in points]
                panel.loglog(x, y, style, color=f"C{i - 1}" if i else "k", lw=1.2, label=name)
            panel.axhline(ACCURACY, color="gray", lw=0.6, ls=":")
            panel.set(xlabel="ms", ylabel="relative error in F", ylim=(ACCURACY / 20, 10))
            left, right = panel.get_xlim()
            panel.set_xlim(10 ** math.floor(math.log10(left)), 10 ** math.ceil(math.log10(right)))
            panel.xaxis.set_minor_formatter(NullFormatter())
            panel.set_title(f"{rank}: {heat.name} (ratio {heat.ratio})", fontsize=9)
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25), "ncols": 2}
            panel.legend(fontsize=8, frameon=False, columnspacing=1, **below)
    figure.savefig(path, dpi=80)
    with Image.open(path) as image:
        image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
