"""The paper's experiments: AdProxGD against nine Armijo searches, and the counterexample.

python -m benchmarks.experiments [--quick] [--out DIR]
"""

from __future__ import annotations

import argparse
import itertools
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import adprox_xp as ax
from adprox_xp import problems, rules

from .common import header, machine, row

try:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from PIL import Image  # Matplotlib requires it
    from tqdm import tqdm
except ImportError as error:
    raise SystemExit(f"{error.name} is missing; run: pip install '.[plot,progress]'") from error

ACCURACY = 1e-6  # of (F − F*)/(F(x⁰) − F*)
BUDGET = 50_000  # AdProxGD's, in each problem's unit
PATIENCE = 4  # a search is stopped at this many times AdProxGD's cost
PAIRS = list(itertools.product((1.1, 1.2, 1.5), (0.5, 0.8, 0.9)))
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


class Meter:
    """An instance's oracles, counted."""

    def __init__(self, instance: problems.Instance) -> None:
        self.instance = instance
        self.nfev = self.njev = self.nprox = 0

    def value(self, x: Any) -> Any:
        self.nfev += 1
        return self.instance.f(x)

    def grad(self, x: Any) -> Any:
        self.njev += 1
        return self.instance.f.grad(x)

    def prox(self, v: Any, step: float) -> Any:
        self.nprox += 1
        return self.instance.g.prox(v, step)

    def __call__(self, x: Any) -> float:
        """g(x), which the solver asks only at x⁰. That is feasible, so no projection is spent."""
        return 0.0

    @property
    def cost(self) -> int:
        return self.instance.cost(self.nfev, self.njev, self.nprox)


@dataclass
class Trace:
    """One run, with an entry for x⁰ and each iterate."""

    costs: list[int]
    gaps: list[float]
    steps: list[float]

    @property
    def needed(self) -> float:
        return self.costs[-1] if self.gaps[-1] <= ACCURACY else math.inf


@dataclass
class Comparison:
    instance: problems.Instance
    ours: Trace
    searches: dict[tuple[float, float], Trace]

    @property
    def ranking(self) -> list[tuple[float, float]]:
        """The pairs, cheapest first."""
        return sorted(PAIRS, key=lambda pair: self.searches[pair].needed)


def cases(quick: bool) -> list[problems.Instance]:
    """The paper's ten instances, and completion under a rank constraint."""
    if not quick:
        return [*problems.paper_instances(), problems.matrix_completion(100, constraint="rank")]
    return [
        problems.information_matrix(3, 0.1, 1, 10),
        problems.matrix_completion(10, 2),
        problems.shortest_curve(4, 10),
        problems.nonnegative_factorization(6, 1),
        problems.max_entropy_dual(3, 12),
    ]


def minimum(instance: problems.Instance) -> float:
    """F*, from a run to a far tighter tolerance than the comparison's."""
    result = ax.minimize(instance.f, instance.x0, instance.g, method="adproxgd", max_iter=BUDGET)
    if not result.success:
        raise SystemExit(f"No reference value for {instance.name}: {result.message}")
    return result.fun


def run(instance: problems.Instance, method: Any, best: float, budget: float) -> Trace:
    """Iterate until the accuracy or the budget is reached. Watching F costs the method nothing."""
    meter, trace = Meter(instance), Trace([0], [1.0], [math.nan])
    first_gap = float(instance.f(instance.x0)) - best
    for state in ax.iterate(meter.value, instance.x0, meter, jac=meter.grad, method=method):
        trace.costs.append(meter.cost)
        trace.gaps.append((float(instance.f(state.x)) - best) / first_gap)
        trace.steps.append(state.step)
        if trace.gaps[-1] <= ACCURACY or meter.cost >= budget:
            break
    return trace


def compare(instance: problems.Instance, bar: Any) -> Comparison:
    bar.set_description(instance.name)
    best = minimum(instance)
    ours = run(instance, "adproxgd", best, BUDGET)
    bar.update()
    searches = {}
    for pair in PAIRS:
        searches[pair] = run(instance, rules.Armijo(*pair), best, PATIENCE * ours.costs[-1])
        bar.update()
    return Comparison(instance, ours, searches)


