"""Components for the peaks that the scouts have found, and a first look at their cover."""

import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import count, finite, logsumexp, resample, take, top_k, xp
from .._base.programs import decision, portable
from .._base.staging import replace
from .._diagnostics.status import Status, flag
from .._moves.independence import Points, log_ratio
from .._proposal.mixture import Mixture
from .._search.constants import LEAST_HITS, LOST_SHARE
from .._search.rounds import SearchState, is_unfinished, lead_to_mass
from .._search.table import Peaks
from .._target.defensive import Defensive
from .cover import Cover

# A component's weight is its mass to this power, so that small modes and tails are not starved.
FLATTENING = 0.7
# A peak gets a component if it holds this share of the mass...
_LEAST_SHARE = 3e-4
# ...and, where the mixture has been measured, if its W is this many times Z.
_THIN_WEIGHT = 20.0
# One mode stands for the whole target if it holds the first of these shares of the mass, and is
# alone unless another holds the second.
_DOMINANT_SHARE, _MINOR_SHARE = 0.7, 0.001


def log_masses(mixture: Mixture) -> Float[Array, " slots"]:
    """The log share of the mass that each component stands for."""
    logs = xp.log(mixture.weights) / FLATTENING
    return logs - logsumexp(logs)


@portable
def first_mixture(start: Defensive, like: Mixture) -> Mixture:
    """An earlier run's heaviest ellipsoids, or one that matches the start."""
    if start.mixture is not None:
        return heaviest(start.mixture, like)
    factor, inverse = xp.diag(start.spread), xp.diag(1 / start.spread)
    means, factors, log_weights, active, inverses = (
        x[None] for x in (start.centre, factor, xp.zeros(()), xp.array(True), inverse)
    )
    return heaviest(Mixture(means, factors, log_weights, active, inverses), like)


@portable
def heaviest(mixture: Mixture, like: Mixture) -> Mixture:
    """As many of the ellipsoids as fit, with the capacity and the degrees of freedom of `like`."""
    first = replace(mixture, df=like.df, space=None, warped=None, curved=None)
    if mixture.capacity > like.capacity:
        slots = top_k(mixture.weights, like.capacity)[1]
        first = jax.tree.map(lambda x: take(x, slots), first)
    rest = replace(like, active=xp.zeros_like(like.active), warped=None)
    return jax.tree.map(lambda x, rest: xp.concatenate([x, rest[len(x) :]]), first, rest)


@decision
def read_peaks(search: SearchState, log_evidence: Array) -> tuple[Bool[Array, ""], ...]:
    """Whether the peaks lead to the mass, whether no mode then has most of it, and whether several
    have some."""
    leads, shares = lead_to_mass(search, log_evidence), search.peaks.shares()
    return (
        leads,
        leads & (xp.max(shares) < _DOMINANT_SHARE),
        leads & (count(shares > _MINOR_SHARE) > 1),
    )


@portable
def adopt(
    mixture: Mixture, peaks: Peaks, log_mass: Float[Array, ""], log_at_peaks: Array | None = None
) -> tuple[Mixture, Int[Array, ""]]:
    """The heaviest of the mixture's components and of the peaks, and how many peaks were wanted.

    The mixture stands for `log_mass`, or for as much as the peaks if that is NaN. If its log
    density at the peaks is given, those that it covers already are left out.
    """
    log_total = peaks.log_total()
    log_mass = xp.where(xp.isnan(log_mass), log_total, log_mass)
    wanted = peaks.log_masses > xp.maximum(log_total, log_mass) + math.log(_LEAST_SHARE)
    if log_at_peaks is not None:
        wanted &= peaks.heights - log_at_peaks > log_mass + math.log(_THIN_WEIGHT)
    own = log_masses(mixture) + xp.where(xp.any(wanted), log_mass, 0)
    both = xp.concatenate([own, xp.where(wanted, peaks.log_masses, -xp.inf)])
    kept, slots = top_k(both, mixture.capacity)
    shapes = replace(peaks.shapes, df=mixture.df)
    merged = jax.tree.map(lambda *x: take(xp.concatenate(x), slots), mixture, shapes)
    log_weights = finite(FLATTENING * (kept - kept[0]))
    return replace(merged, active=kept > -xp.inf, log_weights=log_weights), count(wanted)


@portable
def weigh_cover(proposed: Points, log_proposal: Array) -> tuple[Cover, Points]:
    """The cover, from proposals alone. Also walkers that are resampled from them."""
    n = len(proposed.position)
    log_weights = log_ratio(proposed.log_target, log_proposal)
    sources = resample(log_weights, n)
    return Cover.of(log_weights), jax.tree.map(lambda x: take(x, sources), proposed)


@portable
def judge_modes(search: SearchState, mixture: Mixture, log_evidence: Array) -> Int[Array, ""]:
    """Whether the final mixture has lost a mode, and whether the search had run its course."""
    lost = search.peaks.lost_share(mixture.log_prob(search.peaks.shapes.means), log_evidence)
    is_early = is_unfinished(search, log_evidence)
    if mixture.curved is not None:
        is_early &= ~_lie_on_ridges(search.peaks, mixture, log_evidence)
    return flag(Status.MODE_LOST, lost > LOST_SHARE) | flag(Status.SEARCH_UNFINISHED, is_early)


def _lie_on_ridges(peaks: Peaks, mixture: Mixture, log_evidence: Array) -> Bool[Array, ""]:
    """Climbs stall all along a thin ridge, so new peaks never cease to turn up there. That is no
    sign of a missing mode if the flows cover them all, and have been hit often."""
    assert mixture.curved is not None
    log_weights = peaks.heights - mixture.latent(peaks.shapes.means)[1] - log_evidence
    is_covered = (log_weights < math.log(_THIN_WEIGHT)) & (mixture.curved.share > 0)
    modes, flows = peaks.matter(log_evidence), xp.asarray(mixture.curved.num_flows, np.int32)
    hits = xp.sum(xp.where(modes, peaks.basin_hits, 0), dtype=np.int32)
    return xp.all(is_covered | ~modes) & (count(modes) > flows) & (hits >= LEAST_HITS[0] * flows)


@portable
def faint_share(search: SearchState, mixture: Mixture, log_evidence: Array) -> Float[Array, ""]:
    """Of the peaks that the mixture all but misses, weighed or not. The draws seldom show their
    mass, so the weights' variance does not; and peaks that were never found are of their kind."""
    peaks = search.peaks
    is_missed = peaks.is_lost(mixture.log_prob(peaks.shapes.means), log_evidence)
    is_apart = ~peaks.is_weighed | peaks.is_mode
    shares = xp.where(
        is_missed & is_apart, xp.exp(peaks.log_masses - peaks.log_total(log_evidence)), 0
    )
    return finite(xp.sum(xp.minimum(shares, LOST_SHARE)))
