"""Dividing points among the basins of their density, which is known only at those points.

Each part is split in its own metric, at a valley or between islands, until nothing splits it. A cut
between two basins may slice a third, so pieces that belong together are then joined again.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, spatial, special
from scipy.sparse import csgraph

# A direction with a smaller share of the variance is rounding noise, as across a simplex.
_LEAST_VARIANCE = 1e-12

Part = Int[np.ndarray, " size"]

# Valleys are sought among this many points at most, which shows a mode of 0.1%.
_MOST_POINTS = 20_000
# Fewer than this are too few for two modes.
_LEAST_POINTS = 24
# A normal leaves this share of its mass outside what counts as its extent.
_OUTSIDE = 1e-4
# A stray joins a part to which it is nearer than to its own by this factor, in squares.
_NEARER = 4.0

# Windows start and end at every fourth point, so a mode takes about a dozen to be seen.
_STRIDE = 4
# The expected number of windows of one size whose bound on the density is wrong.
_FALSE_BOUNDS = 0.005
# A valley is deep if it is this many times sparser than the bulk on each side. The middle of a
# ring's shadow, which is no valley, is 2.2 times sparser.
_DEEP = 10.0
# A deep valley with no more points than this is a gap, and needs no other evidence.
_GAP_POINTS = 2 * _STRIDE + 1
# Any other must show in the log density too: by half of its own depth, or by this many nats.
_CLEAR_DROP = 1.0
# Unless it is deep, that drop must also exceed this many standard errors, and this share of the
# sd of the log density. Folds of one ridge can mimic a smaller drop.
_NUM_ERRORS, _LEAST_DROP = 3.0, 0.15
# The valley's highest point must show this share of the drop, or a ridge crosses it somewhere.
_TOP_DROP = 2 / 3
# A side's crest is the highest of this many slices.
_NUM_SLICES = 8
# A slice's level is the middle one of these quantiles of its log densities, and the outer ones
# give its error. A high quantile follows the highest ridge through a slice that crosses several.
_QUANTILES = (0.7, 0.8, 0.9)
# Oblique directions of each kind that are tried, and steps of 2-means that sharpen them.
_NUM_OBLIQUE, _NUM_STEPS = 4, 4
# With fewer points for each dimension, a search of directions finds valleys in noise.
_POINTS_A_DIMENSION = 20

# Among islands, each point is joined to this many others above the level. A thread of n points
# then breaks by chance about once in 3^16 / n times.
_NUM_NEIGHBOURS = 16
# They are sought among this many of the nearest, which suffices at the highest level.
_NUM_CANDIDATES = 64
# The shares of the points that lie under each level. Higher levels would count mere ripples.
_LEVELS = (0.0, 0.03, 0.1, 0.25, 0.45, 0.65)
# The metric is fitted to this share of the points, the highest, since tails may be heavy.
_BULK = 0.9
# Points in the graph of a whole cloud, times the dimension: neighbours cost more and tell less as
# that grows. A part takes the square root of its share, so all parts cost about as much again.
_GRAPH_SIZE, _LEAST_GRAPH = 9000, 250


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
class _Ellipsoid:
    """A mean and a covariance."""

    centre: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, points: Float[np.ndarray, "n d"]) -> "_Ellipsoid":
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


def basins(cloud: Cloud) -> Int[np.ndarray, " n"]:
    """The number of each point's basin."""
    parts, pending = [], [np.arange(len(cloud))]
    while pending:
        part = pending.pop()
        labels = _split(cloud[part], len(cloud))
        if labels is None:
            parts.append(part)
        else:
            pending += _groups(part, labels)
    if len(parts) > 1:
        parts = _return_strays(cloud, _join(cloud, _return_strays(cloud, parts)))
    return _labels(parts)


def _labels(parts: list[Part]) -> Int[np.ndarray, " n"]:
    labels = np.zeros(sum(map(len, parts)), int)
    for number, part in enumerate(parts):
        labels[part] = number
    return labels


def _groups(part: Part, labels: np.ndarray) -> list[Part]:
    return [part[labels == label] for label in np.unique(labels)]


