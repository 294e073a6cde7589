"""The rounds in which walkers make Hamiltonian moves: to the mass, and then to shape the flow."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._base.devices import place
from .._base.staging import Flag, Partitioned, on_host, replace, when
from .._base.trees import float_dtype
from .._diagnostics.status import Status, flag
from .._moves.independence import Block, Points
from .._proposal.curved import TriangularMap
from .._proposal.metric import Metric
from .._target.target import Counters, Target
from . import adopt, draw, modes, pilot, shape, walk
from .draw import Offer, Visits
from .grow import MOST_OUTSIDE, has_room
from .state import Stage, State


def real(value: float) -> Any:
    """A scalar in the precision of sampling, made without JAX."""
    return np.asarray(value, float_dtype())


def can_walk(state: State) -> Flag:
    """Whether Hamiltonian moves are allowed, and the gradient has not proved to be NaN."""
    is_blind = np.False_ if state.search is None else on_host(state.search.by_differences)
    return ~is_blind & (state.trail is not None)


def is_shaped(state: State) -> Flag:
    """Whether this run has regressed a flow."""
    return np.False_ if state.shaping is None else on_host(state.shaping.reach)[0, 0] > -np.inf


def has_others(state: State) -> Flag:
    """Whether other modes have flows already."""
    return np.False_ if state.report.curved is None else state.report.curved.num_flows > 1


def with_flow(state: State, flow: TriangularMap) -> State:
    """The pilot will fit its share."""
    return state.with_report(curved=replace(state.report.curved, flow=flow, share=real(0.5)))


def with_peaks(
    state: State, log_mass: Float[Array, ""], log_at_peaks: Array | None = None
) -> State:
    """With components for the search's peaks; `adopt.adopt` explains the arguments."""
    assert state.search is not None
    mixture, added = adopt.adopt(state.report.mixture, state.search.peaks, log_mass, log_at_peaks)
    increments = on_host(state.report.num_increments) + on_host(added)
    return state.with_report(mixture=mixture, num_increments=increments)


def read_modes(state: State) -> tuple[Flag, ...]:
    """Whether no mode has most of the mass, and whether several have some."""
    if state.search is None:
        return np.False_, np.False_
    return on_host(adopt.read_peaks(state.search, state.cover.log_evidence))[1:]


def will_shape(state: State) -> Flag:
    """Ellipsoids come first where the mass is split among modes that look plain, and whose cover
    is smooth. A line has nothing to regress."""
    is_wanted = ~read_modes(state)[0] | on_host(state.is_rough)
    if state.search:
        is_wanted |= ~on_host(modes.are_plain(state.search.peaks))
    is_wanted &= state.walkers.position.shape[1] > 1
    return is_wanted & can_walk(state) & (state.shaping is not None)


def join(state: State) -> State:
    """The peaks join walkers that have found the mass on their own, and shaping begins.

    A run that has shaped its flow already comes back here from the end of the search.
    """
    if state.search:
        state = when(on_host(state.has_walked), lambda s: with_peaks(s, real(np.nan)), state)
    if state.shaping is None:
        return state.skip_to(Stage.GROW, np.True_)

    def begin(state: State) -> State:
        assert state.trail is not None
        peaks = state.search and state.search.peaks
        trail = shape.choose_walkers(state.trail, state.walkers, peaks, read_modes(state)[1])
        most = real(walk.MOST_STEPS)
        moves = replace(state.moves, most_steps=most, ceiling=most)
        state = replace(with_metric(state), trail=trail, moves=moves)
        return _straightened(state, np.True_)

    is_due, is_back = will_shape(state), is_shaped(state)
    state = when(is_due & ~is_back, begin, state).skip_to(Stage.GROW, ~is_due)
    return when(is_back, _go_on, state)


def with_metric(state: State) -> State:
    """A run that made no Hamiltonian walk takes the shape of its heaviest component."""

    def of_heaviest(metric: Metric) -> Metric:
        return pilot.metric_of_heaviest(metric, state.report.mixture)

    is_unfitted = ~(on_host(state.has_walked) & can_walk(state))
    return replace(state, metric=when(is_unfitted, of_heaviest, state.metric))


def warming_block(target: Target, state: State) -> tuple[State, Points, Block, Visits]:
    """A block of the walkers, in the shapes of the kept draws' blocks if they are as many. While
    they walk to the mass, they make no independence steps."""
    assert state.trail is not None
    is_shaping, curved = on_host(state.stage) == Stage.SHAPE, state.report.curved
    number, layout = state.trail.num_walkers, state.chains.log_target.shape
    layout, size = layout if math.prod(layout) == number else (number, 1), shape.TURNS * number
    walkers = walk.lay_out(state.trail.now, Partitioned(layout))
    walkers = walkers if target.sharding is None else place(walkers, target.sharding)
    mixture = replace(
        state.report.mixture, curved=curved and replace(curved.alone(), share=real(1))
    )

    def offer(carry: tuple[Array, Offer, Counters]) -> tuple[Array, Offer, Counters]:
        given = target, mixture, walkers, np.ones(size, bool), state.moves.push
        key, made, counters = draw.make_offer(carry[0], *given)
        return (
            key,
            when(read_modes(state)[1], lambda x: modes.confine(x, target.start), made),
            counters,
        )

    none = Offer.none(number, size, target), Counters.empty(target.dimension)
    key, offered, counters = when(is_shaping, offer, (state.key, *none))
    moves = replace(state.moves, period=1 + (shape.PERIOD - 1) * is_shaping.astype(np.int32))
    limit = np.int32(layout[1] * state.trail.num_moves) * moves.period
    chart = draw.Chart.of(state.metric.factor, curved is not None)
    given = mixture, chart, state.edges.tails(), walkers, offered, moves, limit, np.True_
    key, now, block, moves, spent, visits = draw.move(key, target, *given)
    assert visits is not None
    return replace(state, key=key, moves=moves).charged(counters).charged(spent), now, block, visits


