"""Pictures of a result. Matplotlib is imported when the first one is drawn."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from .._base.optional import require
from .._method import Course
from .._target.space import Box
from .columns import column_names, columns, sources
from .fields import AbstractResult, require_draws, require_one_run
from .modes import Mode, find_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray | None

Names = str | Sequence[str] | Mapping[str, str] | None

# Unless they are named, only this many columns are shown: more make the panels too small to read.
_MOST_COLUMNS = 8

# A panel shows at most so many draws, and a trace so many of a chain: about what a screen can.
_MOST_POINTS, _MOST_STEPS = 4000, 1000
_BINS = 50
# This share of the draws at each end lies outside a panel, so that a heavy tail does not fill it.
_OUTSIDE = 0.001
# The modes take these in turn, heaviest first.
_COLOURS = tuple(f"C{i}" for i in range(10))

# Each outline lies at this Mahalanobis distance from its component's mean.
_RADIUS = 2
_ANGLES = np.linspace(0, 2 * np.pi, 97)

_constrain = jax.jit(Box.constrain)


def plot(result: AbstractResult, kind: str, names: Names, ax: "Panels") -> "Figure":
    if kind not in ("corner", "trace", "warmup"):
        raise ValueError(f'`kind` must be "corner", "trace" or "warmup"; got {kind!r}.')
    require_one_run(result, "plot")
    if kind == "warmup":
        if names is not None:
            raise ValueError('`names` does not apply to `kind="warmup"`, which shows no parameter.')
        return _warmup(result.warmup, ax)
    require_draws(result, "plot")
    chosen, note = _choose(result, names)
    figure = _corner(result, chosen, ax) if kind == "corner" else _traces(chosen, ax)
    if note and ax is None:
        figure.suptitle(note)
    return figure


@dataclasses.dataclass(frozen=True)
class _Column:
    """One scalar of the draws. `index` is its place among all of them."""

    index: int
    label: str
    draws: Float[np.ndarray, "chain draw"]


def _choose(result: AbstractResult, names: Names) -> tuple[list[_Column], str]:
    """The columns that `names` asks for, and a note if some were left out unasked."""
    known, draws = column_names(result), columns(result.draws, 2)

    def find(name: str) -> list[int]:
        return [i for i, k in enumerate(known) if k == name or k.startswith(f"{name}[")]

    def own(i: int) -> tuple[int, str]:
        return i, known[i].replace("$", r"\$")

    names, note = [names] if isinstance(names, str) else names, ""
    if names is None:
        picks = [own(i) for i in range(min(len(known), _MOST_COLUMNS))]
        if len(picks) < len(known):
            note = f"The first {len(picks)} of {len(known)} parameters; `names` picks others"
    elif len(names) and all(map(find, names)):
        picks = [own(i) for name in names for i in find(name)]
        if isinstance(names, Mapping):
            picks = [(i, names[k] + known[i].removeprefix(k)) for k in names for i in find(k)]
    elif not isinstance(names, Mapping) and len(names) == len(known):
        picks = list(enumerate(names))
    else:
        shown = ", ".join(known[:20]) + ", ..." * (len(known) > 20)
        raise ValueError(
            f"`names` must pick from {shown}, or give a label to each of these {len(known)}; "
            f"got {names!r}."
        )
    return [_Column(i, label, draws[i].astype(float)) for i, label in picks], note


def _grid(
    ax: "Panels", shape: tuple[int, int], size: tuple[float, float]
) -> tuple["Figure", np.ndarray]:
    """The figure and an array of axes: the caller's, or new ones."""
    pyplot = require("matplotlib.pyplot", "plot", "`plot`")
    if ax is None:
        return pyplot.subplots(
            *shape, figsize=size, squeeze=False, sharex="col", layout="constrained"
        )
    axes = np.asarray(ax, dtype=object)
    if axes.size != shape[0] * shape[1] or not all(isinstance(a, pyplot.Axes) for a in axes.flat):
        raise ValueError(
            f"`ax` must hold {shape[0]} × {shape[1]} Matplotlib axes for this plot; got "
            f"{axes.size}. `names` picks fewer parameters."
        )
    return axes.flat[0].figure, axes.reshape(shape)


def _corner(result: AbstractResult, chosen: list[_Column], ax: "Panels") -> "Figure":
    """Each pair of parameters, coloured by mode, under the mixture's ellipses."""
    n, modes = len(chosen), find_modes(result)
    if n == 2 and ax is not None and np.asarray(ax, dtype=object).size == 1:
        figure, axes = _grid(ax, (1, 1), (0, 0))
        _pair(axes[0, 0], chosen[0], chosen[1], modes, result)
        axes[0, 0].set(xlabel=chosen[0].label, ylabel=chosen[1].label)
        return figure
    side = min(1.5 + 1.5 * n, 12)
    figure, axes = _grid(ax, (n, n), (side, side))
    for row, place in itertools.product(range(n), repeat=2):
        axis, x, y = axes[row, place], chosen[place], chosen[row]
        if place > row:
            axis.set_axis_off()
            continue
        if place == row:
            _histogram(axis, x, modes)
        else:
            _pair(axis, x, y, modes, result)
        axis.locator_params(nbins=4)
        axis.tick_params(labelbottom=row == n - 1, labelleft=place == 0)
        axis.set_xlabel(x.label if row == n - 1 else "")
        axis.set_ylabel(y.label if place == 0 < row else "")
    if len(modes) > 1:
        _legend(axes[0, -1], modes)
    return figure


