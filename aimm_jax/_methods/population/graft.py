"""Points that stand for the target: the walkers' residuals, on roots that the probe has weighed.

Walkers learn the other coordinates given the roots long before they spread along the roots
themselves. The probe has too few points for a covariance, and plenty for a few roots.
"""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._base.portable import Values, arrays, ratio
from ..._mixture.warp import Coupling
from .constants import CREDIBLE_PROBE, LEAST_WALKERS_SHARE, MOST_LAG, TAIL_SDS, UNREACHED_WEIGHT
from .probe import Batch

_GOLDEN = (math.sqrt(5) - 1) / 2


class Grafted(eqx.Module):
    """The residuals `u`, the probe's `credit` in their bulk, the log of their mass over the
    run's Z, and the walkers' `lag`: how far their mean of a root is from the target's, over
    the target's root mean square distance from it.

    For each point of the probe, `beyond` is its share of a root's variance if it lies beyond every
    walker. `in_tails` is that share if it lies in a tail, as far as the probe is to be believed.
    """

    u: Float[Values, "n d"]
    credit: Float[Values, ""]
    log_total: Float[Values, ""]
    lag: Float[Values, ""]
    beyond: Float[Values, " probes"]
    in_tails: Float[Values, " probes"]


def graft(
    coupling: Coupling,
    seen: Float[Values, "n d"],
    batch: Batch,
    has_tails: Bool[Values, " d"] | bool = True,
) -> Grafted:
    """The probe gives the mass beyond all points `seen`. As far as it is credible it adds to their
    tails too, and replaces them if they lag."""
    xp, is_root, own = arrays(), coupling.is_root[None], coupling.inverse(seen)[0]
    outside = is_root & ((batch.u < own.min(axis=0)[None]) | (batch.u > own.max(axis=0)[None]))
    is_beyond = outside.any(axis=1)
    weights = xp.exp(xp.minimum(batch.log_weights, math.log(len(batch.u)))) / len(batch.u)
    # The run's own Z is low if its walkers lag; no one probe may raise it far.
    within = xp.where(is_beyond, 0, xp.minimum(weights, UNREACHED_WEIGHT / len(weights))).sum()
    size = ratio(weights.sum() ** 2, (weights**2).sum())
    belief = (1 - LEAST_WALKERS_SHARE) * size**2 / (size**2 + CREDIBLE_PROBE**2)
    known, probed = (xp.where(is_root, coupling.standardise(x), 0) for x in (seen, batch.position))
    offsets = ratio(probed - known.mean(axis=0)[None], known.std(axis=0)[None])
    offsets = xp.where(weights[:, None] > 0, offsets, 0)
    mean = ratio((weights[:, None] * offsets).sum(axis=0), weights.sum())
    # Grafting makes any coupling look exact, so it is kept for walkers that plainly lag.
    plain_lag = xp.abs(mean).max() - 2 * xp.sqrt(ratio(1.0, size))
    credit = belief * xp.clip(plain_lag / MOST_LAG, 0, 1)
    in_tail = xp.abs(offsets).max(axis=1) > TAIL_SDS
    masses = xp.where(is_beyond, 1, xp.where(in_tail, belief, credit)) * weights
    total = masses.sum() + xp.maximum(within, 1) - credit * within

    # Levels that fill (0, 1) evenly, in an order that has nothing to do with the points'.
    levels = xp.asarray(np.arange(len(own)) * _GOLDEN % 1) * total
    sources = xp.searchsorted(xp.cumsum(masses), levels, side="right")
    roots = batch.u[xp.minimum(sources, len(masses) - 1)]
    u = xp.where(is_root & (sources < len(masses))[:, None], roots, own)

    lags, squares = (masses[:, None] / total * x for x in (offsets, offsets**2))
    variances = squares.sum(axis=0) + 1 - masses.sum() / total
    shares = ratio(squares, xp.where(has_tails, variances, 0)[None]).max(axis=1)
    lag = ratio(xp.abs(lags.sum(axis=0)), xp.sqrt(variances)).max()
    beyond, in_tails = xp.where(is_beyond, shares, 0), xp.where(in_tail, belief * shares, 0)
    return Grafted(u, credit, xp.log(total), lag, beyond, in_tails)
