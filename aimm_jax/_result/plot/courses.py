"""Pictures against time: the chains' traces, and the course of warm-up."""

from typing import Any

import numpy as np

from ..._method import Course
from .panels import Column, grid

# Points of one chain's trace, which is about what a screen can show.
_MOST_POINTS = 1000


def traces(chosen: list[Column], ax: Any) -> Any:
    figure, axes = grid(ax, (len(chosen), 1), (7, 0.6 + 1.2 * len(chosen)))
    for axis, column in zip(axes.flat, chosen, strict=True):
        length = column.draws.shape[1]
        steps = np.arange(0, length, -(-length // _MOST_POINTS))
        axis.plot(steps, column.draws[:, steps].T, linewidth=0.5, alpha=0.6)
        axis.set_ylabel(column.label)
        axis.margins(x=0)
    axes[-1, 0].set_xlabel("draw")
    return figure


def warmup(course: Course, ax: Any) -> Any:
    evaluations = np.asarray(course.num_evaluations)
    done = ~np.isnan(evaluations)
    if not done.any():
        raise ValueError("This run had no warm-up to plot.")
    panels = {
        "temperature": course.temperature,
        "mean log density": course.mean_logdensity,
        "components": course.num_components,
        "acceptance": course.acceptance_rate,
    }
    figure, axes = grid(ax, (len(panels), 1), (6, 6))
    for axis, (label, values) in zip(axes.flat, panels.items(), strict=True):
        axis.plot(evaluations[done], np.asarray(values)[done], ".-")
        axis.set_ylabel(label)
    temperature, density, components, acceptance = axes.flat
    if np.any(np.asarray(course.temperature) > 0):
        temperature.set_yscale("log", nonpositive="mask")
    # Early rounds can lie many orders of magnitude below the last.
    logs = np.abs(np.asarray(course.mean_logdensity))
    logs = logs[np.isfinite(logs)]
    if logs.size and logs.max() > 100 * max(logs[-1], 1):
        density.set_yscale("symlog")
    components.set_ylim(bottom=0)
    components.locator_params(axis="y", integer=True)
    acceptance.set(ylim=(0, 1), xlabel="evaluations")
    return figure
