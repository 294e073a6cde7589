"""The scouts' climbs, and how their ends are entered in the table of peaks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.numerics import select
from ..._base.portable import Values, arrays
from ..._base.programs import compiled
from ..._base.staging import AbstractCarried, Partitioned, repeat, replace
from ..._mixture.mixture import take
from ..._problem.tally import Tally
from ..._problem.target import Target
from .climb import Scouts, climb
from .constants import DEPTH, DEPTH_A_DIMENSION, LEAST_NEW_PEAKS, MOST_NAN_GRADIENTS, MOST_NEW_PEAKS
from .launch import Departures
from .measure import log_normal_mass, shape
from .peaks import Peaks, for_table, is_near


class Arrivals(AbstractCarried):
    """Where each scout stopped, the axes that it had learned, and whether that is a peak.

    `is_blind` says that too many gradients were NaN for any of it to count.
    """

    position: Float[Values, "n d"]
    height: Float[Values, " n"]
    axes: Float[Values, "n d d"]
    at_peak: Bool[Values, " n"]
    origins: Int[Values, " n"]
    is_blind: Bool[Values, ""]
    tally: Tally


@compiled
def arrive(target: Target, departures: Departures, by_differences: Partitioned) -> Arrivals:
    scouts = Scouts.at(departures.position, departures.axes, departures.wanted)
    scouts, tally = climb(target, scouts, by_differences.value)
    flawed, made = tally.num_nan_gradients.astype(float), tally.num_evaluations.astype(float)
    is_blind = flawed > MOST_NAN_GRADIENTS * made
    # A straggler is no peak, but the highest is the best that is known.
    at_peak = ~is_blind & (scouts.height > -jnp.inf)
    at_peak &= ~scouts.climbing | (scouts.height == jnp.max(scouts.height))
    ends = scouts.position, scouts.height, scouts.guess.axes
    return Arrivals(*ends, at_peak, departures.origins, is_blind, tally)


@for_table
@compiled
def enter(
    peaks: Peaks,
    target: Target,
    ends: Arrivals,
    first_label: Int[Array, ""],
    by_differences: Partitioned,
) -> tuple[Peaks, Tally]:
    """Count each end as a hit on a known peak or, highest first, make a new peak of it."""
    xp, d, least = arrays(), target.dimension, LEAST_NEW_PEAKS[target.host is not None]

    def claim(peaks: Peaks, left: Array) -> tuple[Peaks, Array]:
        match = peaks.match(ends.position, ends.height)
        claimed = left & match.is_explained & is_near(match.depth, d)
        return replace(peaks, hits=peaks.hit_by(match.slot, claimed, ends.origins)), left & ~claimed

    def going(carry: tuple[Values, Peaks, Array, Tally]) -> Array:
        done, peaks, left, _ = carry
        floor = take(peaks.heights, xp.argmax(peaks.log_masses)) - DEPTH - DEPTH_A_DIMENSION * d
        return (done < MOST_NEW_PEAKS) & xp.any(left & ((done < least) | (ends.height > floor)))

    def add(carry: tuple[Values, Peaks, Array, Tally]) -> tuple[Values, Peaks, Array, Tally]:
        done, peaks, left, tally = carry
        best = xp.argmax(xp.where(left, ends.height, -np.inf))
        peak, height, axes = (take(x, best) for x in (ends.position, ends.height, ends.axes))
        factor, spent = shape(target, peak, axes, by_differences.value)
        factor = factor.astype(height.dtype)
        log_mass = log_normal_mass(height, factor).astype(height.dtype)
        slot, is_heavier = xp.argmin(peaks.log_masses), log_mass > xp.min(peaks.log_masses)
        shapes = peaks.shapes.insert(slot, peak, factor, log_mass, is_heavier)
        new = (xp.arange(shapes.capacity) == slot) & (shapes.log_weights == log_mass)
        entry = Peaks(None, height, np.int32(0), first_label + done, 0.0)  # type: ignore
        peaks = replace(select(new, entry, replace(peaks, shapes=None)), shapes=shapes)
        peaks, left = claim(peaks, left)
        return done + 1, peaks, left & (xp.arange(len(left)) != best), tally + spent

    _, peaks, _, tally = repeat(going, add, (np.int32(0), *claim(peaks, ends.at_peak), ends.tally))
    return peaks, tally
