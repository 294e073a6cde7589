"""Cuts through a cloud, where its projection on a line has a valley.

The spacings of windows of every size bound the projection's density from above and from below.
So no bandwidth is chosen, and scales may differ without limit.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .cloud import Cloud, Ellipsoid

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


@dataclasses.dataclass(frozen=True)
class Valley:
    """A stretch from `low` to `high` of `values`, whose density is at most `density`."""

    line: int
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
        """Whether the density itself drops here, and not only the room across the line.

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


def valleys(lines: Float[np.ndarray, "lines n"]) -> Iterator[Valley]:
    """The surest valley of each line that has one, surest first."""
    knots = np.sort(lines)[:, (lines.shape[1] - 1) % _STRIDE // 2 :: _STRIDE]
    (num_lines, num_knots), rows = knots.shape, np.arange(len(knots))
    spans = [2**i for i in range(max(num_knots - 1, 1).bit_length() - 1)]
    chance = _FALSE_BOUNDS / num_knots

    # The greatest density that is certain somewhere before each knot, and somewhere after it.
    before, after = np.zeros((2, num_lines, num_knots))
    for span in spans[1:]:
        widths = knots[:, span:] - knots[:, :-span]
        least = special.gammaincinv(span * _STRIDE, chance) / np.where(widths > 0, widths, np.inf)
        np.maximum(before[:, span:], least, out=before[:, span:])
        np.maximum(after[:, :-span], least, out=after[:, :-span])
    before = np.maximum.accumulate(before, axis=1)
    after = np.maximum.accumulate(after[:, ::-1], axis=1)[:, ::-1]

    best, found = np.ones(num_lines), np.zeros((num_lines, 3))
    for span in spans:
        most = special.gammainccinv(span * _STRIDE, chance)
        widths = knots[:, span:] - knots[:, :-span]
        ratios = np.minimum(before[:, :-span], after[:, span:]) * widths
        first = ratios.argmax(axis=1)
        for i in np.flatnonzero(ratios[rows, first] / most > best):
            best[i] = ratios[i, first[i]] / most
            found[i] = knots[i, first[i]], knots[i, first[i] + span], most / widths[i, first[i]]
    for i in np.argsort(-best)[: np.count_nonzero(best > 1)]:
        yield Valley(int(i), lines[i], *found[i])


def oblique_directions(cloud: Cloud) -> Float[np.ndarray, "d directions"]:
    """The narrowest and widest principal axes, and those along which the cloud is least normal.

    The log density less that of the fitted normal varies only along the latter. They are its
    mean slope and its principal Hessian directions. The direction of skew finds a small, far mode.
    """
    n, dimension = cloud.points.shape
    if dimension < 2 or n < _POINTS_A_DIMENSION * dimension:
        return np.zeros((dimension, 0))
    ellipsoid = Ellipsoid.of(cloud.points)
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


def _upper_class(lines: Float[np.ndarray, "lines n"]) -> Float[np.ndarray, "lines n"]:
    """1 above the cut of each centred line that leaves the least variance within its sides."""
    ordered, n = np.sort(lines), lines.shape[1]
    below = np.arange(1, n)
    between = np.cumsum(ordered[:, :-1], axis=1) ** 2 / (below * (n - below))
    return (lines > np.take_along_axis(ordered, between.argmax(axis=1)[:, None], 1)).astype(float)
