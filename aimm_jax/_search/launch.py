"""Where a round of scouts sets out from.

A scout starts afresh, or *hops* from a known peak: it draws some coordinates again, exchanges some,
or looks inside. It tries several such points, and climbs from the best that the known peaks do not
explain. A search whose peaks explain all that it tries thus costs no climbs.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import matmul, select, take, xp
from .._base.random import to_normal, uniforms
from .._base.staging import AbstractCarried, replace
from .._moves.independence import Points
from .._proposal.metric import is_large
from .._proposal.mixture import Mixture
from .climb import Axes, first_axes
from .constants import (
    EXCHANGE_SHARE,
    FRESH_SHARE,
    INSIDE_SCALES,
    LONE_FRESH_SHARE,
    MOST_SDS,
    NUM_TRIES,
    PEAKS_A_MODE,
    SAME_HEIGHT,
    WIDENING,
)
from .table import GUESSED, Peaks

# The origin of a scout that starts afresh. No basin has this label.
FRESH = -1
# Some densities return a number like this in place of −inf.
HUGE_NEGATIVE = -1e29


class Departures(AbstractCarried):
    """Where each scout sets out, its first guess at the axes there, whether it is to climb at all,
    and the basin that it hops from."""

    position: Float[Array, "n d"]
    axes: Axes
    wanted: Bool[Array, " n"]
    origins: Int[Array, " n"]


class Tries(AbstractCarried):
    """Each scout's tries, one after another, and what kind of scout it is.

    It ranks its tries `by_surprise` or by height. A try that is `guessed` follows from known peaks.
    """

    position: Float[Array, "n*tries d"]
    axes: Axes
    origins: Int[Array, " n"]
    by_surprise: Bool[Array, " n"]
    guessed: Bool[Array, "n tries"]


def chances(key: PRNGKeyArray, n: int, d: int, *spare_shapes: tuple[int, ...]) -> list[Array]:
    """The random numbers with which `n` scouts are launched, and uniforms of the `spare_shapes`."""
    shapes = (4, n), (n, d + 1), (5, n, NUM_TRIES, 1), (n, NUM_TRIES, d)
    drawn = uniforms(key, *shapes, *spare_shapes)
    return [*drawn[:3], to_normal(drawn[3]), *drawn[4:]]


def launch(
    luck: list[Array],
    peaks: Peaks,
    draws: Float[Array, "n*tries d"],
    centre: Float[Array, " d"],
    spread: Float[Array, " d"],
    inside_share: Float[Array, ""],
) -> Tries:
    """From `chances`, and `draws` of the start, which has this `centre` and `spread`."""
    n, d, shapes = len(draws) // NUM_TRIES, len(spread), peaks.shapes
    (inward, kind, parent, taste), *luck = luck
    fresh_share = xp.where(xp.sum(peaks.is_mode) > 1, FRESH_SHARE, LONE_FRESH_SHARE)
    inside = xp.any(shapes.active) & (inward < inside_share)
    fresh = ~xp.any(shapes.active) | (~inside & (kind < fresh_share))
    exchanging = (1 - kind < EXCHANGE_SHARE * (1 - fresh_share) / (1 - FRESH_SHARE)) & (d > 1)
    parents = _choose(peaks, parent)
    axes = take(first_axes(shapes.cholesky_factors), parents)
    draws, kinds = draws.reshape(n, NUM_TRIES, d), (fresh, inside, exchanging)
    wide = WIDENING * (draws - centre[None, None])
    is_wide = ~fresh & (xp.arange(n) % 2 == 0) & (shapes.num_active > PEAKS_A_MODE)
    is_wide = is_wide[:, None, None] & (xp.abs(wide) < MOST_SDS * spread[None, None])
    draws = xp.where(is_wide, centre[None, None] + wide, draws)
    tries = _tries(draws, luck, shapes, parents, *kinds)
    guesses, is_guessed = _guesses(peaks, parents)
    rest = (0, 0), (0, NUM_TRIES - guesses.shape[1])
    guessed = xp.pad(is_guessed & (~fresh & ~inside)[:, None], rest)
    return Tries(
        select(guessed, xp.pad(guesses, (*rest, (0, 0))), tries).reshape(-1, d),
        select(fresh, first_axes(xp.diag(spread)[None]), axes),
        xp.where(fresh, FRESH, take(peaks.basins, parents)),
        (taste < 0.5) & xp.any(shapes.active),
        guessed,
    )


def depart(
    peaks: Peaks, tries: Tries, tried: Points, spares: Float[Array, "m d"]
) -> tuple[Departures, Peaks, Float[Array, ""]]:
    """Each scout's best try, the table with the tries' hits added, and the effective number of
    fresh tries: where k of a scout's are unexplained, each has a chance of 1 / k to be climbed.

    A fresh scout whose tries all miss the support starts from one of the `spares`.
    """
    n, heights, origins, guessed = (
        len(tries.origins),
        tried.log_target,
        tries.origins,
        tries.guessed,
    )
    match, alive = peaks.match(tried.position, heights), heights > HUGE_NEGATIVE
    fresh = origins == FRESH
    # A guess is no chance find, so it says nothing of how well the search has covered the space.
    on_slope = alive & ~guessed.ravel() & (xp.abs(match.excess) < match.tolerance)
    # The density may fall faster than a normal's. If a fresh scout's tries are all explained, the
    # highest stands in for the climb that it is spared, or a lone peak would seem hard to find.
    by_scout = heights.reshape(n, NUM_TRIES)
    spared = fresh & xp.all((match.is_explained | ~alive).reshape(n, NUM_TRIES), axis=1)
    highest = xp.arange(NUM_TRIES)[None] == xp.argmax(by_scout, axis=1)[:, None]
    on_slope |= alive & (spared[:, None] & highest).ravel()
    hits = peaks.hit_by(match.slot, on_slope, xp.repeat(origins, NUM_TRIES))

    # The highest point is the best guess at a better fit. The one that the peaks explain least, for
    # its depth, may be on the flank of a narrow mode.
    by_surprise = xp.repeat(tries.by_surprise, NUM_TRIES)
    merit = xp.where(by_surprise, match.excess / match.tolerance, heights)
    merit = xp.where(alive & ~match.is_explained, merit, -np.inf).reshape(n, NUM_TRIES)
    best = NUM_TRIES * xp.arange(n) + xp.argmax(merit, axis=1)
    position = take(tried.position, best)
    origins = xp.where(take(guessed.ravel(), best), GUESSED, origins)
    rivals = xp.maximum(xp.sum((merit > -np.inf).astype(float), axis=1), 1)
    effective = xp.sum(xp.where(fresh, NUM_TRIES / rivals, 0))
    stranded = fresh & ~xp.any(alive.reshape(n, NUM_TRIES), axis=1)
    wanted = stranded | (xp.max(merit, axis=1) > -np.inf)
    position = select(
        stranded, spares[np.linspace(0, len(spares), n, False, dtype=np.int32)], position
    )
    return Departures(position, tries.axes, wanted, origins), replace(peaks, hits=hits), effective


def _choose(peaks: Peaks, picks: Float[Array, " n"]) -> Int[Array, " n"]:
    """Half by mass, and half by rank: the way to a new mode often leads over a poor one."""
    masses, active = peaks.log_masses, peaks.shapes.active
    by_rank = xp.where(
        active, 1 / (2 + xp.sum((masses[None] > masses[:, None]).astype(float), 1)), 0
    )
    ends = xp.cumsum(peaks.shapes.weights + by_rank / xp.maximum(xp.sum(by_rank), 0.5))
    return xp.sum(ends[None] < ((1 - picks) * ends[-1])[:, None], axis=1, dtype=np.int32)


def _guesses(
    peaks: Peaks, parents: Int[Array, " n"]
) -> tuple[Float[Array, "n 4 d"], Bool[Array, "n 4"]]:
    """Where the known peaks suggest one more, and whether they do.

    Aliases come in evenly spaced families. So another may lie halfway from the parent to a peak, as
    far beyond that peak, or as far from the parent as two others lie apart.
    """
    means, (images, has_image) = peaks.shapes.means, _images(peaks, parents)
    first, second = xp.roll(parents, 2), xp.roll(parents, 3)
    own, one, other = (take(means, x) for x in (parents, first, second))
    basin, of_one, of_other = (take(peaks.basins, x) for x in (parents, first, second))
    guesses = images, (own + one) / 2, 2 * one - own, own + one - other
    flags = has_image, basin != of_one, basin != of_one, (basin != of_other) & (of_one != of_other)
    return xp.stack(guesses, axis=1), xp.stack(flags, axis=1)


def _images(peaks: Peaks, parents: Int[Array, " n"]) -> tuple[Float[Array, "n d"], Array]:
    """Each parent under a symmetry that the table suggests, and whether it suggests one.

    Two peaks of the same height are often each other with the coordinates in another order. What
    carries one to the other then carries any peak to a third.
    """
    means = peaks.shapes.means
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
    luck: list[Array],
    shapes: Mixture,
    parents: Int[Array, " n"],
    fresh: Bool[Array, " n"],
    inside: Bool[Array, " n"],
    exchanging: Bool[Array, " n"],
) -> Float[Array, "n tries d"]:
    """The points that each scout tries: `fresh` draws of the start, its parent peak with some
    coordinates redrawn or exchanged, or draws `inside` that peak."""
    peak, d = take(shapes.means, parents), shapes.dimension
    own, (scale, *pattern), noise = luck
    turns, size = own[:, :d], own[:, d, None]

    # One coordinate, a few or half of them; the same for all tries, so that they compete fairly.
    rate = xp.where(size < 1 / 3, 0, xp.where(size < 2 / 3, min(2 / d, 0.5), 0.5))
    redrawn = fresh[:, None] | (turns < rate) | (turns == xp.min(turns, axis=1, keepdims=True))
    hopped = xp.where(redrawn[:, None], draws, peak[:, None])
    exchanged = xp.take_along_axis(peak[:, None], _exchanges(d, *pattern), axis=2)
    least, most = map(math.log, INSIDE_SCALES)
    noise = noise * xp.exp(least + (most - least) * scale)
    if is_large(d):
        # A copy of its parent's factor for each scout would fill the memory.
        within = shapes.place(xp.repeat(parents, NUM_TRIES), noise.reshape(-1, d))
        within = within.reshape(noise.shape)
    else:
        factors = take(shapes.cholesky_factors, parents)
        within = peak[:, None] + matmul(noise, xp.swapaxes(factors, 1, 2))
    return select(inside, within, select(exchanging & ~fresh, exchanged, hopped))


def _exchanges(d: int, first: Array, second: Array, stride: Array, length: Array) -> Array:
    """Random permutations that exchange two runs of evenly spaced coordinates.

    Models are often the same, or nearly, when two of their parts change places. Whether a part's
    parameters lie side by side or one in each array, they make such a run.
    """

    def below(picks: Array, limit: Array | int) -> Array:
        return (picks * xp.asarray(limit).astype(float)).astype(np.int32)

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
