"""The corner plot: each pair of parameters, coloured by mode, under the mixture's ellipses."""

import itertools
from typing import Any

import numpy as np

from ..fields import AbstractResult
from ..modes import Mode, find_modes
from .ellipses import Ellipses
from .panels import Column, grid

_MOST_POINTS = 4000
_BINS = 50
# This share of the draws at each end lies outside a panel, so that a heavy tail does not fill it.
_OUTSIDE = 0.001
# The modes take these in turn, heaviest first.
_COLOURS = tuple(f"C{i}" for i in range(10))


def corner(result: AbstractResult, chosen: list[Column], ax: Any) -> Any:
    n, ellipses = len(chosen), Ellipses(result)
    modes = find_modes(result)
    if n == 2 and ax is not None and np.size(ax) == 1:
        figure, axes = grid(ax, (1, 1), (0, 0))
        _pair(axes[0, 0], chosen[0], chosen[1], modes, ellipses)
        axes[0, 0].set(xlabel=chosen[0].label, ylabel=chosen[1].label)
        return figure
    side = min(1.5 + 1.5 * n, 12)
    figure, axes = grid(ax, (n, n), (side, side))
    for row, place in itertools.product(range(n), repeat=2):
        axis, x, y = axes[row, place], chosen[place], chosen[row]
        if place > row:
            axis.set_axis_off()
            continue
        if place == row:
            _histogram(axis, x, modes)
        else:
            _pair(axis, x, y, modes, ellipses)
        axis.locator_params(nbins=4)
        axis.tick_params(labelbottom=row == n - 1, labelleft=place == 0)
        axis.set_xlabel(x.label if row == n - 1 else "")
        axis.set_ylabel(y.label if place == 0 < row else "")
    if len(modes) > 1:
        _legend(axes[0, -1], modes)
    return figure


def _limits(column: Column) -> tuple[float, float]:
    finite = column.draws[np.isfinite(column.draws)]
    low, high = np.quantile(finite, [_OUTSIDE, 1 - _OUTSIDE]) if finite.size else (0, 0)
    margin = 0.08 * (high - low) or max(abs(low), 1) / 2
    return float(low - margin), float(high + margin)


def _coloured(modes: list[Mode]) -> list[tuple[Mode, str]]:
    return list(zip(modes, itertools.cycle(_COLOURS)))


def _legend(axis: Any, modes: list[Mode]) -> None:
    for number, (mode, colour) in enumerate(_coloured(modes)[: len(_COLOURS)]):
        axis.scatter([], [], color=colour, label=f"mode {number}: {mode.weight:.1%}")
    title = f"{len(_COLOURS)} of {len(modes)} modes" if len(modes) > len(_COLOURS) else None
    axis.legend(title=title, frameon=False, fontsize="small", loc="upper right")


def _histogram(axis: Any, column: Column, modes: list[Mode]) -> None:
    limits, below = _limits(column), np.zeros(_BINS)
    for mode, colour in _coloured(modes):
        counts, edges = np.histogram(column.draws[mode.mask], _BINS, limits)
        axis.stairs(below + counts, edges, baseline=below, fill=True, color=colour, alpha=0.7)
        below = below + counts
    axis.set(xlim=limits, yticks=[])
    axis.spines[["left", "top", "right"]].set_visible(False)


def _pair(axis: Any, x: Column, y: Column, modes: list[Mode], ellipses: Ellipses) -> None:
    step = -(-x.draws.size // _MOST_POINTS)
    for mode, colour in _coloured(modes):
        points = (column.draws[mode.mask][::step] for column in (x, y))
        axis.scatter(*points, s=3, color=colour, alpha=0.25, linewidths=0, rasterized=True)
    for curve, prominence in ellipses.outlines(x.index, y.index):
        axis.plot(*curve.T, color="black", linewidth=0.5, alpha=0.1 + 0.4 * prominence)
    axis.set(xlim=_limits(x), ylim=_limits(y))
