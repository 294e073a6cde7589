"""Where a wave of scouts sets out from.

A scout starts afresh, or *hops* from a known peak: it draws some coordinates again, exchanges some,
or looks inside. It tries several such points, and climbs from the best that the known peaks do not
explain. A search whose peaks explain all that it tries thus costs no climbs.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import matmul, select
from ..._base.portable import Values, arrays, on_arrays
from ..._base.programs import numerical
from ..._base.random import lots, to_normal
from ..._base.staging import AbstractCarried, replace
from ..._mixture.mixture import take
from ..._moves.batches import draw_start, evaluate_batch
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    EXCHANGE_SHARE,
    FRESH_SHARE,
    INSIDE_SCALES,
    LONE_FRESH_SHARE,
    NUM_TRIES,
    SAME_HEIGHT,
)
from .peaks import Peaks, for_table

# The origin of a scout that starts afresh. No basin has this label.
FRESH = -1
# Some densities return a number like this in place of −inf.
HUGE_NEGATIVE = -1e29


class Departures(AbstractCarried):
    """Where each scout sets out, its first guess at the axes there, whether it is to climb at all,
    and the basin that it hops from."""

    position: Float[Values, "n d"]
    axes: Float[Values, "n d d"]
    wanted: Bool[Values, " n"]
    origins: Int[Values, " n"]


def launch(
    key: PRNGKeyArray,
    target: Target,
    peaks: Peaks,
    spares: Float[Array, "n d"],
    inside_share: Float[Array, ""],
) -> tuple[PRNGKeyArray, Departures, Peaks, Tally]:
    """The next key, the departures, and the table with the tries' hits added.

    A fresh scout whose tries all miss the support starts from one of the `spares`.
    """
    xp, (n, d), shapes = arrays(), spares.shape, peaks.shapes
    # The start alone: Q0's tail would send the density where nobody expects it.
    key, draws = draw_start(key, target, n * NUM_TRIES, np.False_)
    key, ((inward, kind, parent, taste), *chances) = lots(
        key, (4, n), (n, d + 1), (5, n, NUM_TRIES, 1), (n, NUM_TRIES, d)
    )
    fresh_share = xp.where(xp.sum(peaks.is_mode) > 1, FRESH_SHARE, LONE_FRESH_SHARE)
    inside = xp.any(shapes.active) & (inward < inside_share)
    fresh = ~xp.any(shapes.active) | (~inside & (kind < fresh_share))
    exchanging = (1 - kind < EXCHANGE_SHARE * (1 - fresh_share) / (1 - FRESH_SHARE)) & (d > 1)
    parents = _choose(peaks, parent)
    spread = on_arrays(target.start.spread)
    axes = select(fresh, xp.diag(spread)[None], take(shapes.cholesky_factors, parents))
    draws, kinds = draws.reshape(n, NUM_TRIES, d), (fresh, inside, exchanging)
    tries = _tries(draws, chances, take(shapes.means, parents), axes, *kinds)
    images, has_image = _images(peaks, parents)
    mirrored = (has_image & ~fresh & ~inside)[:, None] & (xp.arange(NUM_TRIES) == 0)[None]
    tries = select(mirrored, images[:, None], tries)

    tried, tally = evaluate_batch(target, tries.reshape(-1, d), Tally.empty(d))
    heights = tried.log_target
    match, alive = _match(peaks, tried.position, heights), heights > HUGE_NEGATIVE
    origins = xp.where(fresh, FRESH, take(peaks.basins, parents))
    # An image is no chance find, so it says nothing of how well the search has covered the space.
    on_slope = alive & ~mirrored.ravel() & (xp.abs(match.excess) < match.tolerance)
    # The density may fall faster than a normal's. If a fresh scout's tries are all explained, the
    # highest stands in for the climb that it is spared, or a lone peak would seem hard to find.
    by_scout = heights.reshape(n, NUM_TRIES)
    spared = fresh & xp.all((match.is_explained | ~alive).reshape(n, NUM_TRIES), axis=1)
    highest = xp.arange(NUM_TRIES)[None] == xp.argmax(by_scout, axis=1)[:, None]
    on_slope |= alive & (spared[:, None] & highest).ravel()
    hits = peaks.hit_by(match.slot, on_slope, xp.repeat(origins, NUM_TRIES))

    # The highest point is the best guess at a better fit. The one that the peaks explain least, for
    # its depth, may be on the flank of a narrow mode.
    by_surprise = xp.repeat(taste < 0.5, NUM_TRIES) & xp.any(shapes.active)
    merit = xp.where(by_surprise, match.excess / match.tolerance, heights)
    merit = xp.where(alive & ~match.is_explained, merit, -np.inf).reshape(n, NUM_TRIES)
    position = take(tried.position, NUM_TRIES * xp.arange(n) + xp.argmax(merit, axis=1))
    stranded = fresh & ~xp.any(alive.reshape(n, NUM_TRIES), axis=1)
    wanted = stranded | (xp.max(merit, axis=1) > -np.inf)
    position = select(stranded, spares, position)
    departures = Departures(position, axes, wanted, origins.astype(np.int32))
    return key, departures, replace(peaks, hits=hits), tally


_match = for_table(numerical(Peaks.match))


def _choose(peaks: Peaks, uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """Half by mass, and half by rank: the way to a new mode often leads over a poor one."""
    xp, masses, active = arrays(), peaks.log_masses, peaks.shapes.active
    by_rank = xp.where(
        active, 1 / (2 + xp.sum((masses[None] > masses[:, None]).astype(float), 1)), 0
    )
    ends = xp.cumsum(peaks.shapes.weights + by_rank / xp.maximum(xp.sum(by_rank), 0.5))
    return xp.sum(ends[None] < ((1 - uniforms) * ends[-1])[:, None], axis=1, dtype=np.int32)


def _images(peaks: Peaks, parents: Int[Array, " n"]) -> tuple[Float[Array, "n d"], Array]:
    """Each parent under a symmetry that the table suggests, and whether it suggests one.

    Two peaks of the same height are often each other with the coordinates in another order. What
    carries one to the other then carries any peak to a third.
    """
    xp, means = arrays(), peaks.shapes.means
    slots, models = xp.arange(peaks.shapes.capacity, dtype=np.int32), xp.roll(parents, 1)
    gaps = xp.abs(take(peaks.heights, models)[:, None] - peaks.heights[None])
    is_twin = (gaps < SAME_HEIGHT) & peaks.shapes.active[None] & (models[:, None] != slots[None])
    ends = xp.cumsum(is_twin, axis=1, dtype=np.int32)
    turn = xp.arange(len(parents), dtype=np.int32) % xp.maximum(ends[:, -1], 1)
    twins = xp.argmax(ends > turn[:, None], axis=1)

    def ranks(x: Array) -> Array:
        return xp.sum(x[:, None] < x[..., None], axis=2)

    moves = ranks(take(means, twins))[..., None] == ranks(take(means, models))[:, None]
    images = xp.sum(xp.where(moves, take(means, parents)[:, None], 0), axis=2)
    return images, xp.any(is_twin, axis=1) & xp.all(xp.sum(moves, axis=2) == 1, axis=1)


def _tries(
    draws: Float[Array, "n tries d"],
    chances: list[Values],
    peak: Float[Array, "n d"],
    axes: Float[Array, "n d d"],
    fresh: Bool[Array, " n"],
    inside: Bool[Array, " n"],
    exchanging: Bool[Array, " n"],
) -> Float[Array, "n tries d"]:
    xp, d = arrays(), peak.shape[1]
    uniforms, (scale, *pattern), noise = chances
    turns, size = uniforms[:, :d], uniforms[:, d, None]

    # One coordinate, a few or half of them; the same for all tries, so that they compete fairly.
    rate = xp.where(size < 1 / 3, 0, xp.where(size < 2 / 3, min(2 / d, 0.5), 0.5))
    redrawn = fresh[:, None] | (turns < rate) | (turns == xp.min(turns, axis=1, keepdims=True))
    hopped = xp.where(redrawn[:, None], draws, peak[:, None])
    exchanged = xp.take_along_axis(peak[:, None], _exchanges(d, *pattern), axis=2)
    least, most = map(math.log, INSIDE_SCALES)
    noise = to_normal(noise) * xp.exp(least + (most - least) * scale)
    within = peak[:, None] + matmul(noise, xp.swapaxes(axes, 1, 2))
    return select(inside, within, select(exchanging & ~fresh, exchanged, hopped))


def _exchanges(d: int, first: Array, second: Array, stride: Array, length: Array) -> Array:
    """Random permutations that exchange two runs of evenly spaced coordinates.

    Models are often the same, or nearly, when two of their parts change places. Whether a part's
    parameters lie side by side or one in each array, they make such a run.
    """
    xp = arrays()

    def below(uniforms: Array, limit: Array | int) -> Array:
        return (uniforms * xp.asarray(limit).astype(float)).astype(np.int32)

    a, b = below(first, d), below(second, d - 1)
    low, lag = xp.minimum(a, b), xp.where(b >= a, b + 1 - a, a - b)
    # Side by side, the run is at most `lag` long. Otherwise its spacing is more than `lag`.
    adjacent = stride < 0.5
    spacing = xp.where(adjacent, 1, lag + 1 + below(2 * stride - 1, max(d // 2 - 1, 1)))
    room = (d - 1 - low - lag) // spacing + 1
    room = xp.where(adjacent, xp.minimum(room, lag), room)
    number = xp.minimum(1 + below(2 * length, room), room)
    index = xp.arange(d, dtype=np.int32)[None, None]

    def in_run(offset: Array) -> Array:
        return (offset >= 0) & (offset % spacing == 0) & (offset < number * spacing)

    return xp.where(
        in_run(index - low), index + lag, xp.where(in_run(index - low - lag), index - lag, index)
    )
