"""Thousands of small problems in one call, beside loops of specialists and jaxopt under `vmap`."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from sklearn import datasets, decomposition, linear_model
from sklearn.feature_extraction.image import extract_patches_2d

import adprox_xp as ax
from adprox_xp import losses, prox

from .common import geometric_mean, header, machine, row
from .stopwatch import Solve, Stopwatch

PATIENCE = 30  # times our time, after which a peer is given up


class Race(NamedTuple):
    """Every x has a row for each problem."""

    ours: Solve
    objectives: Callable[[np.ndarray], np.ndarray]
    best: np.ndarray
    peers: dict[str, Solve]


def under_vmap(
    f: Any, prox_name: str, parameter: Any, x0: Any, data: tuple[Any, ...], bound: Any
) -> dict[str, Solve]:
    """jaxopt's accelerated method, with its line search and with the step 1/`bound(*data)`."""
    try:
        import jax
        import jaxopt
    except ImportError:
        return {}
    jax.config.update("jax_enable_x64", True)
    operator = getattr(jaxopt.prox, prox_name, None)
    operator = operator or jaxopt.prox.make_prox_from_projection(
        getattr(jaxopt.projection, prox_name)
    )
    data = tuple(map(jax.numpy.asarray, data))

    def solver(knows_step: bool) -> Solve:
        def one(tol: Any, *own: Any) -> Any:
            step = 1 / bound(*own) if knows_step else None
            stepsize = (lambda _: step) if knows_step else 0.0
            options = {"tol": tol, "maxiter": 100_000, "implicit_diff": False, "unroll": False}
            method = jaxopt.ProximalGradient(f, operator, stepsize=stepsize, **options)
            return method.run(x0, parameter, *own).params

        every = jax.jit(jax.vmap(one, (None, *[0] * len(data))))
        every(1e9, *data)  # compiling is not timed
        return lambda tol: np.asarray(every(tol, *data))

    return {"jaxopt": solver(False), "jaxopt, 1/L": solver(True)}


def least_squares(A: np.ndarray, B: np.ndarray, strength: float) -> Race:
    """Nonnegative if there is no strength."""
    (rows, size), positive = A.shape, strength == 0
    gram, g = A.T @ A, prox.NonNegative() if positive else prox.L1(strength)
    bound = np.linalg.norm(gram, 2)

    def ours(tol: float) -> np.ndarray:
        x0 = np.zeros((size, B.shape[1]))
        return ax.minimize(losses.LeastSquares(A, B), x0, g, batch_axis=1).x.T

    def objectives(x: np.ndarray) -> np.ndarray:
        return 0.5 * ((x @ A.T - B.T) ** 2).sum(axis=1) + strength * abs(x).sum(axis=1)

    def lasso(tol: float) -> np.ndarray:
        options = {"precompute": True, "fit_intercept": False, "max_iter": 100_000}
        return linear_model.Lasso(strength / rows, tol=tol, **options).fit(A, B).coef_

    def encoded(tol: float) -> np.ndarray:
        return decomposition.sparse_encode(B.T, A.T, algorithm="lasso_lars", alpha=strength)

    if positive:
        peers = {"SciPy's nnls": lambda tol: np.array([nnls(A, b)[0] for b in B.T])}
        best = objectives(peers["SciPy's nnls"](0.0))
    else:
        peers, best = {"Lasso": lasso, "sparse_encode": encoded}, objectives(lasso(1e-11))
    name, parameter = ("projection_non_negative", None) if positive else ("prox_lasso", strength)
    peers |= under_vmap(
        lambda x, c: x @ (0.5 * (gram @ x) - c),
        name,
        parameter,
        np.zeros(size),
        (B.T @ A,),
        lambda c: bound,
    )
    return Race(ours, objectives, best, peers)


