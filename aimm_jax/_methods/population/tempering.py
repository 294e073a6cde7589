"""Heating: how far to raise the temperature, when, and the resampling that follows."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.numerics import bisect, select
from ..._base.programs import bookkeeping
from ..._base.random import split, uniform
from ..._base.staging import replace
from ..._base.trees import library
from ..._mixture.mixture import take
from .constants import KEPT_ESS, MOST_CORRELATION, PATIENCE
from .state import Origins, State


def next_step(energy: Float[Array, " n"], room: Float[Array, ""]) -> Float[Array, ""]:
    """The largest Δt ≤ `room` at which the weights exp(Δt·energy) keep enough effective size.

    `energy` is log π − log Q0 less its maximum. Steps of 1e-10 occur, so the search is on log Δt.
    """
    needed = KEPT_ESS * jnp.sum((energy > -jnp.inf).astype(float))

    def is_gentle(log_step: Array) -> Array:
        weights = jax.lax.optimization_barrier(jnp.exp(jnp.exp(log_step) * energy))
        return jnp.sum(weights) ** 2 >= needed * jnp.sum(weights**2)

    least = jnp.array(math.log(jnp.finfo(energy.dtype).tiny) + 1)
    log_room = jnp.maximum(jnp.log(room), least)
    return jnp.minimum(jnp.exp(bisect(is_gentle, least, log_room + 1, 16)), room)


def resample(weights: Float[Array, " n"], offset: Float[Array, ""] | float) -> Int[Array, " n"]:
    """Systematic resampling. A walker of weight zero is never drawn."""
    xp, n = library(weights), len(weights)
    ends = xp.where(weights > 0, xp.cumsum(weights), 0)
    ends = np.maximum.accumulate(ends) if xp is np else jax.lax.cummax(ends)
    return xp.minimum(xp.searchsorted(ends, (xp.arange(1.0, n + 1) - offset) / n * ends[-1]), n - 1)


def _correlation(a: Float[Array, "n d"], b: Float[Array, "n d"]) -> Float[Array, ""]:
    """The largest, over coordinates, of a correlation that outliers cannot sway."""
    centre = jnp.mean(b, axis=0, keepdims=True)
    a, b = a - centre, b - centre
    unit = jnp.mean(jnp.abs(b), axis=0, keepdims=True) + float(jnp.finfo(a.dtype).tiny)
    # Otherwise XLA computes each tanh again for every mean.
    a, b = jax.lax.optimization_barrier((jnp.tanh(a / (2 * unit)), jnp.tanh(b / (2 * unit))))
    means = [jnp.mean(x, axis=0) for x in (a, b, a * a, b * b, a * b)]
    variances = (means[2] - means[0] ** 2) * (means[3] - means[1] ** 2)
    return jnp.max((means[4] - means[0] * means[1]) / jnp.sqrt(variances + 1e-12))


@bookkeeping
def heat(state: State) -> State:
    """Raise the temperature and resample, if the walkers are ready for it."""
    schedule, walkers = state.schedule, state.walkers
    now = schedule.temperature
    alive = walkers.log_target > -jnp.inf
    energy = jnp.where(alive, walkers.log_target - walkers.log_start, -jnp.inf)
    top = jnp.max(energy)
    step = next_step(energy - top, 1 - now)
    weights = jnp.where(energy > -jnp.inf, jnp.exp(step * (energy - top)), 0)
    key, uniform_key = split(state.key)
    sources = resample(weights, uniform(uniform_key, ()))
    resampled = jax.tree.map(lambda x: take(x, sources), walkers)
    gain = step * top + jnp.log(jnp.sum(weights) / jnp.sum(alive.astype(float)))

    mixed = _correlation(walkers.position, state.origins.position) < MOST_CORRELATION
    stalled = ~mixed & (schedule.num_waited + 1 >= PATIENCE)
    heated = replace(
        schedule,
        temperature=jnp.where(step >= 1 - now, 1, now + step),
        log_evidence=schedule.log_evidence + gain,
        num_waited=jnp.int32(0),
        num_stalls=schedule.num_stalls + stalled.astype(jnp.int32),
    )
    waiting = replace(schedule, num_waited=schedule.num_waited + 1)
    after, before = (
        (resampled, Origins(resampled.position), heated),
        (walkers, state.origins, waiting),
    )
    walkers, origins, schedule = select(mixed | stalled, after, before)
    return replace(state, key=key, walkers=walkers, origins=origins, schedule=schedule)
