"""The scouts' climbs, and how their ends are entered in the table of peaks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import take
from .._base.numerics import select
from .._base.programs import compiled
from .._base.staging import AbstractCarried, Partitioned, replace
from .._target.counters import Counters
from .._target.target import Target
from .climb import Scouts, climb
from .constants import DEPTH, DEPTH_A_DIMENSION, LEAST_NEW_PEAKS, MOST_NAN_GRADIENTS, MOST_NEW_PEAKS
from .launch import Departures
from .measure import log_normal_mass, shape
from .slopes import Axes, as_matrices
from .table import Peaks, is_near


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
    scouts = Scouts.at(departures.position, departures.axes, departures.wanted)
    scouts, counters = climb(target, scouts, by_differences.value)
    flawed, made = counters.num_nan_gradients.astype(float), counters.num_evaluations.astype(float)
    is_blind = flawed > MOST_NAN_GRADIENTS * made
    # A straggler is no peak, but the highest is the best that is known.
    at_peak = ~is_blind & (scouts.height > -jnp.inf)
    at_peak &= ~scouts.climbing | (scouts.height == jnp.max(scouts.height))
    ends = scouts.position, scouts.height, scouts.guess.axes
    return Arrivals(*ends, at_peak, departures.origins, is_blind, counters)


def enter(
    peaks: Peaks,
    target: Target,
    ends: Arrivals,
    first_label: Int[Array, ""],
    by_differences: Any,
) -> tuple[Peaks, Counters]:
    """Count each end as a hit on a known peak or, highest first, make a new peak of it."""
    d, least = target.dimension, LEAST_NEW_PEAKS[target.host is not None]

    def claim(carry: tuple[Array, Peaks, Array, Counters]) -> tuple[Array, Peaks, Array, Counters]:
        done, peaks, left, counters = carry
        match = peaks.match(ends.position, ends.height)
        claimed = left & match.is_explained & is_near(match.depth, d)
        hits = peaks.hit_by(match.slot, claimed, ends.origins)
        return done, replace(peaks, hits=hits), left & ~claimed, counters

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
        _, peaks, left, _ = claim((done, peaks, left, counters))
        return done + 1, peaks, left & (jnp.arange(len(left)) != best), counters

    first = claim((jnp.int32(0), peaks, ends.at_peak, ends.counters))
    _, peaks, _, counters = jax.lax.while_loop(going, add, first)
    return peaks, counters
