"""A batch of quasi-Newton climbs, with one evaluation a step, so none waits for a line search."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import count, select
from .._base.staging import AbstractCarried, replace
from .._target.counters import Counters
from .._target.target import Target
from .constants import (
    ARRIVED,
    CUT,
    FIRST_RADIUS,
    MOST_CUTS,
    MOST_STEPS,
    STEPPED_DIMENSIONS,
    STEPS_A_DIMENSION,
    STRAGGLERS,
)
from .quasi_newton import BFGS, LBFGS, dot, first_guess
from .slopes import along, slopes


class Scouts(AbstractCarried):
    """Climbs under way. `radius` is the longest next step, in sds of the start."""

    position: Float[Array, "n d"]
    height: Float[Array, " n"]
    guess: BFGS | LBFGS
    radius: Float[Array, " n"]
    num_cuts: Int[Array, " n"]
    climbing: Bool[Array, " n"]

    @classmethod
    def at(cls, position: Array, axes: Array, wanted: Array) -> "Scouts":
        """With no height and no slope, the first step evaluates the point itself."""
        n = len(position)
        height, radius = jnp.full(n, -jnp.inf, float), jnp.full(n, FIRST_RADIUS, float)
        return cls(position, height, first_guess(axes), radius, jnp.zeros(n, jnp.int32), wanted)


def climb(target: Target, scouts: Scouts, by_differences: Any) -> tuple[Scouts, Counters]:
    """Climb until the highest scout and most of the others have stopped."""
    most = MOST_STEPS + STEPS_A_DIMENSION * min(target.dimension, STEPPED_DIMENSIONS)
    stragglers = STRAGGLERS * count(scouts.climbing).astype(float)

    def going(carry: tuple[Array, Scouts, Counters]) -> Array:
        step, scouts, _ = carry
        leading = jnp.any(scouts.climbing & (scouts.height == jnp.max(scouts.height)))
        return (step < most) & (leading | (count(scouts.climbing).astype(float) > stragglers))

    def advance(carry: tuple[Array, Scouts, Counters]) -> tuple[Array, Scouts, Counters]:
        scouts, spent = _step(target, carry[1], by_differences)
        return carry[0] + 1, scouts, carry[2].counting(spent)

    return jax.lax.while_loop(
        going, advance, (jnp.int32(0), scouts, Counters.empty(target.dimension))
    )[1:]


def _step(target: Target, old: Scouts, by_differences: Any) -> tuple[Scouts, Counters]:
    """Try the Newton step, cut to the radius. Only a step that gained lets the next go farther."""
    axes, newton = old.guess.axes, old.guess.newton
    # Far from a peak the step's square may overflow, so its direction is found first.
    whole = jnp.maximum(jnp.max(jnp.abs(newton), axis=1), jnp.finfo(newton.dtype).tiny)
    direction = newton / whole[:, None]
    heading = along(axes, direction)
    length = jnp.linalg.norm(heading / target.start.spread[None], axis=1)
    size = jnp.minimum(whole, old.radius / length)
    position = old.position + size[:, None] * heading
    height, slope, counters = slopes(target, position, axes, old.climbing, by_differences)

    guess, is_first = old.guess.after(size[:, None], direction, slope), old.height == -jnp.inf
    noise = jnp.maximum(float(jnp.finfo(height.dtype).eps) * jnp.abs(height), ARRIVED)
    level = jnp.abs(height - old.height) < noise
    arrived = level & (dot(guess.slope, guess.newton)[:, 0] < noise)
    radius = jnp.maximum(old.radius, 2 * size * length)
    moved = Scouts(position, height, guess, radius, jnp.zeros_like(old.num_cuts), ~arrived)

    is_spent = is_first | level | (old.num_cuts + 1 >= MOST_CUTS)
    stayed = replace(
        old,
        radius=size * length / CUT,
        num_cuts=old.num_cuts + 1,
        climbing=old.climbing & ~is_spent,
    )
    return select(height > old.height, moved, stayed), counters
