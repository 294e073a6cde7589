"""Walkers without a gradient go from Q0 to π along Q0^(1−t) π^t, while the mixture grows."""

import math

from jaxtyping import Array, Float

from .._base.arrays import barrier, xp
from .._base.numerics import bisect
from .._moves.independence import Points

# Each rise in t keeps this share of the walkers' effective size.
_KEPT_ESS = 0.6


def energy(points: Points) -> Float[Array, " n"]:
    """log π − log Q0, by which a rise in t weighs a point."""
    return xp.where(points.log_target > -xp.inf, points.log_target - points.log_start, -xp.inf)


def next_rise(energies: Float[Array, " n"], room: Float[Array, ""]) -> Float[Array, ""]:
    """The largest Δt ≤ `room` at which the weights exp(Δt·energy) keep enough effective size.

    Rises of 1e-10 occur, so the search is on log Δt.
    """
    below = energies - xp.max(energies)

    def is_gentle(log_rise: Array) -> Array:
        weights = barrier(xp.exp(xp.exp(log_rise) * below))
        return xp.sum(weights) ** 2 >= _KEPT_ESS * len(below) * xp.sum(weights**2)

    least = xp.array(math.log(xp.finfo(below.dtype).tiny) + 1)
    log_room = xp.maximum(xp.log(room), least)
    return xp.minimum(xp.exp(bisect(is_gentle, least, log_room + 1, 16)), room)
