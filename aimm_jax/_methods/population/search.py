"""The first rounds of warm-up, which draw walkers from the start until enough have density."""

import jax.numpy as jnp

from ..._base.numerics import count, select, share
from ..._base.programs import seldom_run
from ..._base.random import split
from ..._base.staging import replace
from ..._diagnostics.status import Status, flag
from ..._moves.independence import evaluate
from ..._problem.target import Target
from ..scouts.launch import HUGE_NEGATIVE
from .constants import MOST_SEARCH_ROUNDS, NEAR_SEARCH_ROUNDS
from .state import Candidates, Stage, State


@seldom_run
def find_support(target: Target, state: State) -> State:
    """Give each walker that has no density a new draw."""
    schedule, report, before = state.schedule, state.report, state.walkers
    (n, d), rounds = before.position.shape, report.num_rounds + 1
    key, draw_key = split(state.key)
    # Finding nothing near is the evidence on which to go far.
    far = (schedule.num_found == 0) & (rounds > NEAR_SEARCH_ROUNDS)
    drawn, tally = evaluate(target, target.start.sample(draw_key, n, with_tail=far))
    hits = drawn.log_target > HUGE_NEGATIVE
    stays = (before.log_target > HUGE_NEGATIVE) | (drawn.log_target == -jnp.inf)
    walkers = select(stays, before, drawn)
    found, alive = walkers.log_target > HUGE_NEGATIVE, walkers.log_target > -jnp.inf
    ending = (count(found) >= min(4 * d + 16, n // 2)) | (rounds >= MOST_SEARCH_ROUNDS)
    culled = jnp.where(ending & jnp.any(found) & ~found, -jnp.inf, walkers.log_target)
    walkers = replace(walkers, log_target=culled)

    # Q0's mass on the support is the evidence at t = 0.
    num_found = schedule.num_found + count(hits)
    hit_rate = num_found.astype(float) / (rounds * n).astype(float)
    candidates = Candidates(walkers, walkers.log_start, state.candidates.num_tries)
    reach = state.reach.around(drawn.position, hits | ~far)
    return (
        replace(state, key=key, walkers=walkers, candidates=candidates, reach=reach)
        .with_report(
            tally=report.tally + tally,
            num_rounds=rounds,
            status=report.status | flag(Status.NO_SUPPORT, ending & ~jnp.any(alive)),
        )
        .with_schedule(
            stage=jnp.where(ending & jnp.any(alive), Stage.SCOUT, Stage.SUPPORT),
            num_found=num_found,
            log_evidence=jnp.log(jnp.where(num_found > 0, hit_rate, share(alive))),
        )
    )
