"""Statistics of periodic coordinates, which do not depend on where the circle was cut.

A period of zero marks a coordinate on the line.
"""

import math
from typing import Any

from jaxtyping import Float

from .._base.staging import replace
from .._base.trees import namespace
from .convergence import Convergence, Values, convergence

Draws = Float[Values, "chain draw n"]
Periods = Float[Values, " n"]


def around_mean(draws: Draws, periods: Periods) -> tuple[Draws, Periods, Periods]:
    """Each draw's angle from the circular mean, within ±π; that mean; and a radian's length."""
    xp = namespace((draws, periods))
    radian = xp.where(periods > 0, periods, 1).astype(draws.dtype) / (2 * math.pi)
    angles = (draws - draws[:1, :1]) / radian[None, None]
    mean = xp.arctan2(xp.sin(angles).mean(axis=(0, 1)), xp.cos(angles).mean(axis=(0, 1)))
    angles = angles - mean[None, None]
    turns = xp.round(angles / (2 * math.pi))
    return angles - 2 * math.pi * turns, draws[0, 0] + radian * mean, radian


def recut(draws: Draws, periods: Periods | None) -> Draws:
    """With each periodic coordinate centred on its circular mean, and cut opposite to that."""
    if periods is None:
        return draws
    angles, _, radian = around_mean(draws, periods)
    return namespace(angles).where((periods > 0)[None, None], angles * radian[None, None], draws)


def circular_convergence(draws: Draws, periods: Periods | None, *subchains: Any) -> Convergence:
    """The `convergence` of the recut draws.

    An angle δ from the circular mean moves that mean by sin δ / E cos δ, where it would move a
    plain mean by δ. The error of the mean is scaled to match.
    """
    found = convergence(recut(draws, periods), *subchains)
    if periods is None:
        return found
    angles = around_mean(draws, periods)[0]
    xp, axes = namespace(angles), (0, 1)
    plain = angles.std(axis=axes) * xp.cos(angles).mean(axis=axes)
    applies = (periods > 0) & (plain > 0)
    scale = xp.where(applies, xp.sin(angles).std(axis=axes) / xp.where(applies, plain, 1), 1)
    return replace(found, mcse_mean=found.mcse_mean * scale)
