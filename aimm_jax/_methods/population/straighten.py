"""When to fit a warp, and whether to keep it.

Once one is kept, the walkers, the history and the mixture all live in the warped space, so every
other step of warm-up works as before, on a target that includes the Jacobian.
"""

import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from ..._base.numerics import matmul
from ..._base.portable import Values, arrays, choose, on_arrays, quietly
from ..._base.staging import either, is_eager, on_host, replace, when
from ..._diagnostics.status import Status, flag
from ..._mixture.warp import Warp
from ..._moves.independence import Points
from ..._problem.target import Target
from .appraise import appraise, history_cloud, rise
from .constants import (
    FIRST_FIT_ROUND,
    LEAST_ACCEPTANCE,
    LEAST_NECK_VARIANCE,
    LEAST_WARP_GAIN,
    LONG_TAIL,
    MODE_GAP,
    MOST_DEFICIT,
    MOST_LAG,
    MOST_MISSED,
    MOST_WARPS,
    SPREADING_ROUNDS,
    TAILS_FOLLOWED,
    THIN_MISSED,
    WINDOW,
)
from .rewarp import forget, one_component, refit_afresh, rewarp
from .spreading import is_spreading
from .state import State, Straightening


def first_warp(dimension: int) -> Warp | None:
    """A traced run cannot change its state's structure, so it holds a warp from the start."""
    return None if is_eager() or dimension <= TAILS_FOLLOWED else Warp.inactive(dimension)


def straighten(target: Target, state: State, had_local_moves: Bool[Array, ""]) -> State:
    """End a round at t = 1: try a new warp if the mixture struggles, or a neck may lie unseen."""
    with quietly():
        if target.dimension > TAILS_FOLLOWED:
            state = when(_is_due(state, had_local_moves), lambda s: _try_warp(target, s), state)
        elif target.dimension > 1:
            state = _follow_ridges(target, state, had_local_moves)
    status, past = on_host((state.report.status, state.straightening))
    is_unfollowed = (past.last_round == 0) & (past.num_spreading > SPREADING_ROUNDS)
    unreached = flag(Status.TAILS_UNREACHED, (past.missed > MOST_MISSED) | is_unfollowed)
    return when(unreached != 0, lambda s: s.with_report(status=status | unreached), state)


def _follow_ridges(target: Target, state: State, had_local_moves: Bool[Array, ""]) -> State:
    """In a few dimensions, only walkers that go on spreading call for a first warp."""
    past, at_end = on_host(state.straightening), on_host(state.schedule.temperature) == 1
    spreading = either(at_end, is_spreading, lambda _: np.False_, state)
    state = when(spreading, _settle_again, state)
    if is_eager() and past.last_round:
        return when(_is_due(state, had_local_moves), lambda s: _try_warp(target, s), state)
    rounds = past.num_spreading + spreading.astype(np.int32)
    state = replace(state, straightening=replace(past, num_spreading=rounds))
    return _try_warp(target, state) if is_eager() and rounds >= SPREADING_ROUNDS else state


def _is_due(state: State, had_local_moves: Bool[Array, ""]) -> Bool[Array, ""]:
    schedule, tuning, past = on_host((state.schedule, state.tuning, state.straightening))
    ending, rounds = on_host((state.report.is_warm, state.report.num_rounds))
    is_first, waited = past.last_round == 0, rounds - past.last_round
    early = is_first & (schedule.num_settled == FIRST_FIT_ROUND)
    calling = tuning.needs_local_moves & ~had_local_moves
    # A new warp leads the walkers farther, and so to a better one.
    following = past.was_kept & (waited >= WINDOW)
    looking = early | (ending & (is_first | (waited >= WINDOW)))
    suspect = ~is_first | tuning.needs_local_moves | (tuning.acceptance < LEAST_ACCEPTANCE)
    suspect = suspect | either(looking & ~suspect, _looks_curved, lambda _: np.False_, state)
    return (schedule.temperature == 1) & (calling | following | (looking & suspect))


def _looks_curved(state: State) -> Bool[Values, ""]:
    return _may_have_neck(state.walkers) | _has_long_tail(*on_arrays(history_cloud(state))[:2])


def _has_long_tail(position: Float[Values, "n d"], weights: Float[Values, " n"]) -> Values:
    xp, weights = arrays(), weights[:, None]
    offsets = xp.where(weights > 0, position - position[weights.argmax()][None], 0)
    squares = (offsets - (weights * offsets).sum(axis=0, keepdims=True)) ** 2
    far = squares > 16 * (weights * squares).sum(axis=0, keepdims=True)
    return xp.where(far, weights, 0).sum(axis=0).max() > LONG_TAIL


def _may_have_neck(walkers: Points) -> Bool[Values, ""]:
    """Whether log π rises along some direction, and not just from one separate mode to another."""
    xp, (position, log_target) = arrays(), on_arrays((walkers.position, walkers.log_target))
    slope, explained = rise(position, log_target)
    along, levels = matmul(position, slope), scipy.special.ndtr(np.linspace(-2, 2, 17))
    gaps = xp.diff(xp.sort(along)[(levels * len(along)).astype(np.int32)])
    return (explained > LEAST_NECK_VARIANCE) & (gaps.max() < MODE_GAP * gaps.mean())


def _try_warp(target: Target, state: State) -> State:
    held = state.report.warp
    old = on_arrays(Warp.inactive(target.dimension) if held is None else held)
    state, fit = appraise(target, state.with_report(warp=None), old)
    past, rounds = on_host((state.straightening, state.report.num_rounds))
    urgent = (arrays().maximum(fit.missed, fit.thin) > MOST_MISSED) & (fit.excess > -MOST_DEFICIT)

    def trial(carry: tuple[State, Values]) -> tuple[State, Values]:
        moved = rewarp(state, old, fit.warp)
        one = one_component(moved.report.mixture, fit.mean, fit.factor)
        moved = moved.with_report(mixture=choose(fit.excess > 0, one, moved.report.mixture))
        refitted, gain = refit_afresh(moved)
        # A history that lacks much of the mass would pull the mixture away from it again.
        stale = (fit.excess > 0) & (fit.lag > MOST_LAG)
        moved = choose(stale, forget(moved, fit.log_evidence), refitted)
        moved = _settle_again(moved).with_tuning(needs_local_moves=np.False_)
        moved = moved.with_schedule(num_stalls=np.int32(0)).with_report(warp=fit.warp)
        kept = urgent | (fit.excess > 0) | (gain > 0)
        return choose(kept, moved, carry[0]), kept

    xp, has_room = arrays(), past.num_kept < MOST_WARPS
    promising = has_room & ~fit.is_worse & (urgent | (fit.gain > LEAST_WARP_GAIN))
    new, kept = when(promising, trial, (state.with_report(warp=held), np.False_))
    # A fit that failed where one is needed uses up a turn, and another follows.
    failed = has_room & fit.is_worse & urgent
    new = when(failed, _settle_again, new)
    pursued, missed = kept | failed, xp.maximum(fit.missed, fit.thin * THIN_MISSED)
    missed = xp.where(pursued, 0, missed).astype(past.missed.dtype)
    num_kept = past.num_kept + pursued.astype(np.int32)
    past = Straightening(rounds, num_kept, pursued, missed, past.num_spreading)
    return replace(new, straightening=past)


def _settle_again(state: State) -> State:
    return state.with_schedule(num_settled=np.int32(0)).with_report(is_warm=np.False_)
