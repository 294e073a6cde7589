"""A peak's shape, its mass, and whether a valley parts it from the others."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import log_chi_square, logsumexp, matmul, put, select, top_k
from ..._base.portable import arrays, on_arrays
from ..._base.programs import seldom_run
from ..._base.random import lots, to_normal
from ..._base.staging import AbstractCarried, Partitioned, repeat, replace
from ..._mixture.mixture import take
from ..._moves.batches import evaluate_batch
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    CUT,
    LEAST_VALLEY,
    MOST_LOG_CORRECTION,
    MOST_MISFIT,
    MOST_NARROWING,
    MOST_PASSES,
    MOST_WIDENING,
    NUM_NEIGHBOURS,
    NUM_VALLEY_POINTS,
    NUM_WEIGHING_DRAWS,
)
from .peaks import Peaks
from .slopes import slopes


class _Guess(AbstractCarried):
    """Axes of one sd, to be tested by steps of `span` times their length from `centre`."""

    axes: Float[Array, "d d"]
    centre: Float[Array, " d"]
    span: Float[Array, ""]
    fits: Bool[Array, ""]
    num_passes: Int[Array, ""]
    tally: Tally


def shape(
    target: Target, peak: Float[Array, " d"], axes: Float[Array, "d d"], by_differences: bool
) -> tuple[Float[Array, "d d"], Tally]:
    """The Cholesky factor of the peak's normal approximation, from a guess at its `axes`.

    The curvature is the change of slope across one sd along each axis. Unlike the Hessian, that
    exists at a kink or a wall, and is not zero on a flat top or a ring.
    """
    xp, d = arrays(), len(peak)

    def refine(old: _Guess) -> _Guess:
        steps = old.span * xp.concatenate([xp.zeros((1, d)), old.axes.T, -old.axes.T])
        points = xp.concatenate([peak[None], old.centre[None] + steps])
        measured = _slopes(target, points, old.axes, Partitioned(by_differences))
        heights, slope, spent = on_arrays(measured)
        curvature, is_blind, is_plain = _curvature(heights[1:], old.span * slope[1:])
        # Against a wall, the density falls at the rate of its slope.
        curvature = xp.where(is_blind[:, None] | is_blind[None], xp.eye(d), curvature / old.span**2)
        curvature += xp.where(is_plain & (old.span == 1), 0, slope[:1].T * slope[:1])
        is_sound = xp.all(xp.isfinite(curvature))
        values, vectors = xp.linalg.eigh(xp.where(is_sound, curvature, xp.eye(d)))
        logs = xp.log(xp.clip(xp.abs(values), MOST_WIDENING**-2, MOST_NARROWING**2))
        fits = (xp.max(xp.abs(logs)) < math.log(2)) & ~xp.any(is_blind) & is_sound
        # The whole correction is right for a normal peak, and swings to and fro for a flatter one.
        power = xp.where(fits | (old.num_passes < MOST_PASSES // 2), -1 / 2, -1 / 4)
        axes = matmul(old.axes, vectors * xp.exp(power * logs)[None])
        axes = xp.where(is_sound & xp.all(xp.isfinite(axes)), axes, old.axes / MOST_NARROWING)
        # In a corner an axis may leave the support both ways: step inward, and look less far.
        alive = (heights[1:, None] > -np.inf).astype(float)
        inward = old.centre + xp.sum(alive * steps, axis=0) / xp.sum(alive)
        centre, span = select(xp.any(is_blind), (inward, old.span / CUT), (old.centre, old.span))
        return _Guess(axes, centre, span, fits, old.num_passes + 1, old.tally + spent)

    first = _Guess(axes, peak, xp.ones(()), xp.array(False), xp.int32(0), Tally.empty(d))
    last = repeat(lambda g: ~g.fits & (g.num_passes < MOST_PASSES), refine, first)
    upper = xp.linalg.qr(last.axes.T, mode="r")
    return upper.T * xp.sign(xp.diagonal(upper))[None], last.tally


@seldom_run
def _slopes(
    target: Target, points: Float[Array, "n d"], axes: Array, by_differences: Partitioned
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Tally]:
    return slopes(target, points, axes[None], jnp.ones(len(points), bool), by_differences.value)


def _curvature(
    heights: Float[Array, " 1+2d"], slope: Float[Array, "1+2d d"]
) -> tuple[Float[Array, "d d"], Bool[Array, " d"], Bool[Array, ""]]:
    """From a point, a step up each axis and a step down it. Also the axes that leave the support
    both ways, and whether every step was of use.

    A step whose drop its slopes do not account for has crossed a kink or met another peak.
    """
    xp, d, middle = arrays(), slope.shape[1], slope[:1]
    signs = xp.array([1.0, -1.0])[:, None]
    drops, ends = (heights[0] - heights[1:]).reshape(2, d), slope[1:].reshape(2, d, d)
    expected = -signs * (middle + xp.diagonal(ends, axis1=1, axis2=2)) / 2
    alive = xp.isfinite(drops)
    smooth = alive & (xp.abs(drops - expected) < MOST_MISFIT * (1 + xp.abs(drops)))
    is_rough = ~xp.any(smooth, axis=0)
    used = xp.where(is_rough[None], alive, smooth)
    sides = xp.maximum(xp.sum(used.astype(float), axis=0), 1)
    falls = xp.where(used[..., None], signs[..., None] * (middle[None] - ends), 0)
    matrix = xp.sum(falls, axis=0) / sides[:, None]
    by_drops = 2 * xp.sum(xp.where(used, drops, 0), axis=0) / sides
    extra = xp.where(is_rough, xp.maximum(by_drops - xp.diagonal(matrix), 0), 0)
    return (matrix + matrix.T) / 2 + xp.diag(extra), ~xp.any(alive, axis=0), xp.all(used)


def log_normal_mass(height: Float[Array, ""], factor: Float[Array, "d d"]) -> Float[Array, ""]:
    """Laplace's approximation."""
    xp = arrays()
    return height + len(factor) / 2 * math.log(2 * math.pi) + xp.sum(xp.log(xp.diagonal(factor)))


