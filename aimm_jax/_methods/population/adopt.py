"""What the population takes from the scouts: components for their peaks, and walkers on them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.numerics import count, select
from ..._base.portable import Values, arrays
from ..._base.programs import bookkeeping, seldom_run
from ..._base.random import split, uniform
from ..._base.staging import on_host, replace
from ..._diagnostics.status import Status, flag
from ..._mixture.mixture import take
from ..._moves.independence import Points, evaluate
from ..._problem.reach import TAIL_ROOM
from ..._problem.target import Target
from ..method import Course
from ..scouts.constants import RUGGED
from ..scouts.peaks import Peaks, is_near
from .constants import (
    CREDIBLE_EFFICIENCY,
    DOUBTFUL_ACCEPTANCE,
    DOUBTFUL_WEIGHTS,
    FLATTENING,
    LEAST_FITTED_WEIGHT,
    LOST_SHARE,
    LOST_WEIGHT,
    MOST_ADOPTIONS,
    MOST_RECYCLED_WEIGHT,
    MOST_STALLS,
    MOST_STRAY_MASS,
    MOST_SURPLUS,
    PEAK_ROOM,
    PEAK_THRESHOLD,
    PLAIN_EFFICIENCY,
    POPULATING_ROUNDS,
    READY_ACCEPTANCE,
    READY_WEIGHT,
    START_SHARE,
    SURPLUS_A_DIMENSION,
)
from .state import RecentRounds, Stage, State
from .tempering import resample


@bookkeeping
def review(state: State, begun: Bool[Array, ""], done: Bool[Array, ""]) -> State:
    """After a wave of scouts, choose between another, tempering, and their peaks as they are.

    Peaks that importance sampling cannot weigh, such as a funnel's neck, may hold no mass at all.
    The search then waits until tempering has found an evidence to compare them with. If tempering
    stalls instead, the walkers set out from those peaks.
    """
    survey, schedule, walkers = state.survey, state.schedule, state.walkers
    peaks = survey.peaks
    log_total = peaks.log_total(survey.log_known)
    efficiency = jnp.sum(peaks.shares(survey.log_known) * peaks.efficiency)
    credible = efficiency > CREDIBLE_EFFICIENCY

    depths = peaks.match(walkers.position, walkers.log_target).depth
    complete = ~finds_stray_mass(walkers, depths, log_total - schedule.log_evidence)
    # Tempering would only lose its way in a rugged landscape.
    rugged = credible & (survey.hit_rate < RUGGED)
    stalled = schedule.num_stalls >= MOST_STALLS
    enough = stalled | (complete & ((efficiency > PLAIN_EFFICIENCY) | rugged))
    enough &= schedule.num_adoptions == 0

    tempered = schedule.temperature == 1
    waits = ~tempered & ~enough & begun & ~credible
    after = jnp.where(tempered | enough, Stage.ADOPT, Stage.ADAPT)
    stage = jnp.where(done, after, jnp.where(waits, Stage.ADAPT, Stage.SCOUT))
    room = PEAK_ROOM * jnp.linalg.norm(peaks.shapes.cholesky_factors, axis=2)
    corners = jnp.concatenate([peaks.shapes.means - room, peaks.shapes.means + room])
    reach = state.reach.around(corners, jnp.tile(_are_wanted(peaks, survey.log_known), 2))
    return replace(state, reach=reach).with_schedule(stage=stage)


def finds_stray_mass(
    walkers: Points, depths: Float[Values, " walkers"], log_mass: Float[Values, ""]
) -> Bool[Values, ""]:
    """Whether walkers that are still draws of the start weigh much away from some normals.

    They lie these `depths` below those, which hold `log_mass` over the start's mass on the support.
    """
    xp, alive = arrays(), walkers.log_target > -np.inf
    weights = xp.exp(walkers.log_target - walkers.log_start - log_mass)
    stray = xp.where(is_near(depths, walkers.position.shape[1]), 0, weights).sum()
    return ~(stray < MOST_STRAY_MASS * alive.astype(weights.dtype).sum())


def has_outgrown_peaks(state: State) -> Bool[Array, ""]:
    """Whether the peaks stood in for tempering, and have proved to hold little of the mass."""
    schedule, log_known = on_host((state.schedule, state.survey.log_known))
    surplus, d = state.log_evidence() - schedule.log_evidence, state.walkers.position.shape[1]
    untempered = (schedule.temperature == 1) & (log_known == -np.inf)
    return untempered & (surplus > MOST_SURPLUS + SURPLUS_A_DIMENSION * d)


def _are_wanted(peaks: Peaks, log_known: Float[Array, ""]) -> Bool[Array, " peaks"]:
    """Each mode's own peak, and any other that is near normal, such as the base under a spike.

    Where no tempering has covered their basins, all the heavy ones are wanted.
    """
    heavy = peaks.log_masses > peaks.log_total(log_known) + math.log(LEAST_FITTED_WEIGHT)
    return heavy & (peaks.is_mode | (peaks.efficiency > PLAIN_EFFICIENCY) | (log_known == -jnp.inf))


@bookkeeping
def adopt(state: State) -> State:
    """Give a component to each peak that the mixture covers thinly, and so go to t = 1.

    This is done once more when warm-up ends, so that no refit can lose a peak unnoticed.
    """
    schedule, report, peaks = state.schedule, state.report, state.survey.peaks
    tempered, mixture, log_known = schedule.temperature == 1, report.mixture, state.survey.log_known
    places, log_jacobians, is_unwarped = peaks.shapes.means, 0, True
    if report.warp is not None:
        (places, log_jacobians), is_unwarped = report.warp.inverse(places), ~report.warp.active
    log_weights = peaks.heights + log_jacobians - mixture.log_prob(places) - schedule.level
    log_weights = jnp.where(tempered, log_weights, jnp.inf)
    threshold = jnp.where(
        report.is_warm & (schedule.num_adoptions > 0), LOST_WEIGHT, PEAK_THRESHOLD
    )
    missing = _are_wanted(peaks, log_known) & (log_weights > jnp.log(threshold))
    log_total = peaks.log_total(log_known)
    lost = jnp.sum(jnp.where(log_weights > math.log(LOST_WEIGHT), peaks.shares(log_known), 0))
    adopting = jnp.any(missing) & is_unwarped & (schedule.num_adoptions < MOST_ADOPTIONS)

    own = jnp.log(mixture.weights) / FLATTENING
    # Without tempering, the mass that the mixture covers is known from the walkers' weights alone.
    log_covered = jnp.where(tempered & (log_known == -jnp.inf), schedule.level, log_known)
    own = jnp.where(tempered, own - jax.nn.logsumexp(own) + log_covered, -jnp.inf)
    new = jnp.where(missing, peaks.log_masses, -jnp.inf)
    both = jnp.concatenate([own, new])
    kept, slots = jax.lax.top_k(both - jax.nn.logsumexp(both), mixture.capacity)
    merged = jax.tree.map(lambda *x: take(jnp.concatenate(x), slots), mixture, peaks.shapes)
    flattened = FLATTENING * jnp.maximum(kept, math.log(LEAST_FITTED_WEIGHT))
    merged = replace(merged, active=kept > -jnp.inf, log_weights=flattened)

    # Walkers that struggled where there is little mass say nothing of the peaks.
    outweighed = jax.nn.logsumexp(new) > log_covered
    adopted = (
        replace(state, ages=jnp.zeros_like(state.ages))
        .with_tuning(needs_local_moves=state.tuning.needs_local_moves & ~outweighed)
        .with_schedule(
            stage=jnp.asarray(Stage.POPULATE),
            temperature=jnp.ones_like(schedule.temperature),
            log_evidence=jnp.where(outweighed, log_total, schedule.log_evidence),
            num_adoptions=schedule.num_adoptions + 1,
            num_waited=jnp.int32(0),
            num_stalls=jnp.where(outweighed, 0, schedule.num_stalls),
            num_settled=jnp.int32(0),
        )
        .with_report(
            mixture=merged,
            num_increments=report.num_increments + count(missing),
            is_warm=jnp.array(False),
        )
    )
    status = report.status | flag(Status.MODE_LOST, lost > LOST_SHARE)
    unchanged = state.with_schedule(stage=jnp.asarray(Stage.ADAPT)).with_report(status=status)
    return select(adopting, adopted, unchanged)


@seldom_run
def populate(target: Target, state: State) -> State:
    """Draw the walkers afresh, by importance resampling from the mixture.

    A few such rounds replace the history, before any refit can take a new component for useless.
    If the peaks alone prove a good proposal, warm-up ends at once.
    """
    schedule, report, proposal = state.schedule, state.report, state.proposal
    key, draw_key, offset_key = split(state.key, 3)
    n, is_first = len(state.walkers.position), schedule.num_waited == 0
    drawn, tally = evaluate(target, proposal.sample(draw_key, target.start, n, START_SHARE))
    log_weights = proposal.log_weights(drawn)
    level = jax.nn.logsumexp(log_weights) - math.log(n)
    weights = jnp.exp(log_weights - level)
    sources = resample(weights, uniform(offset_key, ()))
    walkers = select(
        level > -jnp.inf, jax.tree.map(lambda x: take(x, sources), drawn), state.walkers
    )
    acceptance = jnp.nan_to_num(jnp.mean(jnp.minimum(weights, jnp.roll(weights, 1))))
    untempered = state.survey.log_known == -jnp.inf
    ready = (
        untempered & is_first & (acceptance > READY_ACCEPTANCE) & (jnp.max(weights) < READY_WEIGHT)
    )
    doubts = jnp.stack([jnp.max(weights) > DOUBTFUL_WEIGHTS[0], acceptance < DOUBTFUL_ACCEPTANCE])

    old = state.history.points
    old = replace(old, log_target=jnp.where(is_first, -jnp.inf, old.log_target))
    state = replace(
        state,
        key=key,
        walkers=walkers,
        history=replace(state.history, points=old),
        reach=state.reach.around(walkers.position, walkers.log_target > -jnp.inf, TAIL_ROOM),
    ).with_report(tally=report.tally + tally, num_rounds=report.num_rounds + 1)
    capped = jnp.minimum(log_weights - level, math.log(MOST_RECYCLED_WEIGHT))
    state = state.remember(RecentRounds(drawn, capped, jnp.ones(n, bool)))
    entry = Course(
        state.report.tally.num_evaluations,
        schedule.temperature,
        report.mixture.num_active,
        acceptance,
        jnp.mean(walkers.log_target),
    )
    full = schedule.num_waited + 1 >= POPULATING_ROUNDS
    return (
        state.with_tuning(acceptance=acceptance)
        .with_schedule(
            stage=jnp.where(ready, Stage.ADOPT, jnp.where(full, Stage.ADAPT, Stage.POPULATE)),
            level=jnp.where(level > -jnp.inf, level, schedule.level),
            num_waited=schedule.num_waited + 1,
        )
        .with_report(
            course=report.course.write(report.num_rounds, entry),
            is_warm=ready,
            least_thin=1 + jnp.any(doubts).astype(jnp.int32),
            tempering_log_evidence=schedule.log_evidence,
        )
    )
