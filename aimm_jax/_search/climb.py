"""A batch of quasi-Newton climbs, with one evaluation a step, so none waits for a line search."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.arrays import count, finite, matmul, select, xp
from .._base.staging import AbstractCarried, either, replace
from .._target.target import Counters, Target
from .constants import (
    ARRIVED,
    CUT,
    FIRST_RADIUS,
    LEAST_CURVATURE,
    MANY_DIMENSIONS,
    MOST_CUTS,
    MOST_EASING,
    MOST_STEPS,
    STEPPED_DIMENSIONS,
    STEPS_A_DIMENSION,
    STRAGGLERS,
)

# The slope of log π along given axes, from its gradient or by finite differences.

# A difference steps at least and at most this share of an axis. Within that, the step follows the
# rounding error of log π.
_LEAST_STEP, _MOST_STEP = 1e-4, 0.1

# Differences are taken along as many axes at once as fill this many array elements.
_ELEMENTS = 2**20

# Axes are the columns of a matrix for each point or, if they are the coordinates', their lengths.
Axes = Float[Array, "#n d *d"]


def along(axes: Axes, steps: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """The displacements that are so many steps along each axis."""
    return axes * steps if axes.ndim == 2 else matmul(axes, steps[..., None])[..., 0]


def as_matrices(axes: Axes) -> Float[Array, "n d d"]:
    return jax.vmap(jnp.diag)(axes) if axes.ndim == 2 else axes


def slopes(
    target: Target,
    points: Float[Array, "n d"],
    axes: Axes,
    wanted: Bool[Array, " n"],
    by_differences: Bool[Array, ""] | bool,
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Counters]:
    """log π, and its derivative along each axis: zero where there is none."""
    n, d = points.shape

    def differentiate(points: Array) -> tuple[Array, Array, Counters]:
        # A scout that has stopped may stand where a solver is stiff, and hold up the whole batch.
        values, gradients, _, counters = target.differentiate(
            select(wanted, points, points * jnp.nan)
        )
        slope = along(axes if axes.ndim == 2 else jnp.swapaxes(axes, 1, 2), gradients)
        return values, slope, Counters.empty(d).counting(counters)

    def take_differences(points: Array) -> tuple[Array, Array, Counters]:
        values, counters = target.evaluate(points, wanted)
        alive = values > -jnp.inf
        rounding = float(jnp.finfo(values.dtype).eps) * (1 + jnp.abs(finite(values)))
        steps = jnp.clip(3 * jnp.sqrt(rounding), _LEAST_STEP, _MOST_STEP)[:, None]
        ways = jnp.moveaxis(as_matrices(axes), 2, 0)
        size = max(k for k in range(1, d + 1) if d % k == 0 and (k == 1 or n * k * d <= _ELEMENTS))

        def step(counters: Counters, ways: Float[Array, "size #n d"]) -> tuple[Counters, Array]:
            beside = points[:, None] + steps[..., None] * jnp.swapaxes(ways, 0, 1)
            others, spent = target.evaluate(beside.reshape(-1, d), jnp.repeat(alive, size))
            return counters.counting(spent), others.reshape(n, size).T

        first = Counters.empty(d).counting(counters)
        counters, others = jax.lax.scan(step, first, ways.reshape(-1, size, *ways.shape[1:]))
        return values, finite((others.reshape(d, n).T - values[:, None]) / steps), counters

    return either(by_differences, take_differences, differentiate, points)


# Two ways to turn the slopes met so far into a step: BFGS, and L-BFGS for many dimensions.


def dot(a: Float[Array, "n d"], b: Float[Array, "n d"]) -> Float[Array, "n 1"]:
    return jnp.sum(a * b, axis=1, keepdims=True)


class BFGS(AbstractCarried):
    """S Sᵀ, for the `axes` S, estimates the inverse of the negative Hessian.

    `slope` is Sᵀ ∇log π. The `newton` step is in the same axes.
    """

    axes: Float[Array, "n d d"]
    slope: Float[Array, "n d"]

    @property
    def newton(self) -> Float[Array, "n d"]:
        return self.slope

    def after(self, size: Float[Array, "n 1"], u: Float[Array, "n d"], slope: Array) -> "BFGS":
        """Learn from the `slope` at the end of the step `size`·u.

        The update is in product form, S ← S (I − u vᵀ), which stays positive definite in float32
        where the usual sum does not.
        """
        fall, squared = (self.slope - slope) / size, dot(u, u)
        curvature = dot(u, fall) / squared
        shortfall = jnp.max(jnp.abs(self.newton), axis=1, keepdims=True) / size
        # BFGS is slow to forget a curvature that has eased, so all axes grow first (Al-Baali).
        easing = jnp.clip(curvature, MOST_EASING, 1)
        growth = jnp.where((shortfall <= 1) & (curvature > 0), easing**-0.5, 1)
        fall, curvature, grown = fall * growth**2, curvature * growth**2, slope * growth
        # Where the radius cut the step short, a longer axis would only crowd out the others.
        damped = jnp.maximum(curvature, jnp.minimum(LEAST_CURVATURE * shortfall, 1))
        fall = u + (fall - u) * jnp.where(curvature < damped, (1 - damped) / (1 - curvature), 1)
        v = (fall / damped - u / jnp.sqrt(damped)) / squared
        axes = (self.axes - matmul(self.axes, u[..., None]) * v[:, None]) * growth[..., None]
        # The first step has no length, and teaches nothing.
        informed = jnp.all(jnp.isfinite(axes), axis=(1, 2))
        return select(informed, BFGS(axes, grown - v * dot(u, grown)), BFGS(self.axes, slope))


class LBFGS(AbstractCarried):
    """As `BFGS`, but the axes are the coordinates', and optax keeps the last steps in `memory`.

    It rescales all directions at each step, where BFGS needs a step to learn each one.
    """

    axes: Float[Array, "n d"]
    slope: Float[Array, "n d"]
    newton: Float[Array, "n d"]
    memory: PyTree[Array]

    def after(self, size: Float[Array, "n 1"], u: Float[Array, "n d"], slope: Array) -> "LBFGS":
        """Learn from the `slope` at the end of the step `size`·u, and find the next Newton step."""
        solver = _solver()
        # A step that finds no curvature would turn the next one downhill.
        is_curved = dot(u, self.slope - slope)[:, 0] > 0
        memory = select(is_curved, self.memory, jax.vmap(solver.init)(slope))
        # optax mixes its integer types, which a caller may have forbidden.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            descent, memory = jax.vmap(solver.update)(-slope, memory, memory.params + size * u)
        # Then only the scout's radius limits the step.
        newton = select(is_curved, -descent, slope / LEAST_CURVATURE)
        return LBFGS(self.axes, slope, newton, memory)


def _solver() -> Any:
    import optax  # Only here, since it takes longer to import than all the rest.

    return optax.scale_by_lbfgs()


def first_axes(factors: Float[Array, "n d d"]) -> Float[Array, "n d *d"]:
    """The axes from which to climb where the density is thought to have these shapes."""
    return factors if factors.shape[1] <= MANY_DIMENSIONS else xp.linalg.norm(factors, axis=2)


def first_guess(axes: Float[Array, "n d *d"]) -> BFGS | LBFGS:
    """Before any step: BFGS if the axes are matrices, and L-BFGS if they are lengths."""
    flat = jnp.zeros(axes.shape[:2], axes.dtype)
    if axes.ndim == 3:
        return BFGS(axes, flat)
    return LBFGS(axes, flat, flat, jax.vmap(_solver().init)(flat))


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


def climb(
    target: Target, scouts: Scouts, by_differences: Bool[Array, ""] | bool
) -> tuple[Scouts, Counters]:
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


def _step(
    target: Target, old: Scouts, by_differences: Bool[Array, ""] | bool
) -> tuple[Scouts, Counters]:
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
