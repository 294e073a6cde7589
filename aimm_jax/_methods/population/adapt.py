"""The half of a warm-up round that learns: refit, prune and increment.

None of it evaluates the target, so one compilation serves every target of a dimension.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.numerics import pick, select, share
from ..._base.programs import bookkeeping, numerical
from ..._base.random import split, uniform
from ..._base.staging import AbstractCarried, replace
from ..._mixture.mixture import Mixture
from ..._mixture.refit import Cloud, compact, refit
from ..._moves.independence import Points, log_ratio
from .constants import (
    AVERAGE_AFTER,
    CANDIDATE_THRESHOLD,
    EMPHASIS,
    FLATTENING,
    GRACE,
    GROW_UNTIL,
    LEAST_EXCESS,
    LEAST_FITTED_WEIGHT,
    LONE_THRESHOLD,
    MEDIAN_SAMPLE,
    MOST_EMPHASISED,
    MOST_TRIES,
    MOST_URGENT_TRIES,
    POINTS_A_PARAMETER,
    PRICE,
    THRESHOLD,
    URGENT_THRESHOLD,
)
from .increment import increment
from .settle import Cover, settle
from .state import RecentRounds, State


class Findings(AbstractCarried):
    """The history's emphasised weights, and log Q at the walkers, candidates and proposals."""

    weights: Float[Array, " history"]
    log_proposals: Float[Array, "3 walkers"]


