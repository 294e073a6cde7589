"""The half of a warm-up round that evaluates the target: every walker moves."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._moves.hamiltonian import hamiltonian
from ..._moves.independence import Points, Proposal
from ..._moves.local import Blend, blended_step
from ..._numerics import count, select, share
from ..._random import split
from ..._staging import compiled, replace
from ..._status import Status, flag
from ..._target import Target
from .state import START_SHARE, History, State, Witnesses

# The search draws from Q0 alone. It is the one chance to see a narrow mode far from the others, so
# it lasts at least this many rounds and draws, unless the start is an earlier run's mixture.
LEAST_SEARCH_ROUNDS, LEAST_SEARCH_DRAWS = 8, 2**14
# With too few draws of positive density, it goes on for up to this many rounds.
MOST_SEARCH_ROUNDS = 64
# Some densities return a number like this in place of −inf; the search looks for better.
_HUGE_NEGATIVE = -1e29
# Local steps begin below this independence acceptance, and reach this share as it falls to zero.
LOCAL_BELOW, MOST_LOCAL_SHARE = 0.5, 0.8
# Above that acceptance the history takes the proposals, with W up to this many times the median.
# A walker that is heavier still stays in the history itself, or the refit would never see it.
MOST_RECYCLED_WEIGHT = 10.0
# The share of moves that are strides.
STRIDE_SHARE = 0.1
# The acceptance rates toward which the step sizes adapt.
LOCAL_ACCEPTANCE, HAMILTONIAN_ACCEPTANCE = 0.35, 0.65


def _rate(
    accepted: Bool[Array, " n"], among: Bool[Array, " n"], prior: Array | float
) -> Float[Array, ""]:
    """The share accepted; `prior`, which counts as one trial, if there were none."""
    return (count(accepted & among).astype(float) + prior) / (count(among).astype(float) + 1)


@compiled
def explore(target: Target, state: State) -> State:
    """One independence or local step of each walker. The first rounds search for the support."""
    schedule, tuning, searching = state.schedule, state.tuning, state.schedule.searching
    key, move_key = split(state.key)
    proposal = Proposal(state.report.mixture, jnp.where(searching, 1.0, START_SHARE))
    local_share = MOST_LOCAL_SHARE * jnp.clip(2 * (1 - tuning.acceptance / LOCAL_BELOW), 0, 1)
    blend = Blend(jnp.where(searching, 0, STRIDE_SHARE), local_share, tuning.local_step)
    walkers, trial = blended_step(
        move_key, target, proposal, state.walkers, schedule.temperature, blend
    )
    local_rate = _rate(trial.accepted, trial.is_local, LOCAL_ACCEPTANCE)
    tuning = replace(
        tuning,
        acceptance=jnp.where(
            searching, 1, _rate(trial.accepted, trial.is_independent, tuning.acceptance)
        ),
        local_step=jnp.minimum(
            tuning.local_step * jnp.exp(2 * (local_rate - LOCAL_ACCEPTANCE)), 0.9
        ),
    )
    newcomers = Witnesses(
        trial.points, trial.log_proposal, jnp.zeros_like(state.witnesses.num_tries)
    )
    report = state.report
    report = replace(report, tally=report.tally + trial.tally, num_rounds=report.num_rounds + 1)
    moved = replace(
        state, key=key, walkers=walkers, newcomers=newcomers, tuning=tuning, report=report
    )
    least = max(LEAST_SEARCH_ROUNDS, LEAST_SEARCH_DRAWS // len(trial.accepted))
    least = min(least, MOST_SEARCH_ROUNDS) if target.start.mixture is None else 1
    moved = _search(moved, state.walkers, least)
    recycled = trial.is_independent & ~searching & (tuning.acceptance > LOCAL_BELOW)
    recycled &= trial.old_log_weight - schedule.level < math.log(MOST_RECYCLED_WEIGHT)
    log_weights = jnp.where(recycled, trial.log_weight - schedule.level, 0)
    log_weights = jnp.minimum(log_weights, math.log(MOST_RECYCLED_WEIGHT))
    points = select(recycled, trial.points, moved.walkers)
    return _remember(moved, History(points, log_weights, recycled | trial.accepted))


def _search(state: State, before: Points, least_rounds: int) -> State:
    """End the search once enough walkers have positive density. Changes nothing after that."""
    schedule, rounds = state.schedule, state.report.num_rounds
    searching, (n, d) = schedule.searching, before.position.shape
    hits = state.newcomers.points.log_target > _HUGE_NEGATIVE
    walkers = select(
        searching & ~hits & (before.log_target > _HUGE_NEGATIVE), before, state.walkers
    )
    found = walkers.log_target > _HUGE_NEGATIVE
    enough = (count(found) >= min(4 * d + 16, n // 2)) & (rounds >= least_rounds)
    alive = walkers.log_target > -jnp.inf
    ending = searching & (enough | (rounds >= MOST_SEARCH_ROUNDS))
    culled = jnp.where(ending & jnp.any(found) & ~found, -jnp.inf, walkers.log_target)

    num_found = schedule.num_found + jnp.where(searching, count(hits), 0)
    support = jnp.where(
        num_found > 0, num_found.astype(float) / (rounds * n).astype(float), share(alive)
    )
    newest, oldest = state.newcomers, state.witnesses
    better = (
        newest.points.log_target - newest.log_proposal
        > oldest.points.log_target - oldest.log_proposal
    )
    return (
        replace(
            state,
            walkers=replace(walkers, log_target=culled),
            witnesses=select(searching & better, newest, oldest),
        )
        .with_report(status=state.report.status | flag(Status.NO_SUPPORT, ending & ~jnp.any(alive)))
        .with_schedule(
            searching=searching & ~(ending & jnp.any(alive)),
            num_found=num_found,
            log_evidence=jnp.where(searching, jnp.log(support), schedule.log_evidence),
        )
    )


def _remember(state: State, entries: History) -> State:
    schedule, column = state.schedule, state.column
    temperatures = schedule.history_temperatures.at[column].set(schedule.temperature)
    state = replace(state, history=state.history.write(column, entries))
    return state.with_schedule(history_temperatures=temperatures)


@compiled
def assist(target: Target, state: State) -> State:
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
    state = _remember(state, History(walkers, jnp.zeros(len(accepted)), accepted))
    return state.with_report(tally=report.tally + tally)
