"""When warm-up has converged, when it needs local moves, and what it has reason to doubt."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import count, share
from ..._diagnostics.status import Status, flag
from ..method import Course
from ..scouts.constants import LOST_SHARE, LOST_WEIGHT
from .constants import (
    COVERED,
    DOUBTFUL_ACCEPTANCE,
    DOUBTFUL_WEIGHTS,
    LEAST_ACCEPTANCE,
    MOST_DRIFT,
    MOST_GAIN,
    MOST_SETTLED,
    MOST_STALLS,
    RESTART_DRIFT,
    STICKY_SHARE,
    STICKY_WEIGHT,
    WINDOW,
)
from .state import State


class Cover(eqx.Module):
    """How well the mixture covers the tempered target.

    `log_proposal` is log Q at the walkers and `level` their median log W, which is about log Z.
    `walkers` and `candidates` are log W less that level.
    """

    log_proposal: Float[Array, " walkers"]
    level: Float[Array, ""]
    walkers: Float[Array, " walkers"]
    candidates: Float[Array, " walkers"]


def settle(state: State, cover: Cover, rescued: Bool[Array, ""]) -> State:
    """End a round. `rescued` says whether a candidate has just been given a component."""
    schedule, tuning, report = state.schedule, state.tuning, state.report
    recent, drift, gain = _trend(state, cover)
    at_end, worst = schedule.temperature == 1, jnp.max(cover.candidates)
    settled = jnp.where(at_end, schedule.num_settled + 1, 0)
    settled = jnp.where(drift > RESTART_DRIFT, jnp.minimum(settled, WINDOW), settled)
    lost = at_end & _has_lost_a_mode(state, cover)
    # A component for a mode that may be lost needs rounds in which to take hold.
    patience = jnp.where(lost & rescued, 2 * MOST_SETTLED, MOST_SETTLED)
    # A hole is local, a new warp leaves the mixture little to learn, and local moves are dear.
    is_brief = (schedule.num_reopened > 0) | (state.straightening.num_kept > 0)
    is_brief |= tuning.needs_local_moves
    patience = jnp.where(is_brief, patience // 3, patience)
    steady = (settled > WINDOW) & (drift < MOST_DRIFT) & (gain < MOST_GAIN)
    levelled = steady & ((worst < math.log(COVERED)) | (settled > patience))

    rejecting = (tuning.acceptance < LEAST_ACCEPTANCE) & (levelled | (settled > 2 * WINDOW))
    sticking = levelled & (share(cover.walkers > math.log(STICKY_WEIGHT)) > STICKY_SHARE)
    stalled = schedule.num_stalls >= MOST_STALLS
    calling = ~tuning.needs_local_moves & (rejecting | sticking | stalled)
    heavy = worst > jnp.log(jnp.array(DOUBTFUL_WEIGHTS))
    doubts = jnp.append(heavy, tuning.acceptance < DOUBTFUL_ACCEPTANCE)
    # Past this, squares overflow.
    runaway = jnp.max(jnp.abs(state.walkers.position)) > float(jnp.finfo(worst.dtype).max) ** 0.45

    mixture, evaluations = report.mixture, report.tally.num_evaluations
    entry = Course(
        evaluations, schedule.temperature, mixture.num_active, recent[-1, 2], recent[-1, 0]
    )
    settled = jnp.where(calling, 0, settled)
    state = state.with_schedule(recent=recent, level=cover.level, num_settled=settled)
    return state.with_tuning(needs_local_moves=tuning.needs_local_moves | calling).with_report(
        course=report.course.write(report.num_rounds - 1, entry),
        is_warm=(levelled & ~calling) | runaway,
        least_thin=1 + count(doubts),
        status=flag(Status.MODE_LOST, lost) | flag(Status.IMPROPER, runaway),
        out_of_slots=jnp.all(mixture.active),
        tempering_log_evidence=jnp.where(at_end, schedule.log_evidence, jnp.nan),
    )


def _trend(state: State, cover: Cover) -> tuple[Float[Array, "window 3"], Array, Array]:
    """The window with this round in it, its drift in sds, and its gain in acceptance."""
    logs = jnp.stack([state.walkers.log_target, cover.log_proposal])
    centred = logs - logs[:, :1]
    newest = jnp.append(logs[:, 0] + jnp.mean(centred, axis=1), state.tuning.acceptance)
    recent = jnp.concatenate([state.schedule.recent[1:], newest[None]])
    change = jnp.mean(recent[WINDOW // 2 :] - recent[: WINDOW // 2], axis=0)
    # A normal's log density has an sd of at least 0.7; a uniform's has none.
    sds = jnp.maximum(jnp.std(centred, axis=1), 0.7)
    return recent, jnp.max(jnp.abs(change[:2]) / sds), change[2]


def _has_lost_a_mode(state: State, cover: Cover) -> Bool[Array, ""]:
    candidates = state.candidates
    log_weights = candidates.points.log_target - candidates.log_proposal - cover.level
    massive = log_weights > math.log(LOST_SHARE * len(log_weights))
    return jnp.any(massive & (cover.candidates > math.log(LOST_WEIGHT)))
