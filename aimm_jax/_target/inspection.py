"""Checks of the density itself: its gradient before a run, and its values at the draws after it."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.jaxprs import equations
from .._base.numerics import finite, share
from .._base.programs import seldom_run
from .._base.staging import AbstractCarried, replace
from .._base.traced import Traced, has_own_rules
from .counters import Counters
from .indices import indexing_lines, misdirected
from .rounding import STENCIL, Exact, distortion, lines, noise, shaken
from .target import Target

# The draws at which the density is inspected, and the points that have a stencil. Among 64, one
# draw from a far tail that is wrong by a factor of e would be enough for a flag.
NUM_DRAWS, _NUM_LINES = 128, 16
# Two difference quotients have converged within the first of these shares, and contradict the
# gradient beyond the second. A solver's gradient is far nearer than that.
_CONVERGED, _CONTRADICTED = 0.01, 0.1
# A stray index matters if it moves log π by more than this, and by so many times its rounding.
_LEAST_CHANGE, _ROUNDINGS = 1e-3, 64


def doubts_gradient(density: Traced) -> bool:
    """JAX's own derivative can be wrong only where it was told to stop."""
    stops = any(e.primitive.name == "stop_gradient" for e in equations(density.jaxpr))
    return stops or has_own_rules(density.jaxpr)


@seldom_run
def contradicts_gradient(
    target: Target, points: Float[Array, "n d"]
) -> tuple[Bool[Array, ""], Counters]:
    """Whether difference quotients do, at a good share of these points."""
    steps, stencils = lines(points[:: len(points) // _NUM_LINES][:_NUM_LINES])
    values, gradients, _, counters = target.differentiate(stencils.reshape(-1, target.dimension))
    values = values.reshape(len(steps), -1)
    slopes = jnp.sum(gradients.reshape(stencils.shape)[:, 2] * steps, axis=1)
    near, far = (values[:, 3] - values[:, 1]) / 2, (values[:, 4] - values[:, 0]) / 4
    rounding = _ROUNDINGS * float(jnp.finfo(values.dtype).eps) * jnp.abs(values[:, 2])
    is_clear = jnp.abs(near - far) + rounding < _CONVERGED * jnp.abs(near)
    is_wrong = is_clear & (jnp.abs(slopes - near) > _CONTRADICTED * jnp.abs(near))
    # The search notices for itself a gradient that is NaN.
    is_wrong &= counters.num_nan_gradients == 0
    return share(is_wrong) > 0.25, Counters.empty(target.dimension).counting(counters)


class Findings(AbstractCarried):
    """The error that rounding makes in log π, its `worst` at one of the `draws` that were
    inspected, and whether an index out of range changes it at one."""

    rounding: Float[Array, ""]
    worst: Float[Array, ""]
    has_stray_index: Bool[Array, ""]
    draws: Float[Array, "n d"] | None


def cost_of_inspection(target: Target, num_peaks: int) -> int:
    """In evaluations."""
    if (density := target.density) is None:
        return 0
    ways = 2 + bool(indexing_lines(density))
    return ways * (NUM_DRAWS + num_peaks) + _NUM_LINES * len(STENCIL)


@seldom_run
def inspect(
    target: Target,
    exact: Exact | None,
    draws: Float[Array, "n d"],
    peaks: tuple[Float[Array, "m d"], Float[Array, " m"]],
) -> Findings:
    """`peaks` are the tops of modes with their shares, which rounding may have made too small."""
    density, (n, d) = target.density, draws.shape
    assert density is not None
    stencils = lines(draws[:: n // _NUM_LINES])[1]
    points, shares = jnp.concatenate([draws, peaks[0]]), peaks[1]
    values = _values(target, density, jnp.concatenate([points, stencils.reshape(-1, d)]))
    values, rounding = values[: len(points)], noise(values[len(points) :].reshape(_NUM_LINES, -1))
    has_stray_index = _moves(target, misdirected(density), points, values, rounding)[:n].any()
    errors = _errors(target, exact, points, values)
    errors = jnp.where(jnp.isfinite(values) & ~jnp.isnan(errors), errors, 0)
    gained = jnp.sum(finite(shares * jnp.expm1(jnp.maximum(errors[n:], 0))))
    rounding = jnp.max(jnp.stack([rounding, distortion(errors[:n]), gained / (1 + gained)]))
    return Findings(rounding, jnp.max(jnp.abs(errors[:n])), has_stray_index, draws)


def _values(target: Target, density: Traced, points: Float[Array, "n d"]) -> Float[Array, " n"]:
    return target.map(lambda x: density(target.space.to_position(x)[0])[0], points)


def _errors(target: Target, exact: Exact | None, points: Array, values: Array) -> Array:
    assert target.density is not None
    if exact is not None:
        # A density that calls the host, or insists on float32, may fail in any way.
        with contextlib.suppress(Exception):
            return exact(target.space.to_position(points)[0], values)
    return _values(target, shaken(target.density), points) - values


def _moves(
    target: Target, other: Traced | None, points: Array, values: Array, rounding: Array | float
) -> Bool[Array, " n"]:
    if other is None:
        return jnp.zeros(len(points), bool)
    found = _values(target, other, points)
    rounding += float(jnp.finfo(values.dtype).eps) * jnp.abs(finite(values))
    differs = jnp.abs(found - values) > _LEAST_CHANGE + _ROUNDINGS * rounding
    return differs | (jnp.isfinite(found) != jnp.isfinite(values))


@seldom_run
def _differs(target: Target, other: Traced | None, points: Float[Array, "n d"]) -> Bool[Array, ""]:
    assert target.density is not None
    return _moves(target, other, points, _values(target, target.density, points), 0.0).any()


def stray_line(target: Target, draws: Float[Array, "n d"]) -> str:
    """Where in the user's code the first index strays that matters."""
    density, target = target.density, replace(target, sharding=None)
    assert density is not None
    *first, (last, _) = indexing_lines(density).items()
    for line, among in first:
        if _differs(target, misdirected(density, among), jax.device_get(draws)):
            return line
    return last
