"""A batch of BFGS climbs, with one evaluation a step, so that none waits for a line search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.numerics import count, matmul, select
from ..._base.staging import AbstractCarried, replace
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    ARRIVED,
    CUT,
    FIRST_RADIUS,
    LEAST_CURVATURE,
    MOST_CUTS,
    MOST_STEPS,
    STEPS_A_DIMENSION,
    STRAGGLERS,
)
from .slopes import slopes


class Scouts(AbstractCarried):
    """Climbs under way. S Sᵀ, for the `axes` S, estimates the inverse of the negative Hessian.

    `slope` is Sᵀ ∇log π, and `radius` the longest next step, in sds of the start.
    """

    position: Float[Array, "n d"]
    height: Float[Array, " n"]
    axes: Float[Array, "n d d"]
    slope: Float[Array, "n d"]
    radius: Float[Array, " n"]
    num_cuts: Int[Array, " n"]
    climbing: Bool[Array, " n"]

    @classmethod
    def at(cls, position: Array, axes: Array, wanted: Array) -> "Scouts":
        """With no height and no slope, the first step evaluates the point itself."""
        n = len(position)
        height, radius = jnp.full(n, -jnp.inf, float), jnp.full(n, FIRST_RADIUS, float)
        return cls(
            position,
            height,
            axes,
            jnp.zeros_like(position),
            radius,
            jnp.zeros(n, jnp.int32),
            wanted,
        )


def climb(target: Target, scouts: Scouts, by_differences: bool) -> tuple[Scouts, Tally]:
    """Climb until the highest scout and most of the others have stopped."""
    most = MOST_STEPS + STEPS_A_DIMENSION * target.dimension
    stragglers = STRAGGLERS * count(scouts.climbing).astype(float)

    def going(carry: tuple[Array, Scouts, Tally]) -> Array:
        step, scouts, _ = carry
        leading = jnp.any(scouts.climbing & (scouts.height == jnp.max(scouts.height)))
        return (step < most) & (leading | (count(scouts.climbing).astype(float) > stragglers))

    def advance(carry: tuple[Array, Scouts, Tally]) -> tuple[Array, Scouts, Tally]:
        scouts, spent = _step(target, carry[1], by_differences)
        return carry[0] + 1, scouts, carry[2] + spent

    return jax.lax.while_loop(going, advance, (0, scouts, Tally.empty(target.dimension)))[1:]


def _step(target: Target, old: Scouts, by_differences: bool) -> tuple[Scouts, Tally]:
    """Try the Newton step, cut to the radius. Only a step that gained lets the next go farther."""
    # Far from a peak the slope's square may overflow, so the direction is found first.
    steepness = jnp.maximum(jnp.max(jnp.abs(old.slope), axis=1), jnp.finfo(old.slope.dtype).tiny)
    direction = old.slope / steepness[:, None]
    heading = matmul(old.axes, direction[..., None])[..., 0]
    length = jnp.linalg.norm(heading / target.start.spread[None], axis=1)
    size = jnp.minimum(steepness, old.radius / length)
    position = old.position + size[:, None] * heading
    height, slope, tally = slopes(target, position, old.axes, old.climbing, by_differences)

    is_first = old.height == -jnp.inf
    axes, new_slope = _update(old.axes, direction, (old.slope - slope) / size[:, None], slope)
    informed = ~is_first & jnp.all(jnp.isfinite(axes), axis=(1, 2))
    axes, slope = select(informed, (axes, new_slope), (old.axes, slope))
    noise = jnp.maximum(float(jnp.finfo(height.dtype).eps) * jnp.abs(height), ARRIVED)
    level = jnp.abs(height - old.height) < noise
    arrived = level & (jnp.sum(slope**2, axis=1) < noise)
    radius = jnp.maximum(old.radius, 2 * size * length)
    moved = Scouts(position, height, axes, slope, radius, jnp.zeros_like(old.num_cuts), ~arrived)

    is_spent = is_first | level | (old.num_cuts + 1 >= MOST_CUTS)
    stayed = replace(
        old,
        radius=size * length / CUT,
        num_cuts=old.num_cuts + 1,
        climbing=old.climbing & ~is_spent,
    )
    return select(height > old.height, moved, stayed), tally


def _update(
    axes: Float[Array, "n d d"],
    step: Float[Array, "n d"],
    fall: Float[Array, "n d"],
    slope: Float[Array, "n d"],
) -> tuple[Float[Array, "n d d"], Float[Array, "n d"]]:
    """BFGS in product form, S ← S (I − u vᵀ), and `slope` along the new axes.

    `fall` is the fall in the slope over the `step` u. The product stays positive definite in
    float32, where the usual sum does not.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=1, keepdims=True)

    squared = dot(step, step)
    curvature = dot(step, fall) / squared
    damped = jnp.maximum(curvature, LEAST_CURVATURE)
    fall = step + (fall - step) * jnp.where(curvature < damped, (1 - damped) / (1 - curvature), 1)
    v = (fall / damped - step / jnp.sqrt(damped)) / squared
    return axes - matmul(axes, step[..., None]) * v[:, None], slope - v * dot(step, slope)
