"""The half of a warm-up round that evaluates the target: every walker moves."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import count, select, share
from ..._base.programs import bookkeeping, compiled
from ..._base.random import branch, split
from ..._base.staging import replace
from ..._moves.hamiltonian import hamiltonian
from ..._moves.independence import Points
from ..._moves.local import Blend, Trial, blended_step
from ..._moves.turn import turn
from ..._problem.reach import TAIL_ROOM
from ..._problem.target import Target
from .constants import (
    HAMILTONIAN_ACCEPTANCE,
    LOCAL_ACCEPTANCE,
    LOCAL_BELOW,
    MOST_LOCAL_SHARE,
    MOST_RECYCLED_WEIGHT,
    STRIDE_SHARE,
)
from .state import Candidates, RecentRounds, State


def _rate(
    accepted: Bool[Array, " n"], among: Bool[Array, " n"], prior: Array | float
) -> Float[Array, ""]:
    """The share accepted; `prior`, which counts as one trial, if there were none."""
    return (count(accepted & among).astype(float) + prior) / (count(among).astype(float) + 1)


@compiled
def explore(target: Target, state: State) -> tuple[Points, Trial]:
    """One step of each walker: an independence step, a local one or a stride."""
    schedule, tuning, proposal = state.schedule, state.tuning, state.proposal
    local_share = MOST_LOCAL_SHARE * jnp.clip(2 * (1 - tuning.acceptance / LOCAL_BELOW), 0, 1)
    blend = Blend(STRIDE_SHARE, local_share, tuning.local_step)
    turn_key = branch(state.key, 4)[3]  # The step takes the first three.
    walkers = turn(turn_key, target, state.walkers, schedule.temperature == 1)
    return blended_step(state.key, target, proposal, walkers, schedule.temperature, blend)


@bookkeeping
def record_moves(state: State, walkers: Points, trial: Trial) -> State:
    """Enter a step of `explore`."""
    schedule, report = state.schedule, state.report
    tries = jnp.zeros_like(state.candidates.num_tries)
    latest = Candidates(trial.points, trial.log_proposal, tries)
    moved = replace(state, key=split(state.key)[0], walkers=walkers, latest=latest)
    moved = moved.with_report(tally=report.tally + trial.tally, num_rounds=report.num_rounds + 1)
    moved = _extend_reach(_tune(moved, trial))

    recycled = trial.is_independent & (moved.tuning.acceptance > LOCAL_BELOW)
    recycled &= trial.old_log_weight - schedule.level < math.log(MOST_RECYCLED_WEIGHT)
    log_weights = jnp.where(recycled, trial.log_weight - schedule.level, 0)
    log_weights = jnp.minimum(log_weights, math.log(MOST_RECYCLED_WEIGHT))
    points = select(recycled, trial.points, moved.walkers)
    return moved.remember(RecentRounds(points, log_weights, recycled | trial.accepted))


def _extend_reach(state: State) -> State:
    """Before t = 1, the walkers' spread is the start's, and only the best tells where mass is."""
    heights, at_end = state.walkers.log_target, state.schedule.temperature == 1
    counted = (heights > -jnp.inf) & (at_end | (heights == jnp.max(heights)))
    return replace(state, reach=state.reach.around(state.walkers.position, counted, TAIL_ROOM))


def _tune(state: State, trial: Trial) -> State:
    tuning = state.tuning
    acceptance = _rate(trial.accepted, trial.is_independent, tuning.acceptance)
    surplus = _rate(trial.accepted, trial.is_local, LOCAL_ACCEPTANCE) - LOCAL_ACCEPTANCE
    return state.with_tuning(
        acceptance=acceptance,
        local_step=jnp.minimum(tuning.local_step * jnp.exp(2 * surplus), 0.9),
    )


@compiled
def move_by_gradient(target: Target, state: State) -> State:
    """A Hamiltonian move of each walker, if the target has a gradient."""
    if not target.has_gradient:
        return state
    key, move_key = split(state.key)
    step, report = state.tuning.leapfrog_step, state.report
    walkers, accepted, tally = hamiltonian(
        move_key, target, report.mixture, state.walkers, state.schedule.temperature, step
    )
    step = jnp.minimum(step * jnp.exp(1.5 * (share(accepted) - HAMILTONIAN_ACCEPTANCE)), 1)
    state = replace(state, key=key, walkers=walkers).with_tuning(leapfrog_step=step)
    state = state.remember(RecentRounds(walkers, jnp.zeros(len(accepted)), accepted))
    return state.with_report(tally=report.tally + tally)