def _split(cloud: Cloud, total: int) -> np.ndarray | None:
    """Labels of two or more groups of basins, by the first test to find any; or None."""
    if len(cloud) < _LEAST_POINTS:
        return None
    few = cloud.thinned(_MOST_POINTS)
    shallow = []
    for valley in _valleys(np.ascontiguousarray(few.points.T)):
        if not valley.is_deep():
            shallow.append(valley)
        elif valley.divides(few.heights):
            return cloud.points[:, valley.row] > valley.cut
    for valley in _valleys(few.heights[None]):
        if valley.is_deep() and _has_own_peak(few, few.heights > valley.cut):
            return cloud.heights > valley.cut
    directions, origin = _oblique_directions(few), few.points[0]
    for valley in _valleys(directions.T @ (few.points - origin).T):
        if valley.divides(few.heights):
            return (cloud.points - origin) @ directions[:, valley.row] > valley.cut
    for valley in shallow:
        if valley.divides(few.heights):
            return cloud.points[:, valley.row] > valley.cut
    labels = _islands(cloud, len(cloud) / total)
    return labels if labels is not None and np.ptp(labels) > 0 else None


def _extent(cloud: Cloud) -> float:
    """The squared distance, in sds, within which a normal has all but a little of its mass."""
    return special.chdtri(cloud.points.shape[1], _OUTSIDE)


def _has_own_peak(cloud: Cloud, is_spike: np.ndarray) -> bool:
    """Whether the broad mode around a spike has its centre, or its upper half's, off the spike."""
    spike, broad = _Ellipsoid.of(cloud.points[is_spike]), cloud[~is_spike]

    def is_off(points: np.ndarray) -> bool:
        shape = _Ellipsoid.of(points)
        blurred = _Ellipsoid(spike.centre, spike.covariance + shape.covariance / len(points))
        return bool(blurred.squares(shape.centre) > _extent(cloud))

    return is_off(broad.points) or is_off(broad.points[broad.heights >= np.median(broad.heights)])


def _join(cloud: Cloud, parts: list[Part]) -> list[Part]:
    """Join parts that touch, if nothing splits their union."""
    labels, contacts = _labels(parts), {}
    for a, part in enumerate(parts):
        # A piece that a cut has left has higher points of another part within its reach.
        others = np.flatnonzero((labels != a) & (cloud.heights > np.median(cloud.heights[part])))
        inside = _Ellipsoid.of(cloud.points[part]).squares(cloud.points[others]) < _extent(cloud)
        for b, count in zip(*np.unique_counts(labels[others[inside]]), strict=True):
            contacts[a, b] = count
    owners = np.arange(len(parts))

    def union(*chosen: int) -> Part:
        return np.sort(np.concatenate([parts[k] for k in np.flatnonzero(np.isin(owners, chosen))]))

    tried = set()
    for pair in sorted(contacts, key=lambda pair: -contacts[pair]):
        a, b = sorted(owners[list(pair)])
        if a != b and (a, b) not in tried:
            tried.add((a, b))
            if _split(cloud[union(a, b)], len(cloud)) is None:
                owners[owners == b] = a
    return [union(owner) for owner in np.unique(owners)]


def _return_strays(cloud: Cloud, parts: list[Part]) -> list[Part]:
    """Move the points that a cut took from a basin's tail, too few to be split off again."""
    shapes = [_Ellipsoid.of(cloud.points[part]) for part in parts]
    labels, own = _labels(parts), np.zeros(len(cloud))
    for part, shape in zip(parts, shapes, strict=True):
        own[part] = shape.squares(cloud.points[part])
    strays = np.flatnonzero(own > _extent(cloud))
    squares = np.array([shape.squares(cloud.points[strays]) for shape in shapes])
    # No point lies above the peak of its basin.
    tops = np.array([cloud.heights[part].max() for part in parts])
    squares[tops[:, None] < cloud.heights[strays]] = np.inf
    moves = _NEARER * squares.min(axis=0) < own[strays]
    labels[strays[moves]] = squares.argmin(axis=0)[moves]
    return _groups(np.arange(len(cloud)), labels)


