"""From a climb's end to an entry in the table: the peak's shape, its mass, and whether a valley
parts it from the others."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul, select, take
from .._base.programs import compiled, portable
from .._base.staging import AbstractCarried, Partitioned, replace
from .._target.target import Counters, Target
from .climb import Axes, Scouts, as_matrices, climb, slopes
from .constants import (
    CUT,
    DEPTH,
    DEPTH_A_DIMENSION,
    LEAST_NEW_PEAKS,
    LEAST_VALLEY,
    MANY_DIMENSIONS,
    MOST_LOG_CORRECTION,
    MOST_MISFIT,
    MOST_NAN_GRADIENTS,
    MOST_NARROWING,
    MOST_NEW_PEAKS,
    MOST_PASSES,
    MOST_WIDENING,
)
from .launch import Departures
from .table import Peaks, is_near


class _Guess(AbstractCarried):
    """Axes of one sd, to be tested by steps of `span` times their length from `centre`.

    `newton` is where they put the peak, and `best` the highest point yet, with its `height`.
    """

    axes: Float[Array, "d d"]
    centre: Float[Array, " d"]
    newton: Float[Array, " d"]
    best: Float[Array, " d"]
    height: Float[Array, ""]
    span: Float[Array, ""]
    fits: Bool[Array, ""]
    num_passes: Int[Array, ""]
    counters: Counters


def shape(
    target: Target,
    peak: Float[Array, " d"],
    height: Float[Array, ""],
    axes: Float[Array, "d d"],
    by_differences: Bool[Array, ""] | bool,
    counters: Counters,
) -> tuple[Float[Array, " d"], Float[Array, ""], Float[Array, "d d"], Counters]:
    """The peak, its height, and the Cholesky factor of its normal approximation, from a guess at
    its `axes`. L-BFGS stops short on a long ridge, so its peak may move by a Newton step.

    The curvature is the change of slope across one sd along each axis. Unlike the Hessian, that
    exists at a kink or a wall, and is not zero on a flat top or a ring.
    """
    d = len(peak)

    def refine(old: _Guess) -> _Guess:
        steps = old.span * jnp.concatenate([jnp.zeros((1, d)), old.axes.T, -old.axes.T])
        points = jnp.concatenate([old.newton[None], old.centre[None] + steps])
        every = jnp.ones(len(points), bool)
        heights, slope, spent = slopes(target, points, old.axes[None], every, by_differences)
        curvature, is_blind, is_plain = _curvature(heights[1:], old.span * slope[1:])
        # Against a wall, the density falls at the rate of its slope.
        curvature = jnp.where(
            is_blind[:, None] | is_blind[None], jnp.eye(d), curvature / old.span**2
        )
        curvature += jnp.where(is_plain & (old.span == 1), 0, slope[:1].T * slope[:1])
        is_sound = jnp.all(jnp.isfinite(curvature))
        values, vectors = jnp.linalg.eigh(jnp.where(is_sound, curvature, jnp.eye(d)))
        logs = jnp.log(jnp.clip(jnp.abs(values), MOST_WIDENING**-2, MOST_NARROWING**2))
        fits = (jnp.max(jnp.abs(logs)) < math.log(2)) & ~jnp.any(is_blind) & is_sound
        # The whole correction is right for a normal peak, and swings to and fro for a flatter one.
        power = jnp.where(fits | (old.num_passes < MOST_PASSES // 2), -1 / 2, -1 / 4)
        axes = matmul(old.axes, vectors * jnp.exp(power * logs)[None])
        axes = jnp.where(is_sound & jnp.all(jnp.isfinite(axes)), axes, old.axes / MOST_NARROWING)
        # In a corner an axis may leave the support both ways: step inward, and look less far.
        alive = (heights[1:, None] > -np.inf).astype(float)
        inward = old.centre + jnp.sum(alive * steps, axis=0) / jnp.sum(alive)
        centre, span = select(jnp.any(is_blind), (inward, old.span / CUT), (old.centre, old.span))
        best = select(heights[0] > old.height, (old.newton, heights[0]), (old.best, old.height))
        newton = peak
        if d > MANY_DIMENSIONS:
            step = matmul(matmul(slope[1:2], vectors) * jnp.exp(-logs)[None], vectors.T)
            newton = jnp.where(is_plain, old.centre + matmul(step, old.axes.T)[0], peak)
        return _Guess(
            axes,
            centre,
            newton,
            *best,
            span,
            fits,
            old.num_passes + 1,
            old.counters.counting(spent),
        )

    first = _Guess(
        axes, peak, peak, peak, height, jnp.ones(()), jnp.array(False), jnp.int32(0), counters
    )
    last = jax.lax.while_loop(lambda g: ~g.fits & (g.num_passes < MOST_PASSES), refine, first)
    upper = jnp.linalg.qr(last.axes.T, mode="r")
    return last.best, last.height, upper.T * jnp.sign(jnp.diagonal(upper))[None], last.counters


def _curvature(
    heights: Float[Array, " 1+2d"], slope: Float[Array, "1+2d d"]
) -> tuple[Float[Array, "d d"], Bool[Array, " d"], Bool[Array, ""]]:
    """From a point, a step up each axis and a step down it. Also the axes that leave the support
    both ways, and whether every step was of use.

    A step whose drop its slopes do not account for has crossed a kink or met another peak.
    """
    d, middle = slope.shape[1], slope[:1]
    signs = jnp.array([1.0, -1.0])[:, None]
    drops, ends = (heights[0] - heights[1:]).reshape(2, d), slope[1:].reshape(2, d, d)
    expected = -signs * (middle + jnp.diagonal(ends, axis1=1, axis2=2)) / 2
    alive = jnp.isfinite(drops)
    smooth = alive & (jnp.abs(drops - expected) < MOST_MISFIT * (1 + jnp.abs(drops)))
    is_rough = ~jnp.any(smooth, axis=0)
    used = jnp.where(is_rough[None], alive, smooth)
    sides = jnp.maximum(jnp.sum(used.astype(float), axis=0), 1)
    falls = jnp.where(used[..., None], signs[..., None] * (middle[None] - ends), 0)
    matrix = jnp.sum(falls, axis=0) / sides[:, None]
    by_drops = 2 * jnp.sum(jnp.where(used, drops, 0), axis=0) / sides
    extra = jnp.where(is_rough, jnp.maximum(by_drops - jnp.diagonal(matrix), 0), 0)
    return (matrix + matrix.T) / 2 + jnp.diag(extra), ~jnp.any(alive, axis=0), jnp.all(used)


def log_normal_mass(height: Float[Array, ""], factor: Float[Array, "d d"]) -> Float[Array, ""]:
    """Laplace's approximation."""
    return height + len(factor) / 2 * math.log(2 * math.pi) + jnp.sum(jnp.log(jnp.diagonal(factor)))


