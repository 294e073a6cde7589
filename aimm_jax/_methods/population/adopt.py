"""What the population takes from the scouts: components for their peaks, and walkers on them."""

import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.numerics import count, logsumexp, select, top_k
from ..._base.portable import Values, arrays, choose, portable
from ..._base.random import lots, to_normal
from ..._base.staging import either, on_host, replace
from ..._diagnostics.status import Status, flag
from ..._mixture.mixture import take
from ..._moves.batches import draw_start, evaluate_batch
from ..._moves.independence import Points
from ..._problem.reach import TAIL_ROOM
from ..._problem.target import Target
from ..method import Course
from ..scouts.constants import LOST_SHARE, LOST_WEIGHT, RUGGED
from ..scouts.peaks import Peaks, is_near
from .constants import (
    CREDIBLE_EFFICIENCY,
    DOUBTFUL_ACCEPTANCE,
    DOUBTFUL_WEIGHTS,
    FLATTENING,
    LEAST_FITTED_WEIGHT,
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


@portable
def review(state: State, begun: Bool[Array, ""], done: Bool[Array, ""]) -> State:
    """After a wave of scouts, choose between another, tempering, and their peaks as they are.

    Peaks that importance sampling cannot weigh, such as a funnel's neck, may hold no mass at all.
    The search then waits until tempering has found an evidence to compare them with. If tempering
    stalls instead, the walkers set out from those peaks.
    """
    survey, schedule, walkers = state.survey, state.schedule, state.walkers
    xp, peaks = arrays(), survey.peaks
    log_total = peaks.log_total(survey.log_known)
    efficiency = xp.sum(peaks.shares(survey.log_known) * peaks.efficiency)
    credible = efficiency > CREDIBLE_EFFICIENCY

    def are_complete(walkers: Points) -> Bool[Values, ""]:
        depths = peaks.match(walkers.position, walkers.log_target).depth
        return ~finds_stray_mass(walkers, depths, log_total - schedule.log_evidence)

    complete = either(done, are_complete, lambda _: np.False_, walkers)
    # Tempering would only lose its way in a rugged landscape.
    rugged = credible & (survey.hit_rate < RUGGED)
    stalled = schedule.num_stalls >= MOST_STALLS
    enough = stalled | (complete & ((efficiency > PLAIN_EFFICIENCY) | rugged))
    enough &= schedule.num_adoptions == 0

    tempered = schedule.temperature == 1
    waits = ~tempered & ~enough & begun & ~credible
    after = xp.where(tempered | enough, Stage.ADOPT, Stage.ADAPT)
    stage = xp.where(done, after, xp.where(waits, Stage.ADAPT, Stage.SCOUT))
    room = PEAK_ROOM * xp.linalg.norm(peaks.shapes.cholesky_factors, axis=2)
    corners = xp.concatenate([peaks.shapes.means - room, peaks.shapes.means + room])
    reach = state.reach.around(corners, xp.tile(_are_wanted(peaks, survey.log_known), 2))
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
    return heavy & (peaks.is_mode | (peaks.efficiency > PLAIN_EFFICIENCY) | (log_known == -np.inf))


@portable
def adopt(state: State) -> State:
    """Give a component to each peak that the mixture covers thinly, and so go to t = 1.

    This is done once more when warm-up ends, so that no refit can lose a peak unnoticed.
    """
    schedule, report, peaks = state.schedule, state.report, state.survey.peaks
    tempered, mixture, log_known = schedule.temperature == 1, report.mixture, state.survey.log_known
    xp, places, log_jacobians, is_unwarped = arrays(), peaks.shapes.means, 0, True
    if report.warp is not None:
        (places, log_jacobians), is_unwarped = report.warp.inverse(places), ~report.warp.active
    log_weights = peaks.heights + log_jacobians - mixture.log_prob(places) - schedule.level
    log_weights = xp.where(tempered, log_weights, np.inf)
    threshold = xp.where(report.is_warm & (schedule.num_adoptions > 0), LOST_WEIGHT, PEAK_THRESHOLD)
    missing = _are_wanted(peaks, log_known) & (log_weights > xp.log(threshold))
    log_total = peaks.log_total(log_known)
    # Tempering that lagged down a neck has left `log_known` low, and the walkers now know better.
    shares = peaks.shares(
        xp.where(tempered, xp.maximum(log_known, state.log_evidence()), log_known)
    )
    lost = xp.sum(xp.where(log_weights > math.log(LOST_WEIGHT), shares, 0))
    adopting = xp.any(missing) & is_unwarped & (schedule.num_adoptions < MOST_ADOPTIONS)

    own = xp.log(mixture.weights) / FLATTENING
    # Without tempering, the mass that the mixture covers is known from the walkers' weights alone.
    log_covered = xp.where(tempered & (log_known == -np.inf), schedule.level, log_known)
    own = xp.where(tempered, own - logsumexp(own) + log_covered, -np.inf)
    new = xp.where(missing, peaks.log_masses, -np.inf)
    both = xp.concatenate([own, new])
    kept, slots = top_k(both - logsumexp(both), mixture.capacity)
    merged = jax.tree.map(lambda *x: take(xp.concatenate(x), slots), mixture, peaks.shapes)
    flattened = FLATTENING * xp.maximum(kept, math.log(LEAST_FITTED_WEIGHT))
    merged = replace(merged, active=kept > -np.inf, log_weights=flattened)

    # Walkers that struggled where there is little mass say nothing of the peaks.
    outweighed = logsumexp(new) > log_covered
    adopted = (
        replace(state, ages=xp.zeros_like(state.ages))
        .with_tuning(needs_local_moves=state.tuning.needs_local_moves & ~outweighed)
        .with_schedule(
            stage=xp.asarray(Stage.POPULATE),
            temperature=xp.ones_like(schedule.temperature),
            log_evidence=xp.where(outweighed, log_total, schedule.log_evidence),
            num_adoptions=schedule.num_adoptions + 1,
            num_waited=np.int32(0),
            num_stalls=xp.where(outweighed, 0, schedule.num_stalls),
            num_settled=np.int32(0),
        )
        .with_report(
            mixture=merged,
            num_increments=report.num_increments + count(missing),
            is_warm=xp.array(False),
        )
    )
    status = report.status | flag(Status.MODE_LOST, lost > LOST_SHARE)
    unchanged = state.with_schedule(stage=xp.asarray(Stage.ADAPT)).with_report(status=status)
    return choose(adopting, adopted, unchanged)


@portable
def populate(state: State, target: Target) -> State:
    """Draw the walkers afresh, by importance resampling from the mixture.

    A few such rounds replace the history, before any refit can take a new component for useless.
    If the peaks alone prove a good proposal, warm-up ends at once.
    """
    schedule, report, proposal = state.schedule, state.report, state.proposal
    xp, (n, d), is_first = arrays(), state.walkers.position.shape, schedule.num_waited == 0
    key, defensive = draw_start(state.key, target, n, np.True_)
    key, (picks, slots, noise, offset) = lots(key, (n,), (n,), (n, d + 1), ())
    draws = select(picks < START_SHARE, defensive, report.mixture.draws(slots, to_normal(noise)))
    drawn, tally = evaluate_batch(replace(target, reach=state.reach), draws, report.tally)
    log_weights = proposal.log_weights(drawn)
    level = logsumexp(log_weights) - math.log(n)
    weights = xp.exp(log_weights - level)
    sources = resample(weights, offset)
    walkers = select(
        level > -np.inf, jax.tree.map(lambda x: take(x, sources), drawn), state.walkers
    )
    acceptance = xp.nan_to_num(xp.mean(xp.minimum(weights, xp.roll(weights, 1))))
    untempered = state.survey.log_known == -np.inf
    ready = (
        untempered & is_first & (acceptance > READY_ACCEPTANCE) & (xp.max(weights) < READY_WEIGHT)
    )
    doubts = xp.stack([xp.max(weights) > DOUBTFUL_WEIGHTS[0], acceptance < DOUBTFUL_ACCEPTANCE])

    old = state.history.points
    old = replace(old, log_target=xp.where(is_first, -np.inf, old.log_target))
    state = replace(
        state,
        key=key,
        walkers=walkers,
        history=replace(state.history, points=old),
        reach=state.reach.around(walkers.position, walkers.log_target > -np.inf, TAIL_ROOM),
    ).with_report(tally=tally, num_rounds=report.num_rounds + 1)
    capped = xp.minimum(log_weights - level, math.log(MOST_RECYCLED_WEIGHT))
    state = state.remember(RecentRounds(drawn, capped, xp.ones(n, bool)))
    entry = Course(
        state.report.tally.num_evaluations,
        schedule.temperature,
        report.mixture.num_active,
        acceptance,
        xp.mean(walkers.log_target),
    )
    full = schedule.num_waited + 1 >= POPULATING_ROUNDS
    return (
        state.with_tuning(acceptance=acceptance)
        .with_schedule(
            stage=xp.where(ready, Stage.ADOPT, xp.where(full, Stage.ADAPT, Stage.POPULATE)),
            level=xp.where(level > -np.inf, level, schedule.level),
            num_waited=schedule.num_waited + 1,
        )
        .with_report(
            course=report.course.write(report.num_rounds, entry),
            is_warm=ready,
            least_thin=1 + xp.any(doubts).astype(np.int32),
            tempering_log_evidence=schedule.log_evidence,
        )
    )
