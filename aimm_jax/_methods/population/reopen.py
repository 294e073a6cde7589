"""Going back to warm-up when the frozen mixture turns out to have a hole."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._base.numerics import select
from ..._base.programs import bookkeeping
from ..._base.staging import on_host, replace
from ..._base.trees import namespace
from ..._moves.independence import Points
from ..method import Plan
from .constants import LEAST_ACCEPTANCE, LEAST_WEIGHT, MOST_ADDED_TIME, MOST_REOPENINGS, WINDOW
from .state import Candidates, State


def must_reopen(state: State, plan: Plan, budget: int) -> Bool[Array, ""]:
    schedule, report = state.schedule, state.report
    heaviest, level, acceptance, reopened, rounds, thin = on_host(
        (
            state.heaviest.log_weight,
            schedule.level,
            state.tuning.acceptance,
            schedule.num_reopened,
            report.num_rounds,
            report.least_thin,
        )
    )
    xp = namespace(heaviest)
    thin = xp.maximum(thin, plan.thin).astype(heaviest.dtype)
    draws = plan.num_chains * plan.num_transitions / plan.thin
    limit = xp.maximum(thin * math.sqrt(MOST_ADDED_TIME * draws / 2), LEAST_WEIGHT)
    has_room = (reopened < MOST_REOPENINGS) & (rounds + 2 * WINDOW < budget)
    # The median W is about Z over the acceptance rate. Without local moves, a weight that would
    # be flagged must be mended first, and that is judged against Z.
    return has_room & (heaviest > level + xp.log(limit * xp.maximum(acceptance, LEAST_ACCEPTANCE)))


@bookkeeping
def reopen(state: State) -> State:
    """Make the heaviest proposal a candidate, and settle afresh."""
    heaviest, candidates = state.heaviest, state.candidates
    blank = jax.tree.map(jnp.zeros_like, candidates.points.aux)
    point = Points(heaviest.position, heaviest.log_target, heaviest.log_start, blank)
    candidate = Candidates(point, heaviest.log_target - heaviest.log_weight, jnp.int32(0))
    repeated = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), candidate, candidates)
    seat = jnp.arange(len(candidates.num_tries), dtype=jnp.int32) == state.schedule.num_reopened
    heaviest = replace(heaviest, log_weight=jnp.full_like(heaviest.log_weight, -jnp.inf))
    is_last = state.schedule.num_reopened + 1 == MOST_REOPENINGS
    return (
        replace(state, candidates=select(seat, repeated, candidates), heaviest=heaviest)
        .with_schedule(num_settled=jnp.int32(0), num_reopened=state.schedule.num_reopened + 1)
        .with_tuning(needs_local_moves=state.tuning.needs_local_moves | is_last)
        .with_report(is_warm=jnp.array(False))
    )