def weigh(
    target: Target,
    peaks: Peaks,
    slot: Int[Array, ""],
    standard: Float[Array, "n d"],
    ways: Float[Array, "neighbours points"],
) -> tuple[Peaks, Counters]:
    """Estimate one peak's mass by importance sampling, and join it to a neighbour's basin if no
    valley lies between them (Ursem's hill–valley test).

    `standard` are draws of a standard Student t, and the uniforms `ways` place the test's points.
    """
    shapes, (n, d), (neighbours, stops) = peaks.shapes, standard.shape, ways.shape
    peak, factor, height = (
        take(x, slot) for x in (shapes.means, shapes.cholesky_factors, peaks.heights)
    )

    offsets = shapes.means - peak[None]
    distances = jnp.sum(matmul(offsets, take(shapes.inverse_factors, slot).T) ** 2, axis=1)
    nearness, others = jax.lax.top_k(jnp.where(peaks.is_weighed, -distances, -np.inf), neighbours)
    # Evenly spaced points could all fall on the peaks of a lattice.
    places = jnp.arange(float(stops))[None] + ways
    shares = (places[..., None] + 0.5) / (stops + 1)
    ways = (shares * take(offsets, others)[:, None]).reshape(-1, d)
    wanted = jnp.concatenate([jnp.ones(n, bool), jnp.repeat(nearness > -np.inf, stops)])
    points = peak[None] + jnp.concatenate([matmul(standard, factor.T), ways])
    heights, counters = target.evaluate(points, wanted)

    log_weights = jnp.minimum(heights[:n] - height, 0) - shapes.log_falloff(
        jnp.sum(standard**2, axis=1)
    )
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    efficiency = jnp.fmax(jnp.mean(weights) ** 2 / jnp.mean(weights**2), 1 / n)
    log_mass = (
        height + jax.nn.logsumexp(log_weights) - math.log(n) - take(shapes.log_summits(), slot)
    )
    log_mass = jnp.minimum(log_mass, log_normal_mass(height, factor) + MOST_LOG_CORRECTION)

    # The valley is measured from a basin's top, or a low peak would join any two modes.
    tops = jnp.max(jnp.where(take(peaks.together, others), peaks.heights[None], -np.inf), axis=1)
    lowest = jnp.min(heights[n:].reshape(len(others), -1), axis=1)
    joined = lowest > jnp.minimum(height, tops) - LEAST_VALLEY - d / 2
    basin = take(peaks.basins, jnp.where(jnp.any(joined), others[jnp.argmax(joined)], slot))
    log_weights = shapes.log_weights.at[slot].set(
        jnp.maximum(log_mass, jnp.finfo(height.dtype).min)
    )
    peaks = replace(
        peaks,
        shapes=replace(shapes, log_weights=log_weights),
        basins=peaks.basins.at[slot].set(basin),
        efficiency=peaks.efficiency.at[slot].set(efficiency),
    )
    return peaks, counters