def _limits(column: _Column) -> tuple[float, float]:
    finite = column.draws[np.isfinite(column.draws)]
    low, high = np.quantile(finite, [_OUTSIDE, 1 - _OUTSIDE]) if finite.size else (0, 0)
    margin = 0.08 * (high - low) or max(abs(low), 1) / 2
    return float(low - margin), float(high + margin)


def _coloured(modes: list[Mode]) -> list[tuple[Mode, str]]:
    return list(zip(modes, itertools.cycle(_COLOURS)))


def _legend(axis: "Axes", modes: list[Mode]) -> None:
    for number, (mode, colour) in enumerate(_coloured(modes)[: len(_COLOURS)]):
        axis.scatter([], [], color=colour, label=f"mode {number}: {mode.weight:.1%}")
    title = f"{len(_COLOURS)} of {len(modes)} modes" if len(modes) > len(_COLOURS) else None
    axis.legend(title=title, frameon=False, fontsize="small", loc="upper right")


def _histogram(axis: "Axes", column: _Column, modes: list[Mode]) -> None:
    limits, below = _limits(column), np.zeros(_BINS)
    for mode, colour in _coloured(modes):
        counts, edges = np.histogram(column.draws[mode.mask], _BINS, limits)
        axis.stairs(below + counts, edges, baseline=below, fill=True, color=colour, alpha=0.7)
        below = below + counts
    axis.set(xlim=limits, yticks=[])
    axis.spines[["left", "top", "right"]].set_visible(False)


def _pair(axis: "Axes", x: _Column, y: _Column, modes: list[Mode], result: AbstractResult) -> None:
    step = -(-x.draws.size // _MOST_POINTS)
    for mode, colour in _coloured(modes):
        points = (column.draws[mode.mask][::step] for column in (x, y))
        axis.scatter(*points, s=3, color=colour, alpha=0.25, linewidths=0, rasterized=True)
    for curve, prominence in _ellipses(result, x.index, y.index):
        axis.plot(*curve.T, color="black", linewidth=0.5, alpha=0.1 + 0.4 * prominence)
    axis.set(xlim=_limits(x), ylim=_limits(y))


def _ellipses(result: AbstractResult, x: int, y: int) -> list[tuple[np.ndarray, float]]:
    """Each component's outline in two columns, with its weight as a share of the largest."""
    mixture, known = jax.tree.map(np.asarray, result.mixture), sources(result)
    active = mixture.active
    if x not in known or y not in known or not active.any():
        return []
    pair, is_log = map(np.array, zip(known[x], known[y], strict=True))
    rows = mixture.cholesky_factors[active][:, pair].astype(float)
    # Rᵀ R is the pair's scale matrix, and QR finds R without squaring the condition number.
    roots = np.linalg.qr(np.pad(rows, ((0, 0), (0, 0), (0, 1))).swapaxes(1, 2), mode="r")
    circle = _RADIUS * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
    curves = mixture.means[active][:, None, pair] + circle @ roots
    if mixture.space.box is not None:
        box = jax.tree.map(lambda a: a[pair], mixture.space.box)
        curves = np.array(_constrain(box, curves.astype(box.low.dtype))[0])
        # Lift the pen where an outline wraps round a periodic coordinate.
        jumps = np.abs(np.diff(curves, axis=1)) > (box.high - box.low) / 2
        curves[:, 1:][jumps & box.periodic] = np.nan
    with np.errstate(over="ignore"):
        curves = np.where(is_log, np.exp(curves), curves)
    weights = mixture.weights[active]
    return list(zip(curves, (weights / weights.max()).tolist(), strict=True))


def _traces(chosen: list[_Column], ax: "Panels") -> "Figure":
    figure, axes = _grid(ax, (len(chosen), 1), (7, 0.6 + 1.2 * len(chosen)))
    for axis, column in zip(axes.flat, chosen, strict=True):
        length = column.draws.shape[1]
        steps = np.arange(0, length, -(-length // _MOST_STEPS))
        axis.plot(steps, column.draws[:, steps].T, linewidth=0.5, alpha=0.6)
        axis.set_ylabel(column.label)
        axis.margins(x=0)
    axes[-1, 0].set_xlabel("draw")
    return figure


def _warmup(course: Course, ax: "Panels") -> "Figure":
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
    figure, axes = _grid(ax, (len(panels), 1), (6, 6))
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