def spectra(bands: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Smooth and alike, as reflectances are: a slope, less a few absorption bands."""
    t = np.linspace(0, 1, bands)[:, None, None]
    centres, widths, depths = rng.uniform([0, 0.02, 0], [1, 0.15, 0.3], (count, 4, 3)).transpose(
        2, 0, 1
    )
    dips = (depths * np.exp(-(((t - centres) / widths) ** 2))).sum(axis=2)
    return (rng.uniform(0.3, 0.6, count) + rng.uniform(-0.2, 0.3, count) * t[..., 0]) * np.exp(
        -dips
    )


def unmixing(count: int, rng: np.random.Generator) -> Race:
    A = spectra(100, 10, rng)
    B = A @ rng.dirichlet(np.full(10, 0.3), count).T + 0.005 * rng.standard_normal((100, count))
    return least_squares(A, B, 0.0)


def sparse_codes(count: int, rng: np.random.Generator) -> Race:
    """Patches of scikit-learn's photograph, in a dictionary of 128 other patches."""
    image = datasets.load_sample_image("china.jpg").mean(axis=2) / 255
    image = image + rng.uniform(-0.5, 0.5, image.shape) / 255  # so that no patch is flat
    patches = extract_patches_2d(image, (8, 8), max_patches=count + 128, random_state=0)
    patches = patches.reshape(-1, 64) - patches.mean(axis=(1, 2))[:, None]
    patches /= np.linalg.norm(patches, axis=1, keepdims=True)
    return least_squares(patches[:128].T.copy(), patches[128:].T.copy(), 0.1)


def logistic_fits(count: int, rng: np.random.Generator) -> Race:
    """200 rows and 20 correlated features each, with an L1 penalty."""
    A = rng.standard_normal((count, 200, 20)) + 0.7 * rng.standard_normal((count, 200, 1))
    truth = rng.standard_normal((count, 20, 1)) * (rng.random((count, 20, 1)) < 0.4)
    y, strength = np.sign((A @ truth)[..., 0] + rng.logistic(size=(count, 200))), 2.0

    def ours(tol: float) -> np.ndarray:
        x0 = np.zeros((count, 20))
        return ax.minimize(losses.Logistic(A, y), x0, prox.L1(strength), batch_axis=0).x

    def objectives(x: np.ndarray) -> np.ndarray:
        margins = y * (A @ x[..., None])[..., 0]
        return np.logaddexp(0, -margins).sum(axis=1) + strength * abs(x).sum(axis=1)

    def loop(tol: float) -> np.ndarray:
        options = {"solver": "liblinear", "fit_intercept": False, "random_state": 0}
        model = linear_model.LogisticRegression(C=1 / strength, l1_ratio=1, tol=tol, **options)
        return np.array([model.fit(*data).coef_[0] for data in zip(A, y, strict=True)])

    def f(x: Any, A: Any, y: Any) -> Any:
        return x.__array_namespace__().logaddexp(0, -y * (A @ x)).sum()

    def bound(A: Any, y: Any) -> Any:
        return A.__array_namespace__().linalg.eigvalsh(A.T @ A)[-1] / 4

    peers = {"liblinear": loop} | under_vmap(f, "prox_lasso", strength, np.zeros(20), (A, y), bound)
    return Race(ours, objectives, objectives(loop(1e-8)), peers)


def portfolios(count: int, rng: np.random.Generator) -> Race:
    """50 assets each, with a covariance of five factors, on the simplex."""
    factors = rng.standard_normal((count, 50, 5)) * [0.1, 0.05, 0.05, 0.03, 0.03] + [
        0.15,
        0,
        0,
        0,
        0,
    ]
    Q = factors @ factors.mT + rng.uniform(0.05, 0.3, (count, 50, 1)) ** 2 * np.eye(50)
    c, x0 = -0.1 * rng.normal(0.05, 0.03, (count, 50)), np.full((count, 50), 1 / 50)

    def ours(tol: float) -> np.ndarray:
        return ax.minimize(losses.Quadratic(Q, c), x0, prox.Simplex(axis=1), batch_axis=0).x

    def objectives(x: np.ndarray) -> np.ndarray:
        return (x * (0.5 * (Q @ x[..., None])[..., 0] + c)).sum(axis=1)

    def bound(Q: Any, c: Any) -> Any:
        return Q.__array_namespace__().linalg.eigvalsh(Q)[-1]

    # Frank and Wolfe's lower bound, which holds whatever x is.
    x = ours(0.0)
    slopes = (Q @ x[..., None])[..., 0] + c
    best = objectives(x) - ((slopes * x).sum(axis=1) - slopes.min(axis=1))
    peers = under_vmap(
        lambda x, Q, c: x @ (0.5 * (Q @ x) + c), "projection_simplex", 1.0, x0[0], (Q, c), bound
    )
    return Race(ours, objectives, best, peers)


RACES = {
    "unmixing": (unmixing, 20_000),
    "sparse codes": (sparse_codes, 3_000),
    "logistic fits": (logistic_fits, 1_000),
    "portfolios": (portfolios, 1_000),
}


def timed(name: str, race: Race) -> float:
    """Prints a row, and gives the fastest peer's time over ours."""

    def error(x: np.ndarray) -> float:
        return float(np.max((race.objectives(x) - race.best) / abs(race.best)))

    race.ours(0.0)  # loads the kernel
    ours = Stopwatch().by_tolerance(race.ours, error, 60, tol=1e-15)
    if not ours.reached:
        raise SystemExit(
            f"{name}: the default tolerance left an error of {ours.points[-1][1]:.1e}."
        )
    times = {
        peer: Stopwatch().by_tolerance(solve, error, PATIENCE * ours.seconds, tol=1e-2)
        for peer, solve in race.peers.items()
    }
    ratio = min((time.seconds for time in times.values()), default=math.nan) / ours.seconds
    shown = (f"{peer} {'' if t.reached else '>'}{1e3 * t.seconds:.0f}" for peer, t in times.items())
    row([name, 1e3 * ours.seconds, "; ".join(shown), ratio])
    return ratio


def draw(path: Path) -> None:
    """A generated scene of three materials, in 100 noisy bands, and their shares as unmixed."""
    from matplotlib.figure import Figure
    from scipy.ndimage import gaussian_filter

    rng, side = np.random.default_rng(1), 128
    fields = gaussian_filter(rng.standard_normal((3, side, side)), (0, 7, 7))
    shares = np.exp(4 * fields / fields.std())
    shares, A = shares / shares.sum(axis=0), spectra(100, 3, rng)
    pixels = A @ shares.reshape(3, -1) + 0.03 * rng.standard_normal((100, side * side))
    f, x0 = losses.LeastSquares(A, pixels), np.zeros((3, side * side))
    found = ax.minimize(f, x0, prox.Simplex(axis=0), batch_axis=1).x.reshape(shares.shape)

    figure = Figure(figsize=(8.4, 2.4), layout="constrained")
    panels, band = figure.subplots(1, 4), pixels[50].reshape(side, side)
    panels[0].plot(pixels[:, 0], ".", color="0.6", markersize=3)
    for spectrum, colour in zip(A.T, ("red", "green", "blue"), strict=True):
        panels[0].plot(spectrum, color=colour)
    panels[0].set(xlabel="band", ylabel="reflectance")
    for panel, image in zip(
        panels[1:], (band, found.T.swapaxes(0, 1), shares.T.swapaxes(0, 1)), strict=True
    ):
        panel.imshow(image.clip(0, 1), cmap="gray")
        panel.set_axis_off()
    titles = ("3 materials, 1 pixel", "one band", "unmixed shares", "true shares")
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=10)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RACES, nargs="+", default=list(RACES))
    parser.add_argument("--quick", action="store_true", help="20 problems, to see that it runs")
    parser.add_argument("--out", type=Path, help="a folder for the picture of an unmixed image")
    options = parser.parse_args()
    if options.out:
        draw(options.out / "unmixing.png")
    print(machine())
    header("Work", "Ours, ms", "Peers, ms", "Ratio")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ratios = [
            timed(name, make(20 if options.quick else count, np.random.default_rng(0)))
            for name, (make, count) in RACES.items()
            if name in options.only
        ]
    print(f"\nGeometric mean: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
