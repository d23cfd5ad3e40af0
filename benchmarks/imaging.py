"""Isotropic total variation: ½‖Ax − b‖² + strength·TV(x), to (F − F*)/F* ≤ 1e-4.

    python -m benchmarks.imaging [--quick] [--size N] [--data DIR] [--out DIR]

Every solver starts at b and works in float64. F* is the least value of a long run. The time spent
on measuring F is not counted. A peer that is given up on is shown with ">".
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import itertools
import math
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from adprox_xp import ConvergenceWarning, losses, minimize, prox
from adprox_xp.operators import Convolution, Gradient, Identity, Mask, Operator

from .common import best_time, header, machine, peak_bytes, row

GAP = 1e-4
LONGEST = 4000  # iterations of the run that finds F*
PATIENCE = 6  # a peer gets this many times our seconds


class Task:
    def __init__(self, name: str, A: Operator, b: np.ndarray, strength: float) -> None:
        self.name, self.A, self.b, self.strength = name, A, b, strength
        self.K, self.map = Gradient(b.shape), A._bind(b)

    def objective(self, x: np.ndarray) -> float:
        x = x.reshape(self.b.shape)
        misfit = self.map.apply(x) - self.b
        return 0.5 * np.vdot(misfit, misfit) + self.strength * lengths(self.K(x)).sum()

    def run(self, iterations: int, callback: Any = None) -> Any:
        f, h = losses.LeastSquares(self.A, self.b), prox.L21(self.strength, axis=0)
        return minimize(f, self.b, h=h, K=self.K, tol=0, max_iter=iterations, callback=callback)


def lengths(field: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", field, field))


def picture(size: int) -> np.ndarray:
    """A house by a lake: flat regions, shading, sharp edges and thin lines, between 0 and 1."""
    v, u = (np.mgrid[:size, :size] + 0.5) / size
    image = 0.55 + 0.45 * v
    image[np.hypot(u - 0.78, v - 0.2) < 0.1] = 1.0
    hills = v > 0.52 + 0.07 * np.sin(7 * u + 1) + 0.02 * np.sin(19 * u)
    image[hills] = (0.25 + 0.2 * u)[hills]
    lake = np.hypot((u - 0.74) / 0.22, (v - 0.84) / 0.1) < 1
    image[lake] = (0.7 + 0.12 * np.sin(150 * v))[lake]
    image[(abs(u - 0.28) < 0.16) & (abs(v - 0.62) < 0.14)] = 0.9
    image[(v < 0.48) & (v > 0.28 + abs(u - 0.28))] = 0.1
    image[(abs(abs(u - 0.28) - 0.095) < 0.03) & (abs(v - 0.58) < 0.04)] = 0.2
    image[(abs(u - 0.28) < 0.03) & (abs(v - 0.69) < 0.07)] = 0.0
    image[(u < 0.46) & (u % 0.06 > 0.04) & (abs(v - 0.88) < 0.05)] = 0.8
    return image


def image_tasks(size: int) -> list[Task]:
    rng, clean = np.random.default_rng(0), picture(size)
    noise = rng.standard_normal((3, size, size))
    bell = np.exp(-0.5 * (np.arange(-6, 7) / 2) ** 2)
    blur = Convolution(np.outer(bell, bell) / bell.sum() ** 2, clean.shape)
    mask = Mask(rng.random(clean.shape) < 0.5)
    return [
        Task("denoising", Identity(), clean + 0.1 * noise[0], 0.1),
        Task("deblurring", blur, blur(clean) + 0.02 * noise[1], 0.003),
        Task("inpainting", mask, mask(clean + 0.02 * noise[2]), 0.02),
    ]


def seismic_task(path: Path) -> Task:
    gather = np.load(path).astype(float)
    gather /= abs(gather).max()
    noise = np.random.default_rng(0).standard_normal(gather.shape)
    return Task("mobil, denoising", Identity(), gather + 0.05 * noise, 0.03)


def long_run(task: Task) -> tuple[int, float, float]:
    """Our iterations to the gap, the value that marks it, and our step there."""
    trace, least = [], {}

    def settled(state: Any) -> bool:
        if (k := state.k) > 1000 and k % 10:
            return False
        trace.append((k, task.objective(state.x), state.step))
        least[k] = min(value for _, value, _ in trace)
        # If the error falls as 1/k or faster, the last half of the run gained more than is left.
        return k >= 100 and bool(least.get(k // 2, math.inf) < least[k] * (1 + GAP / 10))

    task.run(LONGEST, settled)
    goal = min(least.values()) * (1 + GAP)
    return next((k, goal, step) for k, value, step in trace if value <= goal)


def condat_vu(task: Task, tau: float) -> Iterator[np.ndarray]:
    """With the longest dual step that the theory allows; ∇f is 1-Lipschitz in every task."""
    sigma = 0.99 * (1 / tau - 0.5) / task.K.norm_bound() ** 2
    A, K = task.map, task.K._bind(task.b)
    x, y = task.b, np.zeros(K.out_shape)
    while True:
        move = tau * (A.adjoint(A.apply(x) - task.b) + K.adjoint(y))
        x = x - move
        y += K.apply(sigma * (x - move))
        y /= np.maximum(lengths(y) / task.strength, 1)
        yield x


def best_of_grid(task: Task, goal: float, limit: int, near: float) -> tuple[float, float]:
    """The fewest iterations over τ = 1.9, 1.5, 1, 1/2, 1/4, …, and that τ.

    The search spreads out from `near`. A run ends once it has taken as many iterations as the
    best, and a direction ends after two such runs in a row.
    """
    grid = [1.9, 1.5, *(0.5**i for i in range(14))]
    start = min(range(len(grid)), key=lambda i: abs(math.log(grid[i] / near)))
    best = (math.inf, math.nan)
    for direction in (grid[start:], grid[:start][::-1]):
        misses = 0
        for tau in direction:
            run = enumerate(itertools.islice(condat_vu(task, tau), min(limit, best[0] - 1)), 1)
            checked = ((k, x) for k, x in run if k < 200 or k % 5 == 0)
            k = next((k for k, x in checked if task.objective(x) <= goal), None)
            best, misses = (best, misses + 1) if k is None else ((k, tau), 0)
            if misses == 2:
                break
    return best


class Finished(Exception):
    pass


def time_pyproximal(task: Task, goal: float, budget: float) -> tuple[float, bool]:
    """`PrimalDual` with τ = μ = 1/√8, as in its denoising tutorial, and the exact prox of f."""
    os.environ.setdefault("CUPY_PYLOPS", "0")
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    shape, b, tau = task.b.shape, task.b.ravel(), 8**-0.5
    f = pyproximal.L2(b=b)
    # Its own L2 would solve these two systems by an inner iteration, which is far slower.
    if isinstance(task.A, Mask):
        shift, gain = tau * b, 1 / (1 + tau * task.A.d.ravel())
        f.prox = lambda x, _: (x + shift) * gain
    elif isinstance(task.A, Convolution):
        shift = tau * task.A.adjoint(task.b)
        gain = 1 / (1 + tau * abs(np.fft.rfft2(task.A.kernel, shape)) ** 2)
        f.prox = lambda x, _: np.fft.irfft2(
            np.fft.rfft2(x.reshape(shape) + shift) * gain, shape
        ).ravel()
    K, h = pylops.Gradient(shape, kind="forward"), pyproximal.L21(ndim=2, sigma=task.strength)
    spent, reached, resumed = 0.0, False, time.perf_counter()

    def watch(x: np.ndarray) -> None:
        nonlocal spent, reached, resumed
        spent += time.perf_counter() - resumed
        if (reached := task.objective(x) <= goal) or spent > budget:
            raise Finished
        resumed = time.perf_counter()

    with contextlib.suppress(Finished):
        PrimalDual(f, h, K, b.copy(), tau, tau, niter=100_000, callback=watch)
    return spent, reached


def time_skimage(task: Task, goal: float, budget: float) -> tuple[float, bool]:
    """It has no callback, so runs of doubling length are interpolated on logarithmic axes."""
    from skimage.restoration import denoise_tv_chambolle

    optimum, iterations, earlier = goal / (1 + GAP), 2, math.inf
    while True:
        started = time.perf_counter()
        x = denoise_tv_chambolle(task.b, task.strength, eps=0, max_num_iter=iterations)
        spent, gap = time.perf_counter() - started, task.objective(x) / optimum - 1
        if gap <= GAP:
            return spent / 2 ** (math.log(GAP / gap) / math.log(earlier / gap)), True
        if spent > budget / 2:
            return spent, False
        iterations, earlier = 2 * iterations, gap


def compare(task: Task) -> None:
    iterations, goal, step = long_run(task)
    seconds = best_time(lambda: task.run(iterations), repeats=3)
    cells = [f"{task.name}, {' x '.join(map(str, task.b.shape))}", iterations, seconds]
    for module, timer in (("pyproximal", time_pyproximal), ("skimage", time_skimage)):
        applies = module == "pyproximal" or isinstance(task.A, Identity)
        if applies and importlib.util.find_spec(module):
            spent, reached = timer(task, goal, PATIENCE * seconds)
            cells.append(f"{'' if reached else '> '}{spent / seconds:.2f}")
        else:
            cells.append("–")
    tuned, tau = best_of_grid(task, goal, 3 * iterations, step)
    if math.isinf(tuned):
        cells += [f"> {3 * iterations}", "< 0.33"]
    else:
        cells += [f"{tuned} (τ = {tau:.2g})", f"{iterations / tuned:.2f}"]
    row([*cells, peak_bytes(lambda: task.run(min(iterations, 100))) / task.b.nbytes])


def draw(tasks: list[Task], path: Path) -> None:
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(6.6, 4.8), layout="constrained")
    captions = [("noisy", "denoised"), ("blurred", "deblurred"), ("half missing", "inpainted")]
    for task, column, titles in zip(tasks, figure.subplots(2, 3).T, captions, strict=True):
        images = task.b, task.run(300).x
        for axes, image, title in zip(column, images, titles, strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    Image.fromarray(np.asarray(Image.open(path).convert("L"))).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="16 x 16, to see that it runs")
    parser.add_argument("--size", type=int, default=512, help="the image's side, at least 13")
    parser.add_argument("--data", type=Path, help="a folder with pyproximal's mobil.npy")
    parser.add_argument("--out", type=Path, help="a folder for imaging.png, drawn at 128 x 128")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if options.out:
        draw(image_tasks(128), options.out / "imaging.png")
    tasks = image_tasks(16 if options.quick else options.size)
    if options.data:
        tasks.append(seismic_task(options.data / "mobil.npy"))
    print(machine())
    header(
        "task",
        "iterations",
        "seconds",
        "pyproximal's time / ours",
        "scikit-image's time / ours",
        "tuned Condat-Vũ's iterations",
        "ours / those",
        "peak memory, in images",
    )
    for task in tasks:
        compare(task)


if __name__ == "__main__":
    main()