def walk_once(target: Target, state: State) -> State:
    """A round of the walk, or of shaping the flow."""
    is_shaping, rounds = on_host(state.stage) == Stage.SHAPE, on_host(state.num_rounds)
    state, now, block, visits = warming_block(target, _straightened(state, ~is_shaping))

    def to_the_mass(state: State) -> State:
        assert state.trail is not None
        given = state.metric, state.moves, rounds + 1
        trail, metric, moves, has_arrived = walk.learn(state.trail, visits, now, *given)
        state = replace(state, trail=trail, metric=metric, moves=moves)
        return when(on_host(has_arrived), _arrive, state).then(Stage.SHAPE, has_arrived)

    def in_the_flow(state: State) -> State:
        assert state.trail and state.shaping and state.report.curved
        given = visits, now, block, state.report.curved.flow, state.shaping, state.moves, rounds
        trail, flow, shaping, moves, has_ended = shape.learn(state.trail, *given)
        state = replace(state, trail=trail, shaping=shaping, moves=moves, cover=shaping.cover)
        state = with_flow(state, flow)
        return when(on_host(has_ended), _leave_flow, state.then(Stage.GROW, has_ended))

    state = when(~is_shaping, to_the_mass, state)
    return when(is_shaping, in_the_flow, state) if state.shaping else state


def _straightened(state: State, is_due: Flag) -> State:
    assert state.trail is not None
    curved = state.report.curved
    return state.with_report(
        curved=curved and walk.straighten(curved, state.metric, state.trail, is_due)
    )


def _arrive(state: State) -> State:
    """End the walk: one component and new walkers from the trail, and a guess at log Z."""
    assert state.trail is not None
    given = state.trail, state.metric, state.report.mixture, state.walkers
    mixture, walkers, log_mass = walk.gather(*given)
    cover = replace(state.cover, log_evidence=log_mass)
    return replace(state, walkers=walkers, cover=cover).with_report(mixture=mixture)


def resume_search(state: State) -> State:
    """If the search is waiting, and its peaks prove to lead to the mass."""
    if state.search is None:
        return state
    leads = on_host(adopt.read_peaks(state.search, state.cover.log_evidence)[0])
    return state.skip_to(Stage.MORE_PEAKS, on_host(state.is_waiting) & leads)


def _leave_flow(state: State) -> State:
    """The flow gives a far better evidence than the walk did, by which to judge the peaks."""
    assert state.trail is not None
    walkers = shape.disperse(state.trail, state.walkers, read_modes(state)[1])
    state = resume_search(replace(state, walkers=walkers))
    return when(on_host(state.stage) != Stage.MORE_PEAKS, _go_on, state)


def _go_on(state: State) -> State:
    """The ellipsoids grow only for what the flow has left: other modes, a wall, or a poor cover."""
    assert state.shaping is not None
    cover, outside = on_host((state.shaping.cover, state.shaping.outside))
    is_wanted = read_modes(state)[1] | (outside > MOST_OUTSIDE)
    is_wanted |= ~cover.is_credible & has_room(*state.walkers.position.shape)
    state = state.skip_to(Stage.GROW, is_wanted).skip_to(Stage.EDGES, ~is_wanted)
    return (
        when(read_modes(state)[1] | has_others(state), _next_mode, state) if state.search else state
    )


def _next_mode(state: State) -> State:
    """Shape a flow for one more mode, if that needs one."""
    assert state.search and state.shaping and state.trail and state.report.curved
    peaks, report = state.search.peaks, state.report
    given = state.trail, state.shaping, peaks
    curved, slot, is_due, is_left = modes.review(state.report.curved, report.mixture, *given)

    def begin(state: State) -> State:
        assert state.trail is not None
        now, straight = modes.set_out(curved, state.trail.now, peaks, slot)
        d, most = now.position.shape[1], real(walk.MOST_STEPS)
        moves = replace(draw.Moves.none(d), most_steps=most, ceiling=most)
        state = replace(state, trail=replace(state.trail, now=now), moves=moves)
        state = replace(state, shaping=shape.Shaping.blank(d)).with_report(curved=straight)
        return state.skip_to(Stage.SHAPE, np.True_)

    status = on_host(report.status) | flag(Status.TAILS_UNREACHED, on_host(is_left))
    return when(on_host(is_due), begin, state.with_report(curved=curved, status=status))