def weigh(
    key: PRNGKeyArray, target: Target, peaks: Peaks, slot: Int[Array, ""], tally: Tally
) -> tuple[PRNGKeyArray, Peaks, Tally]:
    """Estimate one peak's mass by importance sampling, and join it to a neighbour's basin if no
    valley lies between them (Ursem's hill–valley test)."""
    xp, shapes, is_dear, d = arrays(), peaks.shapes, target.host is not None, target.dimension
    assert shapes.df is not None
    peak, factor, height = (
        take(x, slot) for x in (shapes.means, shapes.cholesky_factors, peaks.heights)
    )
    n = NUM_WEIGHING_DRAWS[is_dear]
    key, (chances, ways) = lots(key, (n, d + 1), (NUM_NEIGHBOURS[is_dear], NUM_VALLEY_POINTS))
    normals = to_normal(chances)
    standard = normals[:, :d] * xp.exp(-log_chi_square(normals[:, d:], shapes.df) / 2)

    offsets = shapes.means - peak[None]
    distances = xp.sum(matmul(offsets, take(shapes.inverse_factors, slot).T) ** 2, axis=1)
    nearness, others = top_k(
        xp.where(peaks.is_weighed, -distances, -np.inf), NUM_NEIGHBOURS[is_dear]
    )
    # Evenly spaced points could all fall on the peaks of a lattice.
    places = xp.arange(float(NUM_VALLEY_POINTS))[None] + ways
    shares = (places[..., None] + 0.5) / (NUM_VALLEY_POINTS + 1)
    ways = (shares * take(offsets, others)[:, None]).reshape(-1, d)
    wanted = xp.concatenate([xp.ones(n, bool), xp.repeat(nearness > -np.inf, NUM_VALLEY_POINTS)])
    points = peak[None] + xp.concatenate([matmul(standard, factor.T), ways])
    tried, tally = evaluate_batch(target, points, tally, wanted)
    heights = tried.log_target

    log_weights = xp.minimum(heights[:n] - height, 0) - shapes.log_falloff(
        xp.sum(standard**2, axis=1)
    )
    weights = xp.exp(log_weights - xp.max(log_weights))
    efficiency = xp.fmax(xp.mean(weights) ** 2 / xp.mean(weights**2), 1 / n)
    log_mass = height + logsumexp(log_weights) - math.log(n) - take(shapes.log_summits(), slot)
    log_mass = xp.minimum(log_mass, log_normal_mass(height, factor) + MOST_LOG_CORRECTION)

    # The valley is measured from a basin's top, or a low peak would join any two modes.
    tops = xp.max(xp.where(take(peaks.together, others), peaks.heights[None], -np.inf), axis=1)
    lowest = xp.min(heights[n:].reshape(len(others), -1), axis=1)
    joined = lowest > xp.minimum(height, tops) - LEAST_VALLEY - d / 2
    basin = take(peaks.basins, xp.where(xp.any(joined), others[xp.argmax(joined)], slot))
    log_weights = put(shapes.log_weights, slot, xp.maximum(log_mass, xp.finfo(height.dtype).min))
    peaks = replace(
        peaks,
        shapes=replace(shapes, log_weights=log_weights),
        basins=put(peaks.basins, slot, basin),
        efficiency=put(peaks.efficiency, slot, efficiency),
    )
    return key, peaks, tally
