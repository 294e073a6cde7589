"""A flow for each curved mode. They are shaped one after another, the heaviest first."""

import math

import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.arrays import assign, cholesky, count, finite, logsumexp, matmul, take, xp
from .._base.programs import decision, portable
from .._base.staging import replace
from .._moves.independence import Points
from .._proposal.curved import MOST_FLOWS, Curved, TriangularMap
from .._proposal.mixture import Mixture
from .._search.constants import MATTERS
from .._search.table import Peaks
from .._target.defensive import Defensive
from .cover import log_proposal
from .draw import Offer
from .shape import Shaping
from .walk import Trail

# A peak is plain if the draws that weighed it had this effective share.
_PLAIN = 0.5
# A mode is curved if the log of an ellipsoid's volume about it exceeds its own by this much.
# Ellipsoids would lose the ends of a mode with the second figure, and nothing would show it.
_CURVED, _THIN = 1.0, 2.0
# A flow that misfits keeps e to this power of the mass.
_LOG_MISFIT_SHARE = -10.0


@decision
def are_plain(peaks: Peaks) -> Bool[Array, ""]:
    """Whether most of the mass is in peaks that are about normal. Climbs stall all along a thin
    curve, and those peaks can cover its middle so well that no proposal shows its ends."""
    return xp.sum(xp.where(peaks.efficiency > _PLAIN, peaks.shares(), 0)) > 0.5


@portable
def confine(offer: Offer, start: Defensive) -> Offer:
    """Refuse the proposals that are Q0's more than the flow's. One walker that they carried to
    another mode would spoil the regression."""
    log_q = offer.proposals.drawn.log_proposal
    log_start = log_proposal(start, offer.proposals.position, xp.full_like(log_q, -np.inf))
    heights = xp.where(log_start > log_q - math.log(2), -np.inf, offer.points.log_target)
    return replace(offer, points=replace(offer.points, log_target=heights))


def _curvature(flow: TriangularMap, trail: Trail) -> Array:
    """½ log det Cov(x) − E log |∂x / ∂z|, along the walkers' trail."""
    x = trail.past.points.position.reshape(-1, len(flow.order))
    offsets = x - xp.mean(x, axis=0, keepdims=True)
    factor = cholesky(matmul(offsets.T, offsets) / len(x))
    z, log_jacobian = flow.inverse(x)
    return finite(xp.sum(xp.log(xp.diagonal(factor) / xp.std(z, axis=0))) - xp.mean(log_jacobian))


@portable
def review(
    curved: Curved, like: Mixture, trail: Trail, shaping: Shaping, peaks: Peaks
) -> tuple[Curved, Int[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """After the first flow of `curved` has been shaped, with this `trail`.

    Returns the flows, weighted by their masses and the heaviest first; the heaviest peak that they
    miss and that is not plain; whether a flow is due there; and whether a thin mode is left for
    want of a slot.
    """
    log_mass = finite(shaping.cover.log_evidence, peaks.log_total())
    log_mass = xp.where(shaping.misfits, peaks.log_total() + _LOG_MISFIT_SHARE, log_mass)
    log_masses = assign(curved.log_masses, 0, log_mass)
    curvature, number = _curvature(curved.flow, trail), count(log_masses > -np.inf)
    curved = curved.reordered(xp.argsort(-log_masses), log_masses)

    log_covers = replace(like, curved=curved).latent(peaks.shapes.means)[1] + logsumexp(log_masses)
    is_missed = peaks.is_lost(log_covers, 0.0)
    is_plain = peaks.efficiency > _PLAIN
    waiting = xp.where(is_missed & ~is_plain & peaks.is_weighed, peaks.log_masses, -np.inf)
    is_waiting = xp.max(waiting) > peaks.log_total(logsumexp(log_masses)) + math.log(MATTERS)
    # The first flow says nothing of the others if its mode is plain, or if it misfits.
    is_unknown = (number == 1) & (take(is_plain, xp.argmax(peaks.shares())) | shaping.misfits)
    is_due = is_waiting & ((curvature > _CURVED) | is_unknown) & (number < MOST_FLOWS)
    return curved, xp.argmax(waiting), is_due, is_waiting & ~is_due & (curvature > _THIN)


@portable
def set_out(
    curved: Curved, walkers: Points, peaks: Peaks, slot: Int[Array, ""]
) -> tuple[Points, Curved]:
    """The walkers at a peak, and a straight flow with its shape in front of the others."""
    peak, factor = take(peaks.shapes.means, slot), take(peaks.shapes.cholesky_factors, slot)
    log_weights = assign(curved.log_masses, -1, take(peaks.log_masses, slot))
    curved = curved.reordered(xp.roll(xp.arange(MOST_FLOWS), 1), log_weights)
    walkers = replace(
        walkers,
        position=xp.broadcast_to(peak[None], walkers.position.shape),
        log_target=xp.full_like(walkers.log_target, take(peaks.heights, slot)),
    )
    return walkers, replace(curved, flow=TriangularMap.straight(peak, factor))
