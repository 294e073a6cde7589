"""The first rounds of warm-up, which draw walkers from the start until enough have density."""

import numpy as np

from ..._base.numerics import count, select, share
from ..._base.portable import arrays, portable
from ..._base.staging import replace
from ..._diagnostics.status import Status, flag
from ..._moves.batches import draw_start, evaluate_batch
from ..._problem.target import Target
from ..scouts.launch import HUGE_NEGATIVE
from .constants import MOST_SEARCH_ROUNDS, NEAR_SEARCH_ROUNDS
from .state import Candidates, Stage, State


@portable
def find_support(state: State, target: Target) -> State:
    """Give each walker that has no density a new draw."""
    xp, schedule, report, before = arrays(), state.schedule, state.report, state.walkers
    (n, d), rounds = before.position.shape, report.num_rounds + 1
    # Finding nothing near is the evidence on which to go far.
    far = (schedule.num_found == 0) & (rounds > NEAR_SEARCH_ROUNDS)
    key, draws = draw_start(state.key, target, n, far)
    drawn, tally = evaluate_batch(target, draws, report.tally)
    hits = drawn.log_target > HUGE_NEGATIVE
    stays = (before.log_target > HUGE_NEGATIVE) | (drawn.log_target == -np.inf)
    walkers = select(stays, before, drawn)
    found, alive = walkers.log_target > HUGE_NEGATIVE, walkers.log_target > -np.inf
    ending = (count(found) >= min(4 * d + 16, n // 2)) | (rounds >= MOST_SEARCH_ROUNDS)
    culled = xp.where(ending & xp.any(found) & ~found, -np.inf, walkers.log_target)
    walkers = replace(walkers, log_target=culled)

    # Q0's mass on the support is the evidence at t = 0.
    num_found = schedule.num_found + count(hits)
    hit_rate = num_found.astype(float) / (rounds * n).astype(float)
    candidates = Candidates(walkers, walkers.log_start, state.candidates.num_tries)
    reach = state.reach.around(drawn.position, hits | ~far)
    return (
        replace(state, key=key, walkers=walkers, candidates=candidates, reach=reach)
        .with_report(
            tally=tally,
            num_rounds=rounds,
            status=report.status | flag(Status.NO_SUPPORT, ending & ~xp.any(alive)),
        )
        .with_schedule(
            stage=xp.where(ending & xp.any(alive), Stage.SCOUT, Stage.SUPPORT),
            num_found=num_found,
            log_evidence=xp.log(xp.where(num_found > 0, hit_rate, share(alive))),
        )
    )
