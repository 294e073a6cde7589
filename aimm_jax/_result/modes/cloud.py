"""Draws with their log densities, in coordinates where near means near."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._target.space import leaf_names
from ..columns import by_name, periods
from ..fields import AbstractResult

# A direction with a smaller share of the variance is rounding noise, as across a simplex.
_LEAST_VARIANCE = 1e-12
# At a wall, this many of the outermost draws span an eighth as much as eight times as many next to
# them, and in a normal's tail just as much. Under this ratio, an end counts as a wall.
_EDGE_DRAWS, _WALL_RATIO = 8, 0.4


@dataclasses.dataclass(frozen=True)
class Cloud:
    """Distinct points, and the log density at each."""

    points: Float[np.ndarray, "n d"]
    heights: Float[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.heights)

    def __getitem__(self, which: np.ndarray) -> "Cloud":
        return Cloud(self.points[which], self.heights[which])

    def thinned(self, most: int) -> "Cloud":
        """Evenly spaced points, which are the least correlated."""
        return self if len(self) <= most else self[np.arange(most) * len(self) // most]


@dataclasses.dataclass(frozen=True)
class Ellipsoid:
    """A mean and a covariance."""

    centre: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, points: Float[np.ndarray, "n d"]) -> "Ellipsoid":
        centre = points.mean(axis=0)
        offsets = points - centre
        return cls(centre, offsets.T @ offsets / len(points))

    def whitener(self) -> Float[np.ndarray, "d rank"]:
        """The principal axes of the correlations over their lengths, from narrow to wide."""
        sds = np.sqrt(np.diag(self.covariance))
        sds = np.where(sds > 0, sds, 1)
        variances, axes = np.linalg.eigh(self.covariance / sds / sds[:, None])
        kept = variances > _LEAST_VARIANCE
        return axes[:, kept] / np.sqrt(variances[kept]) / sds[:, None]

    def squares(self, points: Float[np.ndarray, "*batch d"]) -> Float[np.ndarray, "*batch"]:
        """Squared Mahalanobis distances from the centre."""
        z = (points - self.centre) @ self.whitener()
        return np.vecdot(z, z)


def read(result: AbstractResult) -> tuple[Cloud, Int[np.ndarray, " draws"]]:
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
        return values, np.zeros(values.shape[1]) if own is None else own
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
