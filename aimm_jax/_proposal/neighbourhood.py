"""The chains' recent states, and the covariance of those near a point."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import bisect, count, invert, matmul
from .._base.trees import float_dtype
from .mixture import is_sound

# Halvings of the range of log distances: enough to miss a count by a few states at most.
_BISECTIONS = 16
# A covariance is singular if rounding could explain what is left of a coordinate's variance,
# given the others. This is the least share left, in units of the machine epsilon.
_LEAST_PIVOT = 30
# Until the history has full rank, a component gets this multiple of Σ0.
_FALLBACK_SHRINKAGE = 0.1


class History(eqx.Module):
    """A ring of the last distinct states, each with the number of steps for which it was held."""

    columns: Float[Array, "d size"]
    repeats: Float[Array, " size"]
    num_added: Int[Array, ""]

    @classmethod
    def empty(cls, size: int, dimension: int) -> "History":
        dtype = float_dtype()
        arrays: Any = (np.zeros((dimension, size), dtype), np.zeros(size, dtype), np.int32(0))
        return cls(*arrays)

    @property
    def num_held(self) -> Int[Array, ""]:
        return jnp.minimum(self.num_added, len(self.repeats))

    def add(
        self, states: Float[Array, "n d"], repeats: Int[Array, " n"], wanted: Bool[Array, " n"]
    ) -> "History":
        """Write the `wanted` states over the oldest."""
        size, ranks = len(self.repeats), jnp.cumsum(wanted, dtype=jnp.int32)
        survives = wanted & (ranks > ranks[-1] - size)
        slots = jnp.where(survives, (self.num_added + ranks - 1) % size, size)
        return History(
            jnp.asarray(self.columns).at[:, slots].set(states.T, mode="drop"),
            jnp.asarray(self.repeats).at[slots].set(repeats.astype(states.dtype), mode="drop"),
            self.num_added + ranks[-1],
        )

    def distances(
        self, centre: Float[Array, " d"], metric: Float[Array, "d d"]
    ) -> Float[Array, " size"]:
        """The Mahalanobis distance D_M to each state, or inf. `metric` is Σ0's Cholesky factor."""
        whitened = matmul(invert(metric), self.columns - centre[:, None])
        distances = jnp.sqrt(jnp.sum(whitened**2, axis=0))
        return jnp.where((self.repeats > 0) & jnp.isfinite(distances), distances, jnp.inf)

    def factor(self, centre: Float[Array, " d"], members: Bool[Array, " size"]) -> Array:
        """The Cholesky factor of the members' covariance, repeats counted; NaN if singular."""
        shares = jnp.where(members, self.repeats, 0)
        shares = (shares / jnp.sum(shares))[None]
        offsets = jnp.where(members[None], self.columns - centre[:, None], 0)
        offsets = (offsets - jnp.sum(offsets * shares, axis=1, keepdims=True)) * jnp.sqrt(shares)
        covariance = matmul(offsets, offsets.T)
        factor = jnp.linalg.cholesky(covariance)
        least = _LEAST_PIVOT * float(jnp.finfo(factor.dtype).eps) * jnp.diagonal(covariance)
        full_rank = jnp.all(jnp.diagonal(factor) ** 2 > least) & (count(members) > len(centre) + 1)
        return jnp.where(full_rank & is_sound(centre, factor, invert(factor)), factor, jnp.nan)


def nearest(distances: Float[Array, " size"], number: Int[Array, ""]) -> Bool[Array, " size"]:
    """About the `number` least of the finite distances, and never fewer while there are more."""
    finite = jnp.isfinite(distances)
    nearness = -jnp.log(jnp.maximum(distances, jnp.finfo(distances.dtype).tiny))
    farthest = jnp.min(jnp.where(finite, nearness, jnp.inf))
    edge = bisect(
        lambda edge: count(nearness >= edge) >= number, farthest, jnp.max(nearness), _BISECTIONS
    )
    return finite & (nearness >= edge)


def log_determinant(factor: Float[Array, "d d"]) -> Float[Array, ""]:
    """Of the covariance whose Cholesky factor this is."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


def local_factor(
    history: History,
    centre: Float[Array, " d"],
    distances: Float[Array, " size"],
    number: Int[Array, ""],
    metric: Float[Array, "d d"],
    log_floor: Float[Array, ""] | float,
) -> Float[Array, "d d"]:
    """The Cholesky factor of Cov(N(x | X1, ..., Xn)), over the `number` nearest states.

    As in the paper's first remark, the neighbourhood grows until det Σ ≥ δ = exp(`log_floor`).
    If the whole history falls short, its covariance is scaled up to δ.
    """

    def too_small(carry: tuple[Array, Array, Array]) -> Array:
        tried, _, factor = carry
        return (tried < history.num_held) & ~(log_determinant(factor) >= log_floor)

    def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = carry[1]
        return number, 2 * number, history.factor(centre, nearest(distances, number))

    first = jnp.zeros_like(number), number, jnp.full_like(metric, jnp.nan)
    factor = jax.lax.while_loop(too_small, widen, first)[2]
    factor = jnp.where(jnp.isnan(factor[0, 0]), math.sqrt(_FALLBACK_SHRINKAGE) * metric, factor)
    shortfall = jnp.maximum(log_floor - log_determinant(factor), 0)
    return factor * jnp.exp(shortfall / (2 * len(centre)))
