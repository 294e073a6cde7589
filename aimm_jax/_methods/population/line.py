"""Warm-up: the line of stages, a round at a time.

    support → peaks → adopt → walk → shape → grow → edges → train

The stages are pure functions, which do not know whether they are traced. Outside `jit`, `when` is
Python's `if`, so a stage that is skipped is not compiled; inside, it is a loop of no trips.
"""

import functools
import math
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array

from ..._base.staging import Partitioned, on_host, replace, when
from ..._base.traced import has_own_rules
from ..._base.trees import float_dtype
from ..._diagnostics.status import Status, flag
from ..._mixture.curved import Curved
from ..._mixture.mixture import Mixture
from ..._moves.batches import evaluate_batch
from ..._moves.independence import Block, Points
from ..._problem.inspection import contradicts_gradient, doubts_gradient
from ..._problem.tally import Tally
from ..._problem.target import Target
from ..peaks.survey import wave
from . import adopt, draw, edges, pilot, shape, support, train, walk
from .cover import propose
from .draw import Offer, Visits
from .grow import MOST_OUTSIDE, Growth, grow, has_room, spread
from .metric import Metric
from .parents import fit_to_walkers
from .state import Stage, State, close_round

# An earlier fit is not refitted while it keeps this share of the acceptance that it had.
_KEPT_ACCEPTANCE = 0.9


class Settings(Protocol):
    """What the line reads of `PopulationAIMM`."""

    search_effort: float
    warp: bool
    local_moves: bool


def run_round(method: Settings, target: Target, state: State) -> State:
    """A round of the present stage."""
    if state.survey:
        # The peaks replace the start.
        is_first = (on_host(state.stage) == Stage.ADOPT) & (state.earlier_acceptance is None)
        state = when(is_first, lambda s: with_peaks(s, _real(-np.inf)), state)
    now, rounds = on_host((state.stage, state.num_rounds))
    state = when((now == Stage.SHAPE) & (rounds == 0), functools.partial(_join, target), state)
    now, growth = on_host((state.stage, state.growth))
    is_searching = (now == Stage.PEAKS) | (now == Stage.MORE_PEAKS)
    is_walking = ((now == Stage.WALK) & can_walk(state)) | (now == Stage.SHAPE)
    is_growing = ((now == Stage.WALK) & ~is_walking) | (now == Stage.GROW)
    is_crowded = is_growing & growth.needs_local_moves & (growth.is_walled | ~can_walk(state))
    is_batch = ~is_searching & ~is_walking & (now != Stage.TRAIN)
    for is_due, step in (
        (is_searching, state.survey and _peaks),
        (is_walking, state.trail and _walk),
        (is_crowded, _spread if method.local_moves else None),
        (is_batch, _batch),
        (now == Stage.TRAIN, state.report.curved and _train),
    ):
        if step:
            state = when(is_due, functools.partial(step, method, target), state)
    if state.survey:
        state = when((now == Stage.WALK) & (on_host(state.stage) != now), _resume_search, state)
    return close_round(state, ~is_searching)


def _real(value: float) -> Any:
    return np.asarray(value, float_dtype())


def can_walk(state: State) -> Any:
    """Whether Hamiltonian moves are allowed, and the gradient has not proved to be NaN."""
    is_blind = np.False_ if state.survey is None else on_host(state.survey.by_differences)
    return ~is_blind & (state.trail is not None)


def is_covered(state: State) -> Any:
    """On a rough target, only local moves can tell that no mass lies beyond the proposals. On an
    improper one nothing would help."""
    is_improper = on_host(state.report.status) & np.int32(Status.IMPROPER) != 0
    is_smooth = ~on_host(state.is_rough) & ~is_shaped(state)
    return (on_host(state.cover).is_good & is_smooth) | is_improper


def is_shaped(state: State) -> Any:
    """Whether this run has regressed a flow."""
    return (
        np.False_ if state.shaping is None else on_host(state.shaping.cover.log_evidence) > -np.inf
    )