# The scouts' climbs, and how their ends are entered in the table of peaks.


class Arrivals(AbstractCarried):
    """Where each scout stopped, the axes that it had learned, and whether that is a peak.

    `is_blind` says that too many gradients were NaN for any of it to count.
    """

    position: Float[Array, "n d"]
    height: Float[Array, " n"]
    axes: Axes
    at_peak: Bool[Array, " n"]
    origins: Int[Array, " n"]
    is_blind: Bool[Array, ""]
    counters: Counters


@compiled
def arrive(target: Target, departures: Departures, by_differences: Partitioned) -> Arrivals:
    """Let the scouts climb, and say which of them have ended at a peak."""
    scouts = Scouts.at(departures.position, departures.axes, departures.wanted)
    scouts, counters = climb(target, scouts, by_differences.value)
    flawed, made = counters.num_nan_gradients.astype(float), counters.num_evaluations.astype(float)
    is_blind = flawed > MOST_NAN_GRADIENTS * made
    # A straggler is no peak, but the highest is the best that is known.
    at_peak = ~is_blind & (scouts.height > -jnp.inf)
    at_peak &= ~scouts.climbing | (scouts.height == jnp.max(scouts.height))
    ends = scouts.position, scouts.height, scouts.guess.axes
    return Arrivals(*ends, at_peak, departures.origins, is_blind, counters)


@portable
def claim(peaks: Peaks, ends: Arrivals) -> tuple[Peaks, Arrivals]:
    """Count the ends that lie at known peaks as hits, and strike them out."""
    match = peaks.match(ends.position, ends.height)
    claimed = ends.at_peak & match.is_explained & is_near(match.depth, peaks.shapes.dimension)
    hits = peaks.hit_by(match.slot, claimed, ends.origins)
    return replace(peaks, hits=hits), replace(ends, at_peak=ends.at_peak & ~claimed)


def enter(
    peaks: Peaks,
    target: Target,
    ends: Arrivals,
    first_label: Int[Array, ""],
    by_differences: Bool[Array, ""] | bool,
) -> tuple[Peaks, Counters]:
    """Make new peaks of the ends that no peak has claimed, highest first."""
    d, least = target.dimension, LEAST_NEW_PEAKS[target.host is not None]

    def going(carry: tuple[Array, Peaks, Array, Counters]) -> Array:
        done, peaks, left, _ = carry
        floor = take(peaks.heights, jnp.argmax(peaks.log_masses)) - DEPTH - DEPTH_A_DIMENSION * d
        most = min(MOST_NEW_PEAKS, peaks.shapes.capacity // 2)
        return (done < most) & jnp.any(left & ((done < least) | (ends.height > floor)))

    def add(carry: tuple[Array, Peaks, Array, Counters]) -> tuple[Array, Peaks, Array, Counters]:
        done, peaks, left, counters = carry
        best = jnp.argmax(jnp.where(left, ends.height, -np.inf))
        peak, height, axes = (take(x, best) for x in (ends.position, ends.height, ends.axes))
        axes = as_matrices(axes[None])[0]
        peak, height, factor, counters = shape(target, peak, height, axes, by_differences, counters)
        log_mass = log_normal_mass(height, factor)
        slot, is_heavier = jnp.argmin(peaks.log_masses), log_mass > jnp.min(peaks.log_masses)
        shapes = peaks.shapes.insert(slot, peak, factor, log_mass, is_heavier)
        new = (jnp.arange(shapes.capacity) == slot) & (shapes.log_weights == log_mass)
        entry = Peaks(None, height, np.int32(0), first_label + done, 0.0)  # type: ignore
        peaks = replace(select(new, entry, replace(peaks, shapes=None)), shapes=shapes)
        peaks, rest = claim(peaks, replace(ends, at_peak=left))
        return done + 1, peaks, rest.at_peak & (jnp.arange(len(left)) != best), counters

    first = jnp.int32(0), peaks, ends.at_peak, Counters.empty(d)
    _, peaks, _, counters = jax.lax.while_loop(going, add, first)
    return peaks, counters