def print_table(comparisons: list[Comparison]) -> None:
    def shown(trace: Trace) -> str:
        return f"{'' if trace.needed < math.inf else '> '}{trace.costs[-1]:,}"

    header(
        "Instance", "Unit", "AdProxGD", "Best Armijo", "Its pair", "Best / AdProxGD",
        "Median Armijo", "Pairs that beat AdProxGD",
    )  # fmt: skip
    for c in comparisons:
        pair, middle = c.ranking[0], c.ranking[len(PAIRS) // 2]
        best = c.searches[pair]
        found = best.needed < math.inf
        ratio = f"{best.needed / c.ours.needed:.2f}" if found else ""
        wins = sum(trace.needed < c.ours.needed for trace in c.searches.values())
        cells = [c.instance.name, c.instance.unit, shown(c.ours), shown(best)]
        row([*cells, pair if found else "", ratio, shown(c.searches[middle]), wins])


def panels(comparisons: list[Comparison]) -> tuple[Figure, list[Any], Any]:
    """A figure, a titled panel for each instance, and a blank one for the legend."""
    rows = len(comparisons) // 3 + 1
    figure = Figure(figsize=(11, 2.5 * rows), layout="constrained")
    axes = list(figure.subplots(rows, 3).flat)
    for panel, c in zip(axes, comparisons, strict=False):
        panel.set_title(c.instance.name, fontsize=10)
    for panel in axes[len(comparisons) :]:
        panel.axis("off")
    return figure, axes[: len(comparisons)], axes[-1]


def draw_convergence(comparisons: list[Comparison]) -> Figure:
    figure, axes, blank = panels(comparisons)
    shades = {1.1: "Blues", 1.2: "Greens", 1.5: "Oranges"}
    depths = {0.5: 0.85, 0.8: 0.6, 0.9: 0.35}
    for panel, c in zip(axes, comparisons, strict=True):
        for (s, r), trace in c.searches.items():
            color = colormaps[shades[s]](depths[r])
            panel.semilogy(trace.costs, trace.gaps, color=color, lw=1, label=f"Armijo {s}, {r}")
        panel.semilogy(c.ours.costs, c.ours.gaps, "k", lw=1.4, label="AdProxGD")
        panel.set(xlabel=c.instance.unit, ylim=(ACCURACY, 3))
        panel.locator_params(axis="x", nbins=5, integer=True)
    figure.supylabel("(F − F*) / (F(x⁰) − F*)")
    blank.legend(*axes[0].get_legend_handles_labels(), loc="center", ncols=2, frameon=False)
    return figure


def draw_steps(comparisons: list[Comparison], shown: int = 150) -> Figure:
    figure, axes, blank = panels(comparisons)
    for panel, c in zip(axes, comparisons, strict=True):
        panel.semilogy(c.searches[c.ranking[0]].steps[:shown], lw=1, label="The best Armijo pair")
        panel.semilogy(c.ours.steps[:shown], "k", lw=1, label="AdProxGD")
        panel.set(xlabel="iteration")
        panel.locator_params(axis="x", nbins=5, integer=True)
    figure.supylabel("step size")
    blank.legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


@dataclass
class CurvatureAlone:
    """α_k = 1/(c·L_k), with no bound on the growth."""

    c: float
    theta0 = 1.0

    def next_step(self, step: float, theta: float, curvature: float) -> float:
        return rules.divide(1.0, self.c * curvature)


def distances(c: float, method: Any, steps: int) -> list[float]:
    """|xᵏ| on the counterexample, until it leaves [1e-12, 1e12]."""
    instance = problems.counterexample(6 * c + 3)
    sizes = [abs(float(instance.x0[0]))]
    states = ax.iterate(instance.f, instance.x0, method=method, step0=1)
    for state in itertools.islice(states, steps):
        sizes.append(abs(float(state.x[0])))
        if not 1e-12 < sizes[-1] < 1e12:
            break
    return sizes


def draw_counterexample() -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2))
    f, grid = problems.counterexample().f, np.linspace(-7, 7, 141)
    left.plot(grid, [float(f([x])) for x in grid], "k")
    left.set(xlabel="x", ylabel="f(x)")
    for c, color in ((1, "C0"), (2, "C1"), (4, "C2")):
        unbounded, bounded = distances(c, CurvatureAlone(c), 60), distances(c, "adproxgd", 60)
        right.semilogy(unbounded, ".--", color=color, label=f"x⁰ = {6 * c + 3}, step 1/({c}Lₖ)")
        right.semilogy(bounded, ".-", color=color, label=f"x⁰ = {6 * c + 3}, AdProxGD")
    right.set(xlabel="iteration", ylabel="|xᵏ|", ylim=(1e-12, 1e12))
    right.locator_params(axis="x", integer=True)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    """A PNG with a palette, which takes far less space."""
    figure.savefig(path, dpi=80)
    with Image.open(path) as image:
        image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="five tiny instances")
    parser.add_argument(
        "--out", type=Path, help="where to draw; by default docs/figures, or nowhere with --quick"
    )
    options = parser.parse_args()
    out = options.out or (None if options.quick else FIGURES)
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make the directory {out}: {error.strerror}")

    started, instances = time.perf_counter(), cases(options.quick)
    with tqdm(total=len(instances) * (1 + len(PAIRS)), unit="run", disable=None) as bar:
        comparisons = [compare(instance, bar) for instance in instances]
    print(f"Cost to (F - F*)/(F(x0) - F*) <= {ACCURACY:g}; {machine()}")
    print_table(comparisons)
    if out is not None:
        save(draw_convergence(comparisons), out / "convergence.png")
        save(draw_steps(comparisons), out / "steps.png")
        save(draw_counterexample(), out / "counterexample.png")
        print(f"\nThe figures are in {out}.")
    print(f"\nTook {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