@dataclasses.dataclass(frozen=True)
class _Valley:
    """A stretch from `low` to `high` of `values`, whose density is at most `density`.

    The values are that `row` of the projections in which it was found.
    """

    row: int
    values: Float[np.ndarray, " n"]
    low: float
    high: float
    density: float

    @property
    def cut(self) -> float:
        return (self.low + self.high) / 2

    @functools.cached_property
    def _order(self) -> Int[np.ndarray, " n"]:
        return np.argsort(self.values)

    @functools.cached_property
    def _stretch(self) -> tuple[int, int]:
        """The ranks at which it starts and stops."""
        return int(np.sum(self.values < self.low)), int(np.sum(self.values <= self.high))

    @functools.cached_property
    def _bulk_density(self) -> float:
        """The density in the shortest half of a side, for the side where that is lower."""
        ordered, (start, stop) = self.values[self._order], self._stretch

        def of(side: np.ndarray) -> float:
            half = len(side) // 2
            return half / np.min(side[half:] - side[:-half])

        return min(of(ordered[: start + 1]), of(ordered[stop - 1 :]))

    def is_deep(self) -> bool:
        return self._bulk_density > _DEEP * self.density

    def divides(self, heights: Float[np.ndarray, " n"]) -> bool:
        """Whether the density itself drops here, and not only the room in the other directions.

        Where the other directions are normal, the log densities in a slice are those of its ridge
        less a χ² / 2, however wide they are. So their quantiles trace the ridge.
        """
        heights, (start, stop) = heights[self._order], self._stretch
        size = stop - start
        if self.is_deep() and size <= _GAP_POINTS:
            return True
        crest = min(_crest(heights[: start + 1]), _crest(heights[stop - 1 :]))
        least = min(math.log(self._bulk_density * (self.high - self.low) / size) / 2, _CLEAR_DROP)

        def is_under(floor: _Slice) -> bool:
            drop = crest.level - floor.level
            error = max(crest.spread, floor.spread) / math.sqrt(size)
            is_sure = self.is_deep() or drop > max(_NUM_ERRORS * error, _LEAST_DROP * crest.sd)
            is_crossed = crest.top - floor.top < _TOP_DROP * min(drop, _CLEAR_DROP)
            return drop > least and is_sure and not is_crossed

        # The tail of a much higher mode may fill the valley, and the floor then lies to one side.
        firsts = np.clip([start - size // 2, start, start + size // 2], 0, len(heights) - size)
        return any(is_under(_Slice.of(heights[first : first + size])) for first in firsts)


class _Slice(NamedTuple):
    """The log densities in a slice. Its `level` has the standard error `spread` / √n."""

    level: float
    spread: float
    top: float
    sd: float

    @classmethod
    def of(cls, heights: Float[np.ndarray, " n"]) -> "_Slice":
        (below, middle, above), (low, level, high) = _QUANTILES, np.quantile(heights, _QUANTILES)
        spread = (high - low) / (above - below) * math.sqrt(middle * (1 - middle))
        return cls(level, spread, heights.max(), heights.std())


def _crest(side: Float[np.ndarray, " n"]) -> _Slice:
    """The highest slice of a side, lowered by the error by which the best of several overshoots."""
    slices = np.array_split(side, min(_NUM_SLICES, max(math.isqrt(len(side)) // 3, 1)))
    best = max(map(_Slice.of, slices))
    return best._replace(level=best.level - best.spread / math.sqrt(len(slices[0])), top=side.max())


def _valleys(projections: Float[np.ndarray, "rows n"]) -> Iterator[_Valley]:
    """The surest valley of each projection that has one, surest first.

    The spacings of windows of every size bound a projection's density from above and from below.
    So no bandwidth is chosen, and scales may differ without limit.
    """
    knots = np.sort(projections)[:, (projections.shape[1] - 1) % _STRIDE // 2 :: _STRIDE]
    (num_rows, num_knots), rows = knots.shape, np.arange(len(knots))
    spans = [2**i for i in range(max(num_knots - 1, 1).bit_length() - 1)]
    chance = _FALSE_BOUNDS / num_knots

    # The greatest density that is certain somewhere before each knot, and somewhere after it.
    before, after = np.zeros((2, num_rows, num_knots))
    for span in spans[1:]:
        widths = knots[:, span:] - knots[:, :-span]
        least = special.gammaincinv(span * _STRIDE, chance) / np.where(widths > 0, widths, np.inf)
        np.maximum(before[:, span:], least, out=before[:, span:])
        np.maximum(after[:, :-span], least, out=after[:, :-span])
    before = np.maximum.accumulate(before, axis=1)
    after = np.maximum.accumulate(after[:, ::-1], axis=1)[:, ::-1]

    best, found = np.ones(num_rows), np.zeros((num_rows, 3))
    for span in spans:
        most = special.gammainccinv(span * _STRIDE, chance)
        widths = knots[:, span:] - knots[:, :-span]
        ratios = np.minimum(before[:, :-span], after[:, span:]) * widths
        first = ratios.argmax(axis=1)
        for i in np.flatnonzero(ratios[rows, first] / most > best):
            best[i] = ratios[i, first[i]] / most
            found[i] = knots[i, first[i]], knots[i, first[i] + span], most / widths[i, first[i]]
    for i in np.argsort(-best)[: np.count_nonzero(best > 1)]:
        yield _Valley(int(i), projections[i], *found[i])


def _oblique_directions(cloud: Cloud) -> Float[np.ndarray, "d directions"]:
    """The narrowest and widest principal axes, and those along which the cloud is least normal.

    The log density less that of the fitted normal varies only along the latter. They are its
    mean slope and its principal Hessian directions. The direction of skew finds a small, far mode.
    """
    n, dimension = cloud.points.shape
    if dimension < 2 or n < _POINTS_A_DIMENSION * dimension:
        return np.zeros((dimension, 0))
    ellipsoid = _Ellipsoid.of(cloud.points)
    whitener = ellipsoid.whitener()
    z = (cloud.points - ellipsoid.centre) @ whitener
    excess = cloud.heights + np.vecdot(z, z) / 2
    # Ranks keep a few far points from choosing the directions.
    ranks = np.empty(n)
    ranks[np.argsort(excess)] = np.linspace(-1, 1, n)
    curvatures, axes = np.linalg.eigh((z.T * ranks) @ z)
    curved = axes[:, np.argsort(-np.abs(curvatures))[:_NUM_OBLIQUE]]
    principal = np.roll(np.eye(z.shape[1]), _NUM_OBLIQUE // 2, axis=1)[:, :_NUM_OBLIQUE]
    rough = sharp = np.column_stack([ranks @ z, np.vecdot(z, z) @ z, curved, principal])
    for _ in range(_NUM_STEPS):
        sharp = z.T @ _upper_class(sharp.T @ z.T).T
    return whitener @ np.column_stack([rough, sharp])


def _upper_class(projections: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
    """1 above the cut of each centred row that leaves the least variance within its sides."""
    ordered, n = np.sort(projections), projections.shape[1]
    below = np.arange(1, n)
    between = np.cumsum(ordered[:, :-1], axis=1) ** 2 / (below * (n - below))
    return (projections > np.take_along_axis(ordered, between.argmax(axis=1)[:, None], 1)).astype(
        float
    )


def _islands(cloud: Cloud, share: float) -> Int[np.ndarray, " n"] | None:
    """The island that each point climbs to, or None. The cloud is this `share` of a whole one.

    Islands are parts that no chain of neighbours joins above some level of the density. They may
    have any shape, but only in a few dimensions do neighbours tell near from far.
    """
    size = _GRAPH_SIZE * math.sqrt(share) / max(cloud.points.shape[1], 2)
    few = cloud.thinned(max(int(size), _LEAST_GRAPH))
    n = len(few)
    if n <= _NUM_CANDIDATES:
        return None
    few = few[np.argsort(-few.heights, kind="stable")]
    ellipsoid = _Ellipsoid.of(few.points[: int(_BULK * n)])
    whitener = ellipsoid.whitener()
    tree = spatial.KDTree((few.points - ellipsoid.centre) @ whitener)
    nearest = np.asarray(tree.query(tree.data, _NUM_CANDIDATES)[1])
    for level in _LEVELS:
        labels = _components(nearest, n - int(level * n))
        if labels.max() > 0:
            labels = _climb(labels, nearest, tree.data)
            return labels[tree.query((cloud.points - ellipsoid.centre) @ whitener)[1]]
    return None


def _components(nearest: Int[np.ndarray, "n k"], num_above: int) -> Int[np.ndarray, " n"]:
    """Number the components of the first `num_above` points; -1 for the rest, and for crumbs."""
    is_above = nearest[:num_above] < num_above
    # A point is its own nearest.
    rows, places = np.nonzero(is_above & (is_above.cumsum(axis=1) <= _NUM_NEIGHBOURS + 1))
    edges = np.ones(len(rows)), (rows, nearest[rows, places])
    graph = sparse.csr_array(edges, shape=(len(nearest),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    is_large = np.bincount(labels) > _NUM_NEIGHBOURS
    return np.where(is_large, is_large.cumsum() - 1, -1)[labels]


def _climb(
    labels: Int[np.ndarray, " n"], nearest: Int[np.ndarray, "n k"], points: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """From the top down, give each point without a label that of the nearest point with one."""
    labels, has_one = labels.copy(), labels >= 0
    nearest_island = labels[has_one][spatial.KDTree(points[has_one]).query(points)[1]]
    for i in np.flatnonzero(~has_one):
        around = labels[nearest[i]]
        labels[i] = around[np.argmax(around >= 0)] if around.max() >= 0 else nearest_island[i]
    return labels