def with_peaks(state: State, log_mass: Any, log_at_peaks: Array | None = None) -> State:
    assert state.survey is not None
    mixture, added = adopt.adopt(state.report.mixture, state.survey.peaks, log_mass, log_at_peaks)
    increments = on_host(state.report.num_increments) + on_host(added)
    return state.with_report(mixture=mixture, num_increments=increments)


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
    points, tally = evaluate_batch(target, position)
    # A ray is a path of our own, on which +inf is no pole.
    infinite = on_host(tally.num_infinite) * (now != Stage.EDGES).astype(np.int32)
    state = replace(state, key=key).charged(replace(tally, num_infinite=infinite))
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
    rounds = on_host(state.num_rounds), support.most_rounds(target)
    walkers, has_ended, is_lost = support.keep(state.walkers, drawn, *rounds)
    state = replace(state, walkers=walkers, is_lost=is_lost)
    if target.density is not None and target.has_gradient and doubts_gradient(target.density):
        state = when(on_host(has_ended), functools.partial(_check_gradient, target), state)
    return state.then(Stage.PEAKS if state.survey else Stage.ADOPT, has_ended)


def _check_gradient(target: Target, state: State) -> State:
    """A rule that was written by hand is a mistake if it is wrong. Any other gradient may mislead
    with good reason, as that of a table with fine steps does, and the search does without it."""
    assert target.density is not None
    is_wrong, tally = contradicts_gradient(target, state.walkers.position)
    state, is_wrong = state.charged(tally), on_host(is_wrong)
    if has_own_rules(target.density.jaxpr):
        status = on_host(state.report.status) | flag(Status.WRONG_GRADIENT, is_wrong)
        return state.with_report(status=status)
    return replace(state, survey=state.survey and replace(state.survey, by_differences=is_wrong))


def _peaks(method: Settings, target: Target, state: State) -> State:
    assert state.survey is not None
    target, spares = replace(target, start=target.start.at_origin()), state.walkers.position
    survey, tally, progress = wave(state.survey, target, spares, method.search_effort)
    state = replace(state, survey=survey).with_report(search=survey.search)
    stage, is_over, may_wait = on_host((state.stage, progress.is_over, progress.may_wait))
    is_waiting = (stage == Stage.PEAKS) & may_wait & ~is_over
    state = replace(state, is_waiting=is_waiting).charged(tally)
    return state.then(stage + 1, is_over | is_waiting)


def _resume_search(state: State) -> State:
    leads = on_host(adopt.read_peaks(state.survey, state.cover.log_evidence)[0])
    return state.skip_to(Stage.MORE_PEAKS, on_host(state.is_waiting) & leads)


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
        now, metric, moves = walk.set_out(target.start, state.walkers, state.moves)
        return replace(state, trail=replace(state.trail, now=now), metric=metric, moves=moves)

    is_rough = on_host(state.is_rough) | must_walk | cover.is_rough
    state = replace(state, has_walked=must_walk, is_rough=is_rough, is_lost=is_premature)
    state = when(~must_walk & ~is_premature, lambda s: replace(s, walkers=walkers), state)
    if state.trail:
        state = when(must_walk & can_walk(state), set_out, state)
    state = when(must_walk & ~can_walk(state), temper, state)
    state = state.then(Stage.SHAPE).skip_to(Stage.EDGES, is_good).skip_to(Stage.WALK, must_walk)
    return state.skip_to(Stage.SUPPORT, is_premature)


def _reuse(state: State) -> tuple[State, Any]:
    """Add the peaks that an earlier fit lacks, and say whether it can stay as it is."""
    assert state.earlier_acceptance is not None
    cover, earlier = on_host((state.cover, state.earlier_acceptance))
    is_as_before = (cover.acceptance > _KEPT_ACCEPTANCE * earlier) & ~cover.is_rough
    stays = cover.is_good | is_as_before
    if state.survey:
        log_at_peaks = _proposing(state).log_prob(state.survey.peaks.shapes.means)
        state = with_peaks(state, cover.log_evidence, log_at_peaks)
        leads = on_host(adopt.read_peaks(state.survey, cover.log_evidence)[0])
        is_whole = on_host(state.report.num_increments) == 0
        stays = stays & is_whole & ~(on_host(state.is_waiting) & leads)

    def forget(state: State) -> State:
        curved = state.report.curved and replace(state.report.curved, share=_real(0))
        return replace(state, earlier_acceptance=_real(np.nan)).with_report(curved=curved)

    return when(~stays, forget, state), stays


def _join(target: Target, state: State) -> State:
    """The peaks join walkers that have found the mass on their own. A flow is then shaped, unless
    that mass is split among modes."""
    is_split = has_modes = np.False_
    if state.survey:
        state = when(on_host(state.has_walked), lambda s: with_peaks(s, _real(np.nan)), state)
        _, is_split, has_modes = on_host(adopt.read_peaks(state.survey, state.cover.log_evidence))
    if state.shaping is None:
        return state.skip_to(Stage.GROW, np.True_)

    def begin(state: State) -> State:
        assert state.trail is not None
        now = shape.choose_walkers(state.walkers, state.survey and state.survey.peaks, has_modes)
        state = straightened(with_metric(state), np.True_)
        moves = replace(state.moves, period=np.int32(shape.PERIOD), is_bent=np.False_)
        return replace(state, trail=replace(state.trail, now=now), moves=moves)

    is_due = can_walk(state) & ~is_split
    return when(is_due, begin, state).skip_to(Stage.GROW, ~is_due)


