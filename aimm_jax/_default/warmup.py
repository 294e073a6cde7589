"""Warm-up: the line of stages, a round at a time.

    support → peaks → adopt → walk → shape → grow → edges → train

The stages are pure functions, which do not know whether they are traced. Outside `jit`, `when` is
Python's `if`, so a stage that is skipped is not compiled; inside, it is a loop of no trips.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._base.staging import Flag, Partitioned, on_host, replace, when
from .._base.traced import has_own_rules
from .._base.trees import float_dtype
from .._diagnostics.inspection import contradicts_gradient, doubts_gradient
from .._diagnostics.status import Status, flag
from .._moves.batches import evaluate_batch
from .._moves.independence import Points
from .._proposal.curved import Curved
from .._proposal.mixture import Mixture
from .._search.rounds import search_round
from .._search.sweep import affordable_points
from .._target.target import Target
from . import adopt, edges, support, train, walk
from .cover import propose
from .grow import Growth, grow, spread
from .shape import fit_to_walkers
from .state import Stage, State, close_round
from .walking import (
    can_walk,
    has_others,
    is_shaped,
    join,
    read_modes,
    real,
    resume_search,
    walk_once,
    will_shape,
    with_flow,
    with_peaks,
)

# An earlier fit is not refitted while it keeps this share of the acceptance that it had.
_KEPT_ACCEPTANCE = 0.9


class Settings(NamedTuple):
    """What warm-up reads of `PopulationAIMM`, and the draws that the run is to make."""

    search_effort: float
    local_moves: bool
    num_draws: int


def run_round(method: Settings, target: Target, state: State) -> State:
    """A round of the present stage."""
    if state.search:
        # The peaks replace the start.
        is_first = (on_host(state.stage) == Stage.ADOPT) & (state.earlier_acceptance is None)
        state = when(is_first, lambda s: with_peaks(s, real(-np.inf)), state)
    now, rounds = on_host((state.stage, state.num_rounds))
    state = when((now == Stage.SHAPE) & (rounds == 0) & ~has_others(state), join, state)
    now, growth = on_host((state.stage, state.growth))
    is_searching = (now == Stage.PEAKS) | (now == Stage.MORE_PEAKS)
    is_walking = ((now == Stage.WALK) & can_walk(state)) | (now == Stage.SHAPE)
    is_growing = ((now == Stage.WALK) & ~is_walking) | (now == Stage.GROW)
    is_crowded = is_growing & growth.needs_local_moves & (growth.is_walled | ~can_walk(state))
    is_batch = ~is_searching & ~is_walking & (now != Stage.TRAIN)
    for is_due, step in (
        (is_searching, state.search and _peaks),
        (is_walking, state.trail and (lambda _, *given: walk_once(*given))),
        (is_crowded, _spread if method.local_moves else None),
        (is_batch, _batch),
        (now == Stage.TRAIN, state.report.curved and _train),
    ):
        if step:
            state = when(is_due, functools.partial(step, method, target), state)
    if state.search:
        # These stages end with a better evidence, by which to judge the peaks.
        has_ended = ((now == Stage.WALK) | (now == Stage.GROW)) & (on_host(state.stage) != now)
        state = when(has_ended, resume_search, state)
    return close_round(state, ~is_searching)


def is_covered(state: State) -> Flag:
    """On a rough target, only local moves can tell that no mass lies beyond the proposals. On an
    improper one nothing would help."""
    is_improper = on_host(state.report.status) & np.int32(Status.IMPROPER) != 0
    is_smooth = ~on_host(state.is_rough) & ~is_shaped(state)
    return (on_host(state.cover).is_good & is_smooth) | is_improper


def _batch(method: Settings, target: Target, state: State) -> State:
    """The stages that evaluate one point for each walker share the place where that is compiled."""
    now, rounds = on_host((state.stage, state.num_rounds))
    is_proposing, start = (now != Stage.SUPPORT) & (now != Stage.EDGES), target.start
    is_adopting, size = (now == Stage.REUSE) | (now == Stage.ADOPT), len(state.walkers.position)
    state = when((now == Stage.EDGES) & (rounds == 0), _lay, state)

    def from_start(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_lost = on_host(state.is_lost)
        return *support.draw(carry[0], start, rounds, is_lost, Partitioned(size)), carry[2]

    def from_mixture(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest = state.chains.position, np.ones(size, bool), 0 * on_host(state.moves.push)
        key, drawn = propose(carry[0], target, _proposing(state), *rest)
        return key, drawn.position, drawn.drawn.log_proposal

    unknown: Any = np.zeros(size, float_dtype())
    carry = when(now == Stage.SUPPORT, from_start, (state.key, state.walkers.position, unknown))
    key, position, log_proposal = when(is_proposing, from_mixture, carry)
    position = when(now == Stage.EDGES, lambda x: edges.extend(state.edges, x, rounds), position)
    points, counters = evaluate_batch(target, position)
    # A ray is a path of our own, on which +inf is no pole.
    counters = when(now == Stage.EDGES, lambda x: replace(x, num_infinite=np.int32(0)), counters)
    state = replace(state, key=key).charged(counters)
    for is_due, step in (
        (now == Stage.SUPPORT, _support),
        (is_adopting, functools.partial(_adopt, log_proposal)),
        (is_proposing & ~is_adopting, _grow),
        (now == Stage.EDGES, _edges),
    ):
        state = when(is_due, functools.partial(step, method, target, points), state)
    return state


def _proposing(state: State) -> Mixture:
    """The ellipsoids, or an earlier fit while that is being judged."""
    mixture, curved = state.report.mixture, state.report.curved
    if state.earlier_acceptance is None or curved is None:
        return mixture
    is_judged = (on_host(state.stage) <= Stage.ADOPT).astype(float_dtype())
    return replace(
        state.report, curved=replace(curved, share=is_judged * on_host(curved.share))
    ).whole_mixture


def _support(method: Settings, target: Target, drawn: Points, state: State) -> State:
    """Keep the draws that have density, and check a doubtful gradient once there are enough."""
    rounds = on_host(state.num_rounds), support.most_rounds(target)
    walkers, has_ended, is_lost = support.keep(state.walkers, drawn, *rounds)
    state = replace(state, walkers=walkers, is_lost=is_lost)
    if target.density is not None and target.has_gradient and doubts_gradient(target.density):
        state = when(on_host(has_ended), functools.partial(_check_gradient, target), state)
    return state.then(Stage.PEAKS if state.search else Stage.ADOPT, has_ended)


def _check_gradient(target: Target, state: State) -> State:
    """A rule that was written by hand is a mistake if it is wrong. Any other gradient may mislead
    with good reason, as that of a table with fine steps does, and the search does without it."""
    assert target.density is not None
    is_wrong, counters = contradicts_gradient(target, state.walkers.position)
    state, is_wrong = state.charged(counters), on_host(is_wrong)
    if has_own_rules(target.density.jaxpr):
        status = on_host(state.report.status) | flag(Status.WRONG_GRADIENT, is_wrong)
        return state.with_report(status=status)
    return replace(state, search=state.search and replace(state.search, by_differences=is_wrong))


def _peaks(method: Settings, target: Target, state: State) -> State:
    """A round of the search for modes."""
    assert state.search is not None
    target, spares = replace(target, start=target.start.at_origin()), state.walkers.position
    effort = method.search_effort
    swept = affordable_points(target, method.num_draws, effort)
    search, counters, progress = search_round(state.search, target, spares, effort, swept)
    state = replace(state, search=search).with_report(search=search.record)
    stage, is_over, may_wait = on_host((state.stage, progress.is_over, progress.may_wait))
    is_waiting = (stage == Stage.PEAKS) & may_wait & ~is_over
    state = replace(state, is_waiting=is_waiting).charged(counters)
    return state.then(stage + 1, is_over | is_waiting)


def _adopt(
    log_proposal: Array, method: Settings, target: Target, proposed: Points, state: State
) -> State:
    """Judge the peaks as they are, or an earlier fit, and choose the way on."""
    cover, walkers = adopt.weigh_cover(proposed, log_proposal)
    state, cover = replace(state, cover=cover), on_host(cover)
    is_good, must_walk = cover.is_good, ~cover.is_credible | on_host(state.is_waiting)
    if state.earlier_acceptance is not None:
        state, is_good = _reuse(state)
        must_walk = must_walk & ~is_good
    # An earlier fit that is tried before the support is known passes, or leaves all to be done.
    is_premature = (on_host(state.stage) == Stage.REUSE) & must_walk
    must_walk = must_walk & ~is_premature

    def temper(state: State) -> State:
        first = adopt.first_mixture(target.start, state.report.mixture)
        growth = Growth.first(len(walkers.position), 0)
        return replace(state, growth=growth).with_report(mixture=first)

    def set_out(state: State) -> State:
        assert state.trail is not None
        trail, metric, moves = walk.set_out(target.start, state.walkers, state.trail, state.moves)
        return replace(state, trail=trail, metric=metric, moves=moves)

    is_rough = on_host(state.is_rough) | must_walk | cover.is_rough
    state = replace(state, has_walked=must_walk, is_rough=is_rough, is_lost=is_premature)
    state = when(~must_walk & ~is_premature, lambda s: replace(s, walkers=walkers), state)
    if state.trail:
        state = when(must_walk & can_walk(state), set_out, state)
    state = when(must_walk & ~can_walk(state), temper, state)
    state = state.then(Stage.SHAPE).skip_to(Stage.EDGES, is_good).skip_to(Stage.WALK, must_walk)
    return state.skip_to(Stage.SUPPORT, is_premature)


def _reuse(state: State) -> tuple[State, Flag]:
    """Add the peaks that an earlier fit lacks, and say whether it can stay as it is."""
    assert state.earlier_acceptance is not None
    cover, earlier = on_host((state.cover, state.earlier_acceptance))
    is_as_before = (cover.acceptance > _KEPT_ACCEPTANCE * earlier) & ~cover.is_rough
    stays = cover.is_good | is_as_before
    if search := state.search:
        log_at_peaks = _proposing(state).log_prob(search.peaks.shapes.means)
        state = with_peaks(state, cover.log_evidence, log_at_peaks)
        leads = on_host(adopt.read_peaks(search, cover.log_evidence)[0])
        is_whole = on_host(state.report.num_increments) == 0
        stays = stays & is_whole & ~(on_host(state.is_waiting) & leads)

    def forget(state: State) -> State:
        curved = state.report.curved and Curved.blank(state.report.curved.flow.centre.size)
        return replace(state, earlier_acceptance=real(np.nan)).with_report(curved=curved)

    return when(~stays, forget, state), stays


def _spread(method: Settings, target: Target, state: State) -> State:
    """Spread the walkers by Crank–Nicolson steps."""
    given = state.report.mixture, state.walkers, state.growth
    key, counters, walkers, growth = spread(state.key, target, *given)
    return replace(state, key=key, walkers=walkers, growth=growth).charged(counters)


def _grow(method: Settings, target: Target, proposed: Points, state: State) -> State:
    """At a temperature below 1, this is the walk of a target without a gradient."""
    report, has_flow = state.report, np.False_
    if state.shaping:
        has_flow = on_host(state.shaping.cover).is_credible & ~read_modes(state)[0]
    given = report.mixture, state.walkers, proposed, state.growth, has_flow
    key, mixture, walkers, growth, added, has_ended = grow(state.key, target.start, *given)
    is_rough = on_host(state.is_rough) | on_host(growth.window).is_rough
    state = replace(state, key=key, walkers=walkers, growth=growth, cover=growth.window)
    increments = on_host(report.num_increments) + on_host(added)
    state = replace(state, is_rough=is_rough).with_report(
        mixture=mixture, num_increments=increments
    )
    has_cooled = (on_host(state.stage) == Stage.WALK) & (on_host(growth.temperature) == 1)
    state = state.then(Stage.EDGES, has_ended).skip_to(Stage.SHAPE, has_cooled)
    # Modes that looked plain, and were left to the ellipsoids, may have proved rough.
    return state.skip_to(Stage.SHAPE, on_host(has_ended) & ~is_shaped(state) & will_shape(state))


def _lay(state: State) -> State:
    return replace(state, edges=edges.lay(state.walkers, state.search and state.search.peaks))


def _edges(method: Settings, target: Target, reached: Points, state: State) -> State:
    """Judge the mass that the rays have `reached`. When they end, train the flow or go on to
    draw."""
    rays, rounds = state.edges, on_host(state.num_rounds)
    if state.shaping:
        given = reached, rounds, state.report.whole_mixture, state.shaping.num_parents
        rays = when(is_shaped(state), lambda x: edges.mark_missed(x, *given), rays)
    rays, *found = edges.assess(rays, reached, rounds)
    has_ended, is_heavy, status, culprit = on_host(found)
    status = status | flag(Status.TAILS_UNREACHED, is_heavy & (not method.local_moves))
    earlier = on_host(state.report.culprit)
    state = replace(state, edges=rays, is_rough=on_host(state.is_rough) | is_heavy).with_report(
        status=on_host(state.report.status) | status,
        culprit=earlier + (culprit >= 0).astype(np.int32) * (culprit - earlier),
    )
    # Training is a help to one mode alone, and to none that is covered as it is.
    is_done = is_covered(state) | on_host(state.cover).is_good | (state.report.curved is None)
    if state.shaping:
        is_done |= ~is_shaped(state) | read_modes(state)[0] | has_others(state)
        is_done |= on_host(state.shaping.cover.acceptance) > train.good_enough(target.dimension)
    if state.earlier_acceptance is not None:
        is_done = is_done | (on_host(state.earlier_acceptance) >= 0)
    return state.then(Stage.TRAIN + is_done.astype(np.int32), has_ended)


def _train(method: Settings, target: Target, state: State) -> State:
    """A run that cannot shape its flow has it fitted to the walkers, which is all that can be done
    without a gradient."""
    assert state.report.curved is not None
    rounds, flow = on_host(state.num_rounds), state.report.curved.flow
    if state.shaping is None:
        flow = when(rounds == 0, lambda _: fit_to_walkers(state.walkers.position), flow)
    if state.training is None:
        return with_flow(state, flow).then(Stage.DRAW)
    training = when(rounds == 0, lambda x: replace(x, initial=flow), state.training)
    key, counters, training, flow, has_ended = train.train(state.key, target, training, rounds)
    state = replace(state, key=key, training=training).charged(counters)
    return with_flow(state, flow).then(Stage.DRAW, has_ended)
