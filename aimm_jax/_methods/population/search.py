"""The first rounds of warm-up, which draw from Q0 alone to find the support and lone modes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.numerics import count, select, share
from ..._base.staging import replace
from ..._diagnostics.status import Status, flag
from ..._moves.independence import Points
from .constants import HUGE_NEGATIVE, LEAST_SEARCH_DRAWS, LEAST_SEARCH_ROUNDS, MOST_SEARCH_ROUNDS
from .state import Candidates, State


def _log_weights(candidates: Candidates) -> Float[Array, " walkers"]:
    return candidates.points.log_target - candidates.log_proposal


def search(state: State, before: Points, resumed: Bool[Array, ""]) -> State:
    """Take stock after the walkers have moved from `before`. Does nothing once the search ends."""
    schedule, rounds = state.schedule, state.report.num_rounds
    searching, (n, d) = schedule.searching, before.position.shape
    hits = state.latest.points.log_target > HUGE_NEGATIVE
    stays = searching & ~hits & (before.log_target > HUGE_NEGATIVE)
    walkers = select(stays, before, state.walkers)
    found, alive = walkers.log_target > HUGE_NEGATIVE, walkers.log_target > -jnp.inf

    thorough = resumed | (rounds >= max(LEAST_SEARCH_ROUNDS, LEAST_SEARCH_DRAWS // n))
    enough = thorough & (count(found) >= min(4 * d + 16, n // 2))
    ending = searching & (enough | (rounds >= MOST_SEARCH_ROUNDS))
    culled = jnp.where(ending & jnp.any(found) & ~found, -jnp.inf, walkers.log_target)
    heavier = searching & (_log_weights(state.latest) > _log_weights(state.candidates))
    candidates = select(heavier, state.latest, state.candidates)
    state = replace(state, walkers=replace(walkers, log_target=culled), candidates=candidates)

    # Q0's mass on the support is the evidence at t = 0.
    num_found = schedule.num_found + jnp.where(searching, count(hits), 0)
    hit_rate = num_found.astype(float) / (rounds * n).astype(float)
    log_support = jnp.log(jnp.where(num_found > 0, hit_rate, share(alive)))
    status = state.report.status | flag(Status.NO_SUPPORT, ending & ~jnp.any(alive))
    return state.with_report(status=status).with_schedule(
        searching=searching & ~(ending & jnp.any(alive)),
        num_found=num_found,
        log_evidence=jnp.where(searching, log_support, schedule.log_evidence),
    )
