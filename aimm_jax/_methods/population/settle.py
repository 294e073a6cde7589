"""When warm-up has converged, when it needs gradients, and what it has reason to doubt."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._status import Status, flag
from ..method import Course
from .state import WINDOW, State

# Between the halves of the window, the mean of log π and of log Q may move by this many sds...
MOST_DRIFT = 0.1
# ...and the acceptance may rise by this share of itself.
MOST_GAIN = 0.02
# Independence proposals are not enough below this acceptance, or where the walkers' heaviest
# weight is this many times the median, or after this many stalls of the tempering.
LEAST_ACCEPTANCE, MOST_WEIGHT, MOST_STALLS = 0.5, 50.0, 2
# A witness marks a lost mode if its W is this many times the median, and its own importance
# weight as one of a round's proposals gives it this share of the mass.
LOST_WEIGHT, LOST_SHARE = 1000.0, 0.01
COVERED, MOST_POLISH, RESTART = 8.0, 40, 0.25


class Observed(eqx.Module):
    """One round's log Q at the walkers, and log W less its median, `level`, at walkers and at
    witnesses. `rescued` says whether a witness has just been given a component."""

    log_proposal: Float[Array, " walkers"]
    excess: Float[Array, " walkers"]
    witnessed: Float[Array, " walkers"]
    level: Float[Array, ""]
    rescued: Bool[Array, ""]


def settle(state: State, observed: Observed) -> State:
    schedule, tuning, report, walkers = state.schedule, state.tuning, state.report, state.walkers
    logs = jnp.stack([walkers.log_target, observed.log_proposal])
    logs -= logs[:, :1]
    means = jnp.stack([walkers.log_target[0], observed.log_proposal[0]]) + jnp.mean(logs, axis=1)
    recent = jnp.concatenate([schedule.recent[1:], jnp.append(means, tuning.acceptance)[None]])
    change = jnp.mean(recent[WINDOW // 2 :] - recent[: WINDOW // 2], axis=0)
    # A normal's log density has an sd of at least 0.7; a uniform's has none.
    drift = jnp.max(jnp.abs(change[:2]) / jnp.maximum(jnp.std(logs, axis=1), 0.7))
    steady = drift < MOST_DRIFT
    steady &= change[2] < MOST_GAIN * jnp.maximum(tuning.acceptance, 0.2)

    witnesses, n = state.witnesses, len(observed.excess)
    log_shares = witnesses.points.log_target - witnesses.log_proposal - observed.level - math.log(n)
    missed = (observed.witnessed > math.log(LOST_WEIGHT)) & (log_shares > math.log(LOST_SHARE))
    lost = (schedule.temperature == 1) & jnp.any(missed)
    num_settled = jnp.where(schedule.temperature == 1, schedule.num_settled + 1, 0)
    num_settled = jnp.where(drift > RESTART, jnp.minimum(num_settled, WINDOW), num_settled)
    # A component for a mode that may be lost needs rounds in which to take hold.
    num_settled = jnp.where(
        lost & observed.rescued, jnp.minimum(num_settled, WINDOW // 2), num_settled
    )
    covered = (jnp.max(observed.witnessed) < math.log(COVERED)) | (num_settled > MOST_POLISH)
    levelled = (num_settled > WINDOW) & steady & covered

    poor = (tuning.acceptance < LEAST_ACCEPTANCE) | (
        jnp.max(observed.excess) > math.log(MOST_WEIGHT)
    )
    calling = ~tuning.assisted & ((levelled & poor) | (schedule.num_stalls >= MOST_STALLS))
    # Past this, squares overflow.
    runaway = jnp.max(jnp.abs(walkers.position)) > float(jnp.finfo(logs.dtype).max) ** 0.45

    worst = jnp.max(observed.witnessed)
    doubts = jnp.stack([worst > math.log(4.0), tuning.acceptance < 0.76])
    least_thin = jnp.where(tuning.assisted, 1, 1 + jnp.sum(doubts, dtype=jnp.int32))
    entry = Course(
        report.tally.num_evaluations,
        schedule.temperature,
        report.mixture.num_active,
        tuning.acceptance,
        means[0],
    )
    return (
        state.with_schedule(recent=recent, num_settled=jnp.where(calling, 0, num_settled))
        .with_tuning(assisted=tuning.assisted | calling)
        .with_report(
            course=report.course.write(report.num_rounds - 1, entry),
            least_thin=least_thin,
            is_warm=(levelled & ~calling) | runaway,
            status=flag(Status.MODE_LOST, lost) | flag(Status.IMPROPER, runaway),
            out_of_slots=jnp.all(report.mixture.active),
            tempering_log_evidence=jnp.where(
                schedule.temperature == 1, schedule.log_evidence, jnp.nan
            ),
        )
    )