def will_shape(state: State) -> bool:
    """As far as can be told. Not for a traced state."""
    is_split = state.survey and adopt.read_peaks(state.survey, state.cover.log_evidence)[1]
    return state.shaping is not None and (state.stage == Stage.WALK or not is_split)


def with_metric(state: State) -> State:
    """A run that made no Hamiltonian walk takes the shape of its heaviest component."""

    def of_heaviest(metric: Metric) -> Metric:
        return pilot.metric_of_heaviest(metric, state.report.mixture)

    is_unfitted = ~(on_host(state.has_walked) & can_walk(state))
    return replace(state, metric=when(is_unfitted, of_heaviest, state.metric))


def straightened(state: State, is_due: Any) -> State:
    """With any flow made as straight as the metric."""
    report = state.report
    curved = report.curved and pilot.straighten(report.curved, state.metric, report.mixture, is_due)
    return state.with_report(curved=curved)


def warming_block(target: Target, state: State) -> tuple[State, Points, Block, Visits]:
    """A block of the walkers, in the shapes of the kept draws' blocks if they are as many. While
    they walk to the mass, they make no independence steps."""
    assert state.trail is not None
    is_shaping, curved = on_host(state.stage) == Stage.SHAPE, state.report.curved
    layout, size = state.chains.log_target.shape, draw.VISITS * shape.PERIOD * walk.NUM_WALKERS
    layout = layout if math.prod(layout) == walk.NUM_WALKERS else (walk.NUM_WALKERS, 1)
    walkers = jax.tree.map(lambda x: x.reshape(*layout, *x.shape[1:]), on_host(state.trail.now))
    walkers = jax.tree.map(target.spread_out, walkers)
    mixture = replace(state.report.mixture, curved=curved and replace(curved, share=_real(1)))

    def offer(carry: tuple[Array, Offer, Tally]) -> tuple[Array, Offer, Tally]:
        wanted = np.ones(size, bool)
        return draw.make_offer(carry[0], target, mixture, walkers, wanted, state.moves.push)

    none = Offer.none(walk.NUM_WALKERS, size, target), Tally.empty(target.dimension)
    key, offered, tally = when(is_shaping, offer, (state.key, *none))
    limit = np.int32(layout[1] * draw.VISITS) * on_host(state.moves.period)
    given = mixture, state.metric.factor, None, walkers, offered, state.moves, limit, np.True_
    key, now, block, moves, spent, visits = draw.move(key, target, *given)
    assert visits is not None
    return replace(state, key=key, moves=moves).charged(tally).charged(spent), now, block, visits


def _walk(method: Settings, target: Target, state: State) -> State:
    """A round of the walk, or of shaping the flow."""
    is_shaping, rounds = on_host(state.stage) == Stage.SHAPE, on_host(state.num_rounds)
    state, now, block, visits = warming_block(target, _charted(state, ~is_shaping))

    def to_the_mass(state: State) -> State:
        assert state.trail is not None
        given = state.metric, state.moves, rounds + 1
        trail, metric, moves, has_arrived = walk.learn(state.trail, visits, now, *given)
        state = replace(state, trail=trail, metric=metric, moves=moves)
        return when(on_host(has_arrived), _arrive, state).then(Stage.SHAPE, has_arrived)

    def in_the_flow(state: State) -> State:
        assert state.trail and state.shaping and state.report.curved
        given = visits, now, block, state.report.curved.warp, state.shaping, state.moves, rounds
        trail, flow, shaping, moves, has_ended = shape.learn(state.trail, *given)
        state = replace(state, trail=trail, shaping=shaping, moves=moves, cover=shaping.cover)
        state = state.with_report(curved=Curved(flow, _real(0.5)))
        return when(on_host(has_ended), _leave_flow, state.then(Stage.GROW, has_ended))

    state = when(~is_shaping, to_the_mass, state)
    return when(is_shaping, in_the_flow, state) if state.shaping else state


def _charted(state: State, is_due: Any) -> State:
    assert state.trail is not None
    curved = state.report.curved
    return state.with_report(
        curved=curved and walk.chart(curved, state.metric, state.trail, is_due)
    )


