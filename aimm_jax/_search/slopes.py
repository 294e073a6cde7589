"""The slope of log π along given axes, from its gradient or by finite differences."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import matmul
from .._base.numerics import finite, select
from .._base.staging import either
from .._target.counters import Counters
from .._target.target import Target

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
