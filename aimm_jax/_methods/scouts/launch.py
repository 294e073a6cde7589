"""Where a wave of scouts sets out from.

A scout starts afresh, or *hops* from a known peak: it draws some coordinates again, exchanges some,
or looks inside. It tries several such points, and climbs from the best that the known peaks do not
explain. A search whose peaks explain all that it tries thus costs no climbs.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import matmul, select
from ..._base.random import branch, normal, uniform
from ..._base.staging import replace
from ..._mixture.mixture import take
from ..._problem.tally import Tally
from ..._problem.target import Target
from .climb import Scouts
from .constants import (
    EXCHANGE_SHARE,
    FRESH_SHARE,
    INSIDE_SCALES,
    LONE_FRESH_SHARE,
    NUM_TRIES,
    SAME_HEIGHT,
)
from .peaks import Peaks

# The origin of a scout that starts afresh. No basin has this label.
FRESH = -1
# Some densities return a number like this in place of −inf.
HUGE_NEGATIVE = -1e29


def launch(
    key: PRNGKeyArray,
    target: Target,
    peaks: Peaks,
    spares: Float[Array, "n d"],
    inside_share: Float[Array, ""],
) -> tuple[Scouts, Int[Array, " n"], Peaks, Tally]:
    """The scouts, the basin that each hops from, and the table with the tries' hits added.

    A fresh scout whose tries all miss the support starts from one of the `spares`.
    """
    (n, d), shapes = spares.shape, peaks.shapes
    uniform_key, tries_key = branch(key)
    inward, kind, parent, taste = uniform(uniform_key, (4, n))
    fresh_share = jnp.where(jnp.sum(peaks.is_mode) > 1, FRESH_SHARE, LONE_FRESH_SHARE)
    inside = jnp.any(shapes.active) & (inward < inside_share)
    fresh = ~jnp.any(shapes.active) | (~inside & (kind < fresh_share))
    exchanging = (1 - kind < EXCHANGE_SHARE * (1 - fresh_share) / (1 - FRESH_SHARE)) & (d > 1)
    parents = _choose(peaks, parent)
    axes = select(
        fresh, jnp.diag(target.start.spread)[None], take(shapes.cholesky_factors, parents)
    )
    tries = _tries(tries_key, target, take(shapes.means, parents), axes, fresh, inside, exchanging)
    images, has_image = _images(peaks, parents)
    mirrored = (has_image & ~fresh & ~inside)[:, None] & (jnp.arange(NUM_TRIES) == 0)[None]
    tries = select(mirrored, images[:, None], tries)

    flat = tries.reshape(-1, d)
    heights, tally = target.evaluate(flat)
    match, alive = peaks.match(flat, heights), heights > HUGE_NEGATIVE
    origins = jnp.where(fresh, FRESH, take(peaks.basins, parents))
    # An image is no chance find, so it says nothing of how well the search has covered the space.
    on_slope = alive & ~mirrored.ravel() & (jnp.abs(match.excess) < match.tolerance)
    # The density may fall faster than a normal's. If a fresh scout's tries are all explained, the
    # highest stands in for the climb that it is spared, or a lone peak would seem hard to find.
    by_scout = heights.reshape(n, NUM_TRIES)
    spared = fresh & jnp.all((match.is_explained | ~alive).reshape(n, NUM_TRIES), axis=1)
    highest = jnp.arange(NUM_TRIES)[None] == jnp.argmax(by_scout, axis=1)[:, None]
    on_slope |= alive & (spared[:, None] & highest).ravel()
    hits = peaks.hit_by(match.slot, on_slope, jnp.repeat(origins, NUM_TRIES))

    # The highest point is the best guess at a better fit. The one that the peaks explain least, for
    # its depth, may be on the flank of a narrow mode.
    by_surprise = jnp.repeat(taste < 0.5, NUM_TRIES) & jnp.any(shapes.active)
    merit = jnp.where(by_surprise, match.excess / match.tolerance, heights)
    merit = jnp.where(alive & ~match.is_explained, merit, -jnp.inf).reshape(n, NUM_TRIES)
    position = jax.vmap(take)(tries, jnp.argmax(merit, axis=1))
    stranded = fresh & ~jnp.any(alive.reshape(n, NUM_TRIES), axis=1)
    wanted = stranded | (jnp.max(merit, axis=1) > -jnp.inf)
    scouts = Scouts.at(select(stranded, spares, position), axes, wanted)
    return scouts, origins, replace(peaks, hits=hits), tally


def _choose(peaks: Peaks, uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """Half by mass, and half by rank: the way to a new mode often leads over a poor one."""
    masses, active = peaks.log_masses, peaks.shapes.active
    by_rank = jnp.where(
        active, 1 / (2 + jnp.sum((masses[None] > masses[:, None]).astype(float), 1)), 0
    )
    ends = jnp.cumsum(peaks.shapes.weights + by_rank / jnp.maximum(jnp.sum(by_rank), 0.5))
    return jnp.sum(ends[None] < ((1 - uniforms) * ends[-1])[:, None], axis=1, dtype=jnp.int32)


def _images(peaks: Peaks, parents: Int[Array, " n"]) -> tuple[Float[Array, "n d"], Array]:
    """Each parent under a symmetry that the table suggests, and whether it suggests one.

    Two peaks of the same height are often each other with the coordinates in another order. What
    carries one to the other then carries any peak to a third.
    """
    means, slots = peaks.shapes.means, jnp.arange(peaks.shapes.capacity, dtype=jnp.int32)
    models = jnp.roll(parents, 1)
    gaps = jnp.abs(take(peaks.heights, models)[:, None] - peaks.heights[None])
    is_twin = (gaps < SAME_HEIGHT) & peaks.shapes.active[None] & (models[:, None] != slots[None])
    ends = jnp.cumsum(is_twin, axis=1, dtype=jnp.int32)
    turn = jnp.arange(len(parents), dtype=jnp.int32) % jnp.maximum(ends[:, -1], 1)
    twins = jnp.argmax(ends > turn[:, None], axis=1)

    def ranks(x: Array) -> Array:
        return jnp.sum(x[:, None] < x[..., None], axis=2)

    moves = ranks(take(means, twins))[..., None] == ranks(take(means, models))[:, None]
    images = jnp.sum(jnp.where(moves, take(means, parents)[:, None], 0), axis=2)
    return images, jnp.any(is_twin, axis=1) & jnp.all(jnp.sum(moves, axis=2) == 1, axis=1)


def _tries(
    key: PRNGKeyArray,
    target: Target,
    peak: Float[Array, "n d"],
    axes: Float[Array, "n d d"],
    fresh: Bool[Array, " n"],
    inside: Bool[Array, " n"],
    exchanging: Bool[Array, " n"],
) -> Float[Array, "n tries d"]:
    n, d = peak.shape
    start_key, normal_key, uniform_key = branch(key, 3)
    # The start alone: Q0's tail would send the density where nobody expects it.
    draws = target.start.start.sample(start_key, n * NUM_TRIES, target.space)
    draws = draws.reshape(n, NUM_TRIES, d)
    uniforms = uniform(uniform_key, (n, d + 1 + 5 * NUM_TRIES))
    lots, size = uniforms[:, :d], uniforms[:, d, None]
    scale, *pattern = jnp.moveaxis(uniforms[:, d + 1 :].reshape(n, 5, NUM_TRIES, 1), 1, 0)

    # One coordinate, a few or half of them; the same for all tries, so that they compete fairly.
    rate = jnp.where(size < 1 / 3, 0, jnp.where(size < 2 / 3, min(2 / d, 0.5), 0.5))
    redrawn = fresh[:, None] | (lots < rate) | (lots == jnp.min(lots, axis=1, keepdims=True))
    hopped = jnp.where(redrawn[:, None], draws, peak[:, None])
    exchanged = jax.vmap(take)(peak, _exchanges(d, *pattern))
    least, most = map(math.log, INSIDE_SCALES)
    noise = normal(normal_key, draws.shape) * jnp.exp(least + (most - least) * scale)
    within = peak[:, None] + matmul(noise, jnp.swapaxes(axes, 1, 2))
    return select(inside, within, select(exchanging & ~fresh, exchanged, hopped))


def _exchanges(d: int, first: Array, second: Array, stride: Array, length: Array) -> Array:
    """Random permutations that exchange two runs of evenly spaced coordinates.

    Models are often the same, or nearly, when two of their parts change places. Whether a part's
    parameters lie side by side or one in each array, they make such a run.
    """

    def below(uniforms: Array, limit: Array | int) -> Array:
        return (uniforms * jnp.asarray(limit).astype(float)).astype(jnp.int32)

    a, b = below(first, d), below(second, d - 1)
    low, lag = jnp.minimum(a, b), jnp.where(b >= a, b + 1 - a, a - b)
    # Side by side, the run is at most `lag` long. Otherwise its spacing is more than `lag`.
    adjacent = stride < 0.5
    spacing = jnp.where(adjacent, 1, lag + 1 + below(2 * stride - 1, max(d // 2 - 1, 1)))
    room = (d - 1 - low - lag) // spacing + 1
    room = jnp.where(adjacent, jnp.minimum(room, lag), room)
    number = jnp.minimum(1 + below(2 * length, room), room)
    index = jnp.arange(d, dtype=jnp.int32)[None, None]

    def in_run(offset: Array) -> Array:
        return (offset >= 0) & (offset % spacing == 0) & (offset < number * spacing)

    return jnp.where(
        in_run(index - low), index + lag, jnp.where(in_run(index - low - lag), index - lag, index)
    )
