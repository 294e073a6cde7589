"""The paper's main figures, from the first replicate of each setup that has run."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from . import experiments
from .experiments import Row
from .runs import Store, problem

Picture = dict[str, np.ndarray]

# The paper's ellipses hold three quarters of a component's mass.
ELLIPSE_RADIUS = float(np.sqrt(stats.chi2.ppf(0.75, 2)))
PANEL_INCHES = (3.1, 2.5)


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns)


def _pictured(rows: Iterable[Row], store: Store) -> Iterator[tuple[str, Picture]]:
    for row in rows:
        if (picture := store.picture(row.setup)) is not None:
            yield row.label.replace("W̄", r"$\bar{W}$"), picture


def _legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=7, frameon=False, **options)


def _ellipses(ax: Any, picture: Picture) -> None:
    angles = np.linspace(0, 2 * np.pi, 40)
    circle = ELLIPSE_RADIUS * np.stack([np.cos(angles), np.sin(angles)])
    weights = picture["weights"]
    for slot in np.argsort(weights):
        outline = (
            picture["means"][slot, :2, None] + picture["cholesky_factors"][slot, :2, :2] @ circle
        )
        ax.plot(*outline, lw=0.7, color=mpl.colormaps["viridis"](weights[slot] / weights.max()))


def trimodal(store: Store) -> Figure:
    figure, (density, count, rate) = _panels(1, 3)
    x = np.linspace(-15, 15, 600)[:, None]
    target = stats.norm.pdf(x, [-10, 0, 10], [1, 0.1**0.5, 1]) @ [0.25, 0.5, 0.25]
    density.semilogy(x, target, "k", label="target")
    for _, picture in _pictured(experiments.TRIMODAL.rows[:1], store):
        parts = stats.norm.pdf(x, picture["means"][:, 0], picture["cholesky_factors"][:, 0, 0])
        density.semilogy(x, parts @ picture["weights"], label="AIMM's mixture")
        count.plot(picture["num_evaluations"], picture["num_components"], ".-")
        rate.plot(picture["num_evaluations"], picture["acceptance_rate"], ".-")
    density.set(xlabel="x", ylabel="density", ylim=(1e-5, 30))
    count.set(xlabel="evaluations", ylabel="components")
    rate.set(xlabel="evaluations", ylabel="acceptance rate")
    _legend(density, ncols=2, loc="upper center")
    return figure


def start(store: Store) -> Figure:
    figure, axes = _panels(1, 3)
    for ax, row in zip(axes, experiments.START.rows, strict=True):
        for _, picture in _pictured([row], store):
            _ellipses(ax, picture)
        ax.set(title=row.label, xlabel="x1", ylabel="x2", xlim=(-50, 50), ylim=(-150, 30))
    return figure


def banana(store: Store) -> Figure:
    figure, (growth, *marginals) = _panels(1, 3)
    for label, picture in _pictured(experiments.THRESHOLD.rows[1:7], store):
        course = picture["num_evaluations"], np.maximum(picture["num_components"], 1)
        growth.loglog(*course, label=label.removeprefix("AIMM, "))
    growth.set(xlabel="evaluations", ylabel="components", title="AIMM's threshold")
    _legend(growth, loc="upper left", labelspacing=0.1, handlelength=1)
    edges = np.linspace(-40, 40, 33)
    middles = (edges[1:] + edges[:-1]) / 2
    for ax, table in zip(marginals, (experiments.BANANA2, experiments.BANANA10), strict=True):
        ax.fill_between(middles, stats.norm.pdf(middles, 0, 10), color="0.85", label="target")
        for label, picture in _pictured([table.rows[1], *table.rows[-5:]], store):
            x1 = picture["draws"][:, 0]
            heights = np.histogram(x1, edges)[0] / len(x1) / np.diff(edges)
            ax.plot(middles, heights, lw=1, label=label.split(",")[0])
        ax.set(xlabel="x1", ylabel="density", title=table.name, ylim=(0, 0.08))
    _legend(marginals[0])
    return figure


def samples(store: Store) -> Figure:
    tables = (experiments.RIDGE, experiments.BIMODAL4, experiments.BIMODAL10)
    figure, grid = _panels(len(tables), 4)
    for axes, table in zip(grid, tables, strict=True):
        ridge = table is experiments.RIDGE
        i, j = (1, 3) if ridge else (0, 1)
        limits = {"xlim": (0.15, 0.9), "ylim": (0.05, 0.25)}
        limits = limits if ridge else {"xlim": (-4, 13), "ylim": (-4, 13)}
        rows = (table.rows[-6], table.rows[-4], table.rows[-3], table.rows[-1])
        for ax, row in zip(axes, rows, strict=True):
            ax.set(xlabel=f"x{i + 1}", ylabel=f"x{j + 1}", **limits)
            for label, picture in _pictured([row], store):
                ax.plot(*picture["draws"][:, [i, j]].T, ".", ms=1.5, alpha=0.4)
                ax.set_title(f"{table.name}: {label}", fontsize=10)
    return figure


def _true_tail() -> float:
    """P(x1 < −2) for two modes in 4 dimensions. The paper's 0.0112 is near the unboxed value."""
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    x = np.random.default_rng(0).multivariate_normal(np.zeros(4), (-0.95) ** lags, 1_000_000)
    mass = np.exp(problem("bimodal4").log_evidence) * 15**4
    return float(np.mean((x[:, 0] < -2) & np.all(x > -3, axis=1)) / 2 / mass)


def imis(store: Store) -> Figure:
    figure, (estimates, mixture) = _panels(1, 2)
    for sampler in ("f-AIMM", "IMIS"):
        setups = [row.setup for row in experiments.IMIS.rows if row.setup.sampler == sampler]
        runs = [(setup.steps, record["P"]) for setup in setups for record in store.records(setup)]
        if runs:
            estimates.semilogx(*np.array(runs).T, "x" if sampler == "IMIS" else ".", label=sampler)
    estimates.axhline(_true_tail(), color="k", lw=0.7, label="exact draws")
    estimates.set(xlabel="steps", ylabel="P(x1 < −2)", xlim=(1e4, 4e5))
    _legend(estimates)
    for _, picture in _pictured(experiments.BIMODAL4.rows[:1], store):
        _ellipses(mixture, picture)
    mixture.set(xlabel="x1", ylabel="x2", title="f-AIMM's mixture", xlim=(-5, 14), ylim=(-5, 14))
    return figure


FIGURES: tuple[Callable[[Store], Figure], ...] = (trimodal, start, banana, samples, imis)


def draw_all(store: Store, folder: Path) -> None:
    for draw in FIGURES:
        draw(store).savefig(folder / f"paper_{draw.__name__}.png", dpi=80)
