"""Divide a cloud among the basins of its density.

Each part is split again in its own metric until nothing splits it. A cut between two basins may
slice a third, so pieces that belong together are then joined again.
"""

import numpy as np
from jaxtyping import Int
from scipy import special

from .cloud import Cloud, Ellipsoid
from .islands import islands
from .valleys import oblique_directions, valleys

Part = Int[np.ndarray, " size"]

# Valleys are sought among this many points at most, which shows a mode of 0.1%.
_MOST_POINTS = 20_000
# Fewer than this are too few for two modes.
_LEAST_POINTS = 24
# A normal leaves this share of its mass outside what counts as its extent.
_OUTSIDE = 1e-4
# A stray joins a part to which it is nearer than to its own by this factor, in squares.
_NEARER = 4.0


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
    for valley in valleys(np.ascontiguousarray(few.points.T)):
        if not valley.is_deep():
            shallow.append(valley)
        elif valley.divides(few.heights):
            return cloud.points[:, valley.line] > valley.cut
    for valley in valleys(few.heights[None]):
        if valley.is_deep() and _has_own_peak(few, few.heights > valley.cut):
            return cloud.heights > valley.cut
    directions, origin = oblique_directions(few), few.points[0]
    for valley in valleys(directions.T @ (few.points - origin).T):
        if valley.divides(few.heights):
            return (cloud.points - origin) @ directions[:, valley.line] > valley.cut
    for valley in shallow:
        if valley.divides(few.heights):
            return cloud.points[:, valley.line] > valley.cut
    labels = islands(cloud, len(cloud) / total)
    return labels if labels is not None and np.ptp(labels) > 0 else None


def _extent(cloud: Cloud) -> float:
    return special.chdtri(cloud.points.shape[1], _OUTSIDE)


def _has_own_peak(cloud: Cloud, is_spike: np.ndarray) -> bool:
    """Whether the broad mode around a spike has its centre, or its upper half's, off the spike."""
    spike, broad = Ellipsoid.of(cloud.points[is_spike]), cloud[~is_spike]

    def is_off(points: np.ndarray) -> bool:
        shape = Ellipsoid.of(points)
        blurred = Ellipsoid(spike.centre, spike.covariance + shape.covariance / len(points))
        return bool(blurred.squares(shape.centre) > _extent(cloud))

    return is_off(broad.points) or is_off(broad.points[broad.heights >= np.median(broad.heights)])


def _join(cloud: Cloud, parts: list[Part]) -> list[Part]:
    """Join parts that touch, if nothing splits their union."""
    labels, contacts = _labels(parts), {}
    for a, part in enumerate(parts):
        # A piece that a cut has left has higher points of another part within its reach.
        others = np.flatnonzero((labels != a) & (cloud.heights > np.median(cloud.heights[part])))
        inside = Ellipsoid.of(cloud.points[part]).squares(cloud.points[others]) < _extent(cloud)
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
    shapes = [Ellipsoid.of(cloud.points[part]) for part in parts]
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
