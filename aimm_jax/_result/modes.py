"""The modes of a result: its draws, divided among the basins of the density."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._diagnostics.convergence import bulk_ess
from .._target.space import leaf_names
from .basins import Cloud, basins
from .columns import by_name, periods
from .fields import AbstractResult, require_draws

# At a wall, this many of the outermost draws span an eighth as much as eight times as many next to
# them, and in a normal's tail just as much. Under this ratio, an end counts as a wall.
_EDGE_DRAWS, _WALL_RATIO = 8, 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """One basin of the density.

    Attributes:
        weight: Its share of the draws.
        weight_error: The Monte Carlo standard error of that share.
        log_evidence: The log of the density's integral over the basin.
        peak: Its draw of highest density, with the structure of one draw.
        mask: Which draws are its own, by chain and draw.
    """

    weight: float
    weight_error: float
    log_evidence: float
    peak: PyTree
    mask: Bool[np.ndarray, "chain draw"] = dataclasses.field(repr=False)


def find_modes(result: AbstractResult) -> list[Mode]:
    """The modes, heaviest first. A draw that is not finite belongs to none."""
    require_draws(result, "modes")
    with np.errstate(all="ignore"):
        cloud, places = _as_cloud(result)
        if not len(cloud):
            return []
        labels = np.where(places < 0, -1, basins(cloud)[places]).reshape(result.logdensity.shape)
    counts = np.bincount(labels[labels >= 0])
    draws, heights = jax.tree.map(np.asarray, (result.draws, result.logdensity))

    def describe(mask: Bool[np.ndarray, "chain draw"]) -> Mode:
        weight = float(mask.mean())
        best = np.unravel_index(np.argmax(np.where(mask, heights, -np.inf)), mask.shape)
        ess = bulk_ess(mask[..., None]).item() if weight < 1 else math.inf
        return Mode(
            weight=weight,
            weight_error=math.sqrt(weight * (1 - weight) / ess),
            log_evidence=float(result.log_evidence) + math.log(weight),
            peak=jax.tree.map(lambda x: x[best].copy(), draws),
            mask=mask,
        )

    return [describe(labels == label) for label in np.argsort(-counts, kind="stable")]


def _as_cloud(result: AbstractResult) -> tuple[Cloud, Int[np.ndarray, " draws"]]:
    """The distinct, finite draws, and each draw's place among them; -1 if it has none."""
    values, lengths = _coordinates(result)
    heights = np.asarray(result.logdensity, float).ravel()
    finite = np.flatnonzero(np.isfinite(heights) & np.isfinite(values).all(axis=1))
    distinct, repeats = _distinct(values[finite])
    places = np.full(len(heights), -1)
    places[finite] = repeats
    values, heights = values[finite[distinct]], heights[finite[distinct]]
    varies = np.any(values != values[:1], axis=0)
    table = _dither(np.column_stack([values[:, varies], heights]))
    return Cloud(_unroll(table[:, :-1], lengths[varies]), table[:, -1]), places


def _coordinates(result: AbstractResult) -> tuple[np.ndarray, Float[np.ndarray, " d"]]:
    """A column for each sampled scalar, and its period: zero if it has none."""
    leaves = (np.asarray(x, float) for x in jax.tree.leaves(result.draws))
    flat = [x.reshape(result.logdensity.size, math.prod(x.shape[2:])) for x in leaves]
    space, links = jax.tree.map(np.asarray, result.mixture.space), result.labels.links
    if space is None or links is None or result.labels.is_transformed:
        values, own = np.hstack(flat), periods(result.draws, space, result.labels)
        return values, np.zeros(values.shape[1]) if own is None else np.asarray(own)
    wraps = np.zeros(space.dimension + len(space.fixed), bool)
    if space.box is not None:
        wraps[space.free] = space.box.periodic
    draws = dict(zip(by_name(result.draws), flat, strict=True))
    return _of_model(draws, space.unflatten(np.zeros(space.dimension)), dict(links), wraps)


def _of_model(
    draws: dict[str, np.ndarray], position: PyTree, links: dict[str, str], wraps: np.ndarray
) -> tuple[np.ndarray, Float[np.ndarray, " d"]]:
    """The same where draws are a function of positions, of which `wraps` marks the periodic."""
    sampled = leaf_names(position)
    is_aligned = len(draws) == 1
    if isinstance(position, dict) and set(sampled) <= set(draws):
        # A deterministic site that jumps would look like a gap.
        draws, is_aligned = {name: draws[name] for name in sampled}, True
    values = np.hstack([np.log(x) if links.get(k) == "log" else x for k, x in draws.items()])
    if not (is_aligned and len(wraps) == values.shape[1]):
        wraps = np.array([wraps.any() and _has_two_walls(column) for column in values.T])
    # The period is not on record, but draws that cross a cut span all of it.
    return values, np.where(wraps, np.fmax.reduce(values) - np.fmin.reduce(values), 0)


def _has_two_walls(column: Float[np.ndarray, " n"]) -> bool:
    """Whether the draws end abruptly on both sides, as those that cross a cut do."""
    x, outer, inner = np.unique(column), _EDGE_DRAWS, 9 * _EDGE_DRAWS
    return len(x) > 2 * inner and all(
        abs(end[0] - end[outer]) < _WALL_RATIO * abs(end[outer] - end[inner])
        for end in (x, x[::-1])
    )


def _distinct(values: np.ndarray) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " draws"]]:
    """The first of each run of equal rows, and each row's run. A rejection repeats a row."""
    is_new = np.ones(len(values), bool)
    is_new[1:] = np.any(values[1:] != values[:-1], axis=1)
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _dither(table: np.ndarray) -> np.ndarray:
    """Spread each value over its column's least step, so that rounding leaves no gaps."""
    steps = np.diff(np.sort(table.T), axis=1)
    least = np.min(steps, axis=1, where=steps > 0, initial=np.inf)
    noise = np.random.default_rng(0).random(table.shape) - 0.5
    return table + noise * np.where(np.isfinite(least), least, 0)


def _unroll(values: np.ndarray, periods: Float[np.ndarray, " d"]) -> np.ndarray:
    """Put each periodic column on a circle, which has no cut."""
    angles = 2 * np.pi * values[:, periods > 0] / periods[periods > 0]
    return np.column_stack([values[:, periods == 0], np.cos(angles), np.sin(angles)])