def _num_parameters(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def _median(log_weights: Float[Array, " walkers"]) -> Float[Array, ""]:
    """The median of a few finite values; the largest of all if there is none."""
    few = log_weights[:: max(len(log_weights) // MEDIAN_SAMPLE, 1)]
    finite = few > -jnp.inf
    ranks = jnp.sum(((few[None] < few[:, None]) & finite[None]).astype(float), axis=1)
    value = jnp.max(jnp.where(2 * ranks < jnp.sum(finite.astype(float)), few, -jnp.inf))
    return jnp.where(value > -jnp.inf, value, jnp.max(log_weights))


@numerical
def adapt(state: State, history: RecentRounds) -> tuple[State, Findings]:
    """Refit the mixture, and see how it covers the walkers and the candidates."""
    cloud = history.cloud(state.schedule.history_temperatures, state.schedule.temperature)
    state, emphasised = _refit(state, history.points, cloud)
    groups = state.walkers, state.candidates.points, state.latest.points
    # The walkers' axis stays first, or a mesh would gather every point.
    points: Points = jax.tree.map(lambda *x: jnp.stack(x, axis=1), *groups)
    log_proposals = state.proposal.log_prob(points).T
    return state, Findings(emphasised.weights, log_proposals)


@bookkeeping
def respond(state: State, history: RecentRounds, findings: Findings) -> State:
    """Add components where the refitted mixture is still thin, and end the round."""
    key, uniform_key = split(state.key)
    position = history.points.position.reshape(len(findings.weights), -1)
    cloud = Cloud(position, findings.weights, history.fresh.ravel())
    state, cover = _survey(replace(state, key=key), findings.log_proposals)
    state, rescued = _grow(state, cloud, cover, uniform(uniform_key, (2,)))
    return settle(state, cover, rescued)


def _refit(state: State, points: Points, cloud: Cloud) -> tuple[State, Cloud]:
    """One EM step on the history, then drop the components that do not pay their way."""
    schedule, mixture = state.schedule, state.report.mixture
    log_mixture = mixture.log_prob(points.position)
    log_proposal = state.proposal.blend(points.log_start, log_mixture)
    log_weights = log_ratio(points.log_tempered(schedule.temperature), log_proposal)
    ceiling = _median(log_weights[:, state.column]) + math.log(MOST_EMPHASISED)
    weights = cloud.weights * jnp.exp(EMPHASIS * jnp.minimum(log_weights.ravel() - ceiling, 0))
    cloud = replace(cloud, weights=weights / jnp.sum(weights))

    maturity = jnp.maximum(jnp.minimum(state.ages, schedule.num_settled) - AVERAGE_AFTER, 0)
    # A new warp may have emptied the history, and its own normal is better than a round or two.
    filled = share(jnp.any(points.log_target > -jnp.inf, axis=0))
    pace = jnp.where(state.straightening.num_kept > 0, filled, 1)
    gains = 2 * pace / (2 + maturity.astype(float))
    mixture, worth = refit(mixture, cloud, log_mixture.ravel(), gains)
    active = mixture.active & ~_worthless(mixture, worth, state.ages, cloud.effective_size())
    log_weights = FLATTENING * jnp.maximum(mixture.log_weights, math.log(LEAST_FITTED_WEIGHT))
    mixture = replace(mixture, active=active, log_weights=log_weights)
    mixture, ages = compact(mixture, state.ages + 1)
    state = replace(state, ages=jnp.where(mixture.active, ages, 0))
    return state.with_report(mixture=mixture), cloud


def _worthless(
    mixture: Mixture, worth: Float[Array, " slots"], ages: Int[Array, " slots"], size: Array
) -> Bool[Array, " slots"]:
    """Components that no point needs, and some of those worth less than their price.

    Two that stand in for each other are each worth nothing, so they must not all go at once.
    """
    judged = mixture.active & (ages >= GRACE) & (mixture.weights < jnp.max(mixture.weights))
    is_least = jnp.arange(mixture.capacity) == jnp.argmin(jnp.where(judged, worth, jnp.inf))
    cheap = worth < PRICE * _num_parameters(mixture.dimension) / size
    unused = mixture.weights * size < 0.1
    has_turn = (ages + jnp.arange(mixture.capacity, dtype=jnp.int32)) % GRACE == 0
    return judged & (unused | (cheap & (is_least | has_turn)))


def _survey(state: State, log_proposals: Float[Array, "3 walkers"]) -> tuple[State, Cover]:
    """Weigh the walkers and the candidates, and let each proposal displace a lighter candidate."""
    now, (at_walkers, at_old, at_new) = state.schedule.temperature, log_proposals
    old, new = state.candidates.points, state.latest.points
    walking = log_ratio(state.walkers.log_tempered(now), at_walkers)
    level = _median(walking)
    old_now, new_now = (
        log_ratio(old.log_tempered(now), at_old),
        log_ratio(new.log_tempered(now), at_new),
    )
    # A candidate on the slope of a small mode may be light at t = 1, but it stays while heavy.
    busy = old_now > jnp.maximum(new_now, level + math.log(CANDIDATE_THRESHOLD))
    displaced = ~busy & (log_ratio(new.log_target, at_new) > log_ratio(old.log_target, at_old))
    candidates = select(displaced, state.latest, state.candidates)
    waiting = jnp.where(displaced, new_now, old_now)
    cover = Cover(at_walkers, level, walking - level, waiting - level)
    return replace(state, candidates=candidates), cover


def _grow(
    state: State, cloud: Cloud, cover: Cover, uniforms: Float[Array, " 2"]
) -> tuple[State, Bool[Array, ""]]:
    """Up to two increments, at walkers drawn by their squared log excess over the threshold.

    The first goes to a candidate instead if one calls for it; the flag says whether one did.
    """
    mixture, candidates = state.report.mixture, state.candidates
    parameters = (mixture.num_active + 1).astype(float) * _num_parameters(mixture.dimension)
    growing = cloud.effective_size() > POINTS_A_PARAMETER * parameters
    growing &= state.schedule.num_settled < GROW_UNTIL
    # The median W is about Z over the acceptance rate.
    claims = jnp.clip(cover.walkers - jnp.log(THRESHOLD * state.tuning.acceptance), 0, 5)
    thin = (jnp.mean(claims) > LEAST_EXCESS) | (jnp.max(cover.walkers) > math.log(LONE_THRESHOLD))
    ends = jnp.cumsum(claims**2)
    chosen = jnp.sum(ends[None] < ((1 - uniforms) * ends[-1])[:, None], axis=1)

    urgent = cover.candidates > math.log(URGENT_THRESHOLD)
    allowed = jnp.where(urgent, jnp.int32(MOST_URGENT_TRIES), jnp.int32(MOST_TRIES))
    calls = jnp.where(candidates.num_tries < allowed, cover.candidates, -jnp.inf)
    caller, call = jnp.argmax(calls), jnp.max(calls)
    rescued = call > jnp.log(jnp.where(growing, CANDIDATE_THRESHOLD, URGENT_THRESHOLD))
    # Tempering in many dimensions always has a heavy candidate, whose component is soon dropped.
    on_trial = jnp.any(mixture.active & (state.ages <= GRACE))
    rescued &= growing | ~on_trial | (state.schedule.temperature == 1)
    candidate = pick(candidates, caller)
    first = select(rescued, candidate.points, pick(state.walkers, chosen[0]))
    places = jax.tree.map(lambda *x: jnp.stack(x), first, pick(state.walkers, chosen[1]))
    log_peaks = places.log_tempered(state.schedule.temperature) - cover.level

    def add(i: Array, mixture: Mixture) -> Mixture:
        return increment(mixture, cloud, places.position[i], log_peaks[i])

    grown = jax.lax.fori_loop(0, jnp.where(thin & growing, 2, rescued.astype(int)), add, mixture)
    tried = (rescued & (jnp.arange(len(calls)) == caller)).astype(jnp.int32)
    state = replace(state, candidates=replace(candidates, num_tries=candidates.num_tries + tried))
    num_increments = state.report.num_increments + grown.num_active - mixture.num_active
    return state.with_report(mixture=grown, num_increments=num_increments), rescued
