"""A peak's shape, its mass, and whether a valley parts it from the others."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import log_chi_square, matmul
from ..._base.random import normal
from ..._base.staging import replace
from ..._mixture.mixture import take
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    LEAST_VALLEY,
    MOST_LOG_CORRECTION,
    MOST_NARROWING,
    MOST_PASSES,
    MOST_WIDENING,
    NUM_NEIGHBOURS,
    NUM_VALLEY_POINTS,
    NUM_WEIGHING_DRAWS,
)
from .peaks import Peaks
from .slopes import slopes


def shape(
    target: Target, peak: Float[Array, " d"], axes: Float[Array, "d d"], by_differences: bool
) -> tuple[Float[Array, "d d"], Tally]:
    """The Cholesky factor of the peak's normal approximation, from a guess at its `axes`.

    The curvature is the change of slope across one sd along each axis. Unlike the Hessian, that
    exists at a kink or a wall, and is not zero on a flat top or a ring.
    """
    d = len(peak)

    def going(carry: tuple[Array, Array, Array, Tally]) -> Array:
        return (carry[0] < MOST_PASSES) & ~carry[1]

    def refine(carry: tuple[Array, Array, Array, Tally]) -> tuple[Array, Array, Array, Tally]:
        done, _, axes, tally = carry
        points = peak[None] + jnp.concatenate([jnp.zeros((1, d)), axes.T, -axes.T])
        everywhere = jnp.ones(len(points), bool)
        heights, slope, spent = slopes(target, points, axes[None], everywhere, by_differences)
        values, vectors = jnp.linalg.eigh(_curvature(slope, heights[1:] > -jnp.inf))
        logs = jnp.log(jnp.clip(jnp.abs(values), MOST_WIDENING**-2, MOST_NARROWING**2))
        fits = jnp.max(jnp.abs(logs)) < math.log(2)
        # The whole correction is right for a normal peak, and swings to and fro for a flatter one.
        power = jnp.where(fits | (done < MOST_PASSES // 2), -1 / 2, -1 / 4)
        refined = matmul(axes, vectors * jnp.exp(power * logs)[None])
        refined = jnp.where(jnp.all(jnp.isfinite(refined)), refined, axes / MOST_NARROWING)
        return done + 1, fits, refined, tally + spent

    *_, axes, tally = jax.lax.while_loop(going, refine, (0, False, axes, Tally.empty(d)))
    upper = jnp.linalg.qr(axes.T, mode="r")
    return upper.T * jnp.sign(jnp.diagonal(upper))[None], tally


def _curvature(slope: Float[Array, "1+2d d"], alive: Bool[Array, " 2d"]) -> Float[Array, "d d"]:
    """From the slopes at the peak, one axis up and one axis down. A wall may hide either side."""
    d, middle = slope.shape[1], slope[:1]
    falls = jnp.where(alive[:, None], middle - slope[1:], 0)
    sides = jnp.sum(alive.reshape(2, d, 1).astype(float), axis=0)
    matrix = jnp.where(sides > 0, (falls[:d] - falls[d:]) / jnp.maximum(sides, 1), 9 * jnp.eye(d))
    # Against a wall, the density falls at the rate of its slope.
    return (matrix + matrix.T) / 2 + jnp.where(jnp.all(alive), 0, middle.T * middle)


def log_normal_mass(height: Float[Array, ""], factor: Float[Array, "d d"]) -> Float[Array, ""]:
    """Laplace's approximation."""
    return height + len(factor) / 2 * math.log(2 * math.pi) + jnp.sum(jnp.log(jnp.diagonal(factor)))


def weigh(
    key: PRNGKeyArray, target: Target, peaks: Peaks, slot: Int[Array, ""]
) -> tuple[Peaks, Tally]:
    """Estimate one peak's mass by importance sampling, and join it to a neighbour's basin if no
    valley lies between them (Ursem's hill–valley test)."""
    shapes, is_dear, d = peaks.shapes, target.host is not None, target.dimension
    assert shapes.df is not None
    peak, factor, height = (
        take(x, slot) for x in (shapes.means, shapes.cholesky_factors, peaks.heights)
    )
    n = NUM_WEIGHING_DRAWS[is_dear]
    normals = normal(key, (n, d + 1))
    standard = normals[:, :d] * jnp.exp(-log_chi_square(normals[:, d:], shapes.df) / 2)

    offsets = shapes.means - peak[None]
    distances = jnp.sum(matmul(offsets, take(shapes.inverse_factors, slot).T) ** 2, axis=1)
    nearness, others = jax.lax.top_k(
        jnp.where(peaks.is_weighed, -distances, -jnp.inf), NUM_NEIGHBOURS[is_dear]
    )
    shares = jnp.arange(1.0, NUM_VALLEY_POINTS + 1)[None, :, None] / (NUM_VALLEY_POINTS + 1)
    ways = (shares * take(offsets, others)[:, None]).reshape(-1, d)
    wanted = jnp.concatenate(
        [jnp.ones(n, bool), jnp.repeat(nearness > -jnp.inf, NUM_VALLEY_POINTS)]
    )
    points = peak[None] + jnp.concatenate([matmul(standard, factor.T), ways])
    heights, tally = target.evaluate(points, wanted)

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
    tops = jnp.max(jnp.where(take(peaks.together, others), peaks.heights[None], -jnp.inf), axis=1)
    lowest = jnp.min(heights[n:].reshape(len(others), -1), axis=1)
    joined = lowest > jnp.minimum(height, tops) - LEAST_VALLEY - d / 2
    basin = take(peaks.basins, jnp.where(jnp.any(joined), others[jnp.argmax(joined)], slot))
    log_weights = shapes.log_weights.at[slot].set(
        jnp.maximum(log_mass, jnp.finfo(height.dtype).min)
    )
    return replace(
        peaks,
        shapes=replace(shapes, log_weights=log_weights),
        basins=peaks.basins.at[slot].set(basin),
        efficiency=peaks.efficiency.at[slot].set(efficiency),
    ), tally