def _arrive(state: State) -> State:
    assert state.trail is not None
    given = state.trail, state.metric, state.report.mixture, state.walkers
    mixture, walkers, log_mass = walk.gather(*given)
    cover = replace(state.cover, log_evidence=log_mass)
    return replace(state, walkers=walkers, cover=cover).with_report(mixture=mixture)


def _leave_flow(state: State) -> State:
    """The ellipsoids grow only for what the flow has left: other modes, a wall, or a poor cover."""
    assert state.trail is not None and state.shaping is not None
    cover, outside = on_host((state.shaping.cover, state.shaping.outside))
    is_wanted = outside > MOST_OUTSIDE
    is_wanted |= ~cover.is_credible & has_room(*state.walkers.position.shape)
    if state.survey:
        is_wanted |= on_host(adopt.read_peaks(state.survey, cover.log_evidence)[2])
    state = replace(state, walkers=shape.disperse(state.trail, state.walkers))
    return state.skip_to(Stage.EDGES, ~is_wanted)


def _spread(method: Settings, target: Target, state: State) -> State:
    given = state.report.mixture, state.walkers, state.growth
    key, tally, walkers, growth = spread(state.key, target, *given)
    return replace(state, key=key, walkers=walkers, growth=growth).charged(tally)


def _grow(method: Settings, target: Target, proposed: Points, state: State) -> State:
    """At a temperature below 1, this is the walk of a target without a gradient."""
    report, has_flow = state.report, np.False_
    if state.shaping:
        has_flow = on_host(state.shaping.cover).is_credible
    given = report.mixture, state.walkers, proposed, state.growth, has_flow
    key, mixture, walkers, growth, added, has_ended = grow(state.key, target.start, *given)
    is_rough = on_host(state.is_rough) | on_host(growth.window).is_rough
    state = replace(state, key=key, walkers=walkers, growth=growth, cover=growth.window)
    increments = on_host(report.num_increments) + on_host(added)
    state = replace(state, is_rough=is_rough).with_report(
        mixture=mixture, num_increments=increments
    )
    has_cooled = (on_host(state.stage) == Stage.WALK) & (on_host(growth.temperature) == 1)
    return state.then(Stage.EDGES, has_ended).skip_to(Stage.SHAPE, has_cooled)


def _lay(state: State) -> State:
    return replace(state, edges=edges.lay(state.walkers, state.survey and state.survey.peaks))


def _edges(method: Settings, target: Target, reached: Points, state: State) -> State:
    rays, *found = edges.assess(state.edges, reached, on_host(state.num_rounds))
    has_ended, is_heavy, status, culprit = on_host(found)
    status = status | flag(Status.TAILS_UNREACHED, is_heavy & (not method.local_moves))
    earlier = on_host(state.report.culprit)
    state = replace(state, edges=rays, is_rough=on_host(state.is_rough) | is_heavy).with_report(
        status=on_host(state.report.status) | status,
        culprit=earlier + (culprit >= 0).astype(np.int32) * (culprit - earlier),
    )
    # A flow that is trained is a help to one mode alone, and to none that is covered as it is.
    is_done = is_covered(state) | on_host(state.cover).is_good | (state.report.curved is None)
    if state.shaping:
        is_done |= ~is_shaped(state) & can_walk(state)
        is_done |= on_host(state.shaping.cover.acceptance) > train.good_enough(target.dimension)
    if state.earlier_acceptance is not None:
        is_done = is_done | (on_host(state.earlier_acceptance) >= 0)
    return state.then(Stage.TRAIN + is_done.astype(np.int32), has_ended)


def _train(method: Settings, target: Target, state: State) -> State:
    """A flow that has not been shaped is first fitted to the walkers, which is all that can be done
    without a gradient."""
    assert state.report.curved is not None
    rounds, flow, half = on_host(state.num_rounds), state.report.curved.warp, _real(0.5)
    is_unfitted = (rounds == 0) & ~is_shaped(state)
    flow = when(is_unfitted, lambda _: fit_to_walkers(state.walkers.position), flow)
    if state.training is None:
        return state.with_report(curved=Curved(flow, half)).then(Stage.DRAW)
    training = when(rounds == 0, lambda x: replace(x, initial=flow), state.training)
    key, tally, training, flow, has_ended = train.train(state.key, target, training, rounds)
    state = replace(state, key=key, training=training).charged(tally)
    return state.with_report(curved=Curved(flow, half)).then(Stage.DRAW, has_ended)
