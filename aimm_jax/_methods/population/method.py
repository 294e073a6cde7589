"""`PopulationAIMM`: its settings and sizes, and the line of its stages."""

import functools
import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._base.programs import bookkeeping
from ..._base.random import split
from ..._base.staging import Partitioned, either, is_eager, on_cpu, on_host, replace, when
from ..._base.trees import float_dtype
from ..._diagnostics.convergence import LEAST_CHAIN_LENGTH, num_superchains
from ..._diagnostics.status import Status, flag
from ..._mixture.curved import Curved, TriangularMap
from ..._mixture.mixture import Mixture
from ..._moves.independence import Block, Points
from ..._problem.defensive import Defensive
from ..._problem.poles import excuse_overflow
from ..._problem.target import Tally, Target
from ..method import AbstractMethod, Course, Plan, Report, require_integer
from ..peaks.constants import num_peaks
from ..peaks.survey import Survey, lead_to_mass, wave
from . import bend, pilot, walk
from .adopt import adopt, judge_modes, weigh_cover
from .cover import Cover, degrees_of_freedom, propose
from .draw import Moves, by_independence, make_offer, with_local_moves
from .grow import Growth, grow, spread
from .state import Stage, State
from .support import find_support

# The walkers; and for a black box so many a dimension, and at least so many: enough for a refit.
_WALKERS, _BLACK_BOX_WALKERS = 2048, (32, 256)
# Rounds of warm-up, unless `num_warmup` says otherwise.
_MOST_ROUNDS = 1000
# The most proposals in a block, and subchains over all chains, on a CPU and on an accelerator.
_BLOCK_POINTS = {True: 2**13, False: 2**17}
_SUBCHAINS = {True: 2**6, False: 2**12}
# A block holds no more array elements than this, so that a slow target can still be interrupted.
_BLOCK_ELEMENTS = 2**28


class PopulationAIMM(AbstractMethod[State]):
    """The default method: a population grows one mixture over the modes, which is then frozen.

    Args:
        num_walkers: The points from which the mixture is fitted in each round. By default 2,048;
            for a black box, 32 for each dimension and at least 256.
        capacity: The most ellipsoids in the mixture.
        search_effort: How long scouts look for modes, as a multiple of the usual. 0 sends none.
        warp: Whether the mixture may gain a curved component.
        local_moves: Whether Hamiltonian or Crank–Nicolson moves may help the independent ones.

    A part that is left out is not traced, which shortens compilation under `jit`.
    """

    num_walkers: int | None = eqx.field(static=True, default=None, kw_only=True)
    capacity: int = eqx.field(static=True, default=64, kw_only=True)
    search_effort: float = eqx.field(static=True, default=1, kw_only=True)
    warp: bool = eqx.field(static=True, default=True, kw_only=True)
    local_moves: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.num_walkers is not None:
            require_integer("num_walkers", self.num_walkers, 64)
        require_integer("capacity", self.capacity, 1)
        effort = self.search_effort
        if not isinstance(effort, Real) or not 0 <= float(effort) < math.inf:
            raise ValueError(f"`search_effort` must be a number of at least 0; got {effort!r}.")
        for name in "warp", "local_moves":
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"`{name}` must be True or False; got {value!r}.")

    def _walkers(self, dimension: int, is_black_box: bool = False) -> int:
        few = max(_BLACK_BOX_WALKERS[0] * dimension, _BLACK_BOX_WALKERS[1])
        return self.num_walkers or (min(few, _WALKERS) if is_black_box else _WALKERS)

    def most_subchains(self, state: State) -> int:
        return state.chains.log_target.shape[1]

    def _subchains(self, plan: Plan) -> int:
        draws = plan.num_transitions // plan.thin
        most = min(_SUBCHAINS[on_cpu()] // plan.num_chains, draws // LEAST_CHAIN_LENGTH)
        return 2 ** int(math.log2(max(most, 1)))

    def num_floats(self, dimension: int, plan: Plan) -> int:
        states = 8 * self._walkers(dimension) + plan.num_chains
        return 8 * ((self.capacity + num_peaks(dimension)) * dimension**2 + states * dimension)

    def _block_steps(self, target: Target, plan: Plan, subchains: int) -> int:
        """Steps of each chain in a block: whole turns of the subchains.

        A short run's blocks are as large as a round of warm-up, whose programs then serve them too.
        """
        points = self._walkers(target.dimension, target.host is not None)
        if target.host is None:
            points = max(points, _WALKERS)
            wanted = plan.num_chains * plan.num_transitions // (16 if on_cpu() else 1)
            points = min(
                max(points, wanted), _BLOCK_POINTS[on_cpu()], _BLOCK_ELEMENTS // target.width
            )
        points = min(points, plan.most_block_points or points)
        return max(points // (plan.num_chains * subchains), 1) * subchains

    def init(self, target: Target, key: PRNGKeyArray, plan: Plan) -> State:
        if plan.num_warmup == 0:
            raise ValueError("`num_warmup` must be at least 1 for PopulationAIMM; None is best.")
        d = target.dimension
        n, zero = self._walkers(d, target.host is not None), np.zeros((), np.int32)
        empty = Mixture.empty(self.capacity, d, degrees_of_freedom(d))
        key, survey_key, mixture = _begin(key, target.start, empty)
        survey = Survey.empty(survey_key, d)
        no_share: Any = np.zeros((), float_dtype())
        curved = Curved(TriangularMap.identity(d), no_share) if self.warp else None
        state = State(
            key=key,
            stage=zero,
            num_rounds=zero,
            is_lost=np.True_,
            is_waiting=np.False_,
            has_walked=np.False_,
            is_rough=np.False_,
            pole=np.full(d, np.nan, float_dtype()),
            walkers=Points.blank((n,), d),
            cover=Cover.unknown(),
            survey=survey if self.search_effort else None,
            trail=walk.Trail.blank(d) if self.local_moves and target.has_gradient else None,
            metric=walk.Metric.unit(d),
            growth=Growth.first(n, 1),
            training=bend.Training.blank(d) if self.warp else None,
            chains=Points.blank((plan.num_chains, self._subchains(plan)), d),
            moves=Moves.none(d),
            report=Report.empty(mixture),
        )
        return state.with_report(search=survey.search, curved=curved, pilot_left=zero)

    # The line. Outside `jit`, `when` is Python's `if`, so a stage that is skipped is not compiled.

    def warm_up(self, target: Target, state: State, plan: Plan) -> State:
        """A round of the present stage."""
        now = on_host(state.stage)
        is_tempering = (now == Stage.WALK) & ~_can_walk(state)
        for is_due, step in (
            (now == Stage.SUPPORT, self._support),
            ((now == Stage.PEAKS) | (now == Stage.MORE_PEAKS), state.survey and self._peaks),
            (now == Stage.ADOPT, self._adopt),
            ((now == Stage.WALK) & ~is_tempering, state.trail and self._walk),
            ((now == Stage.GROW) | is_tempering, self._grow),
            (now == Stage.BEND, state.training and self._bend),
        ):
            if step:
                state = when(is_due, functools.partial(step, target), state)
        if state.survey:
            state = when((now == Stage.WALK) & (on_host(state.stage) != now), _resume_search, state)
            # Walkers that have found the mass on their own are joined by the peaks.
            joins = (now > Stage.ADOPT) & (now < Stage.GROW) & (on_host(state.stage) == Stage.GROW)
            state = when(joins, lambda s: _with_peaks(s, np.nan), state)
        state = _close_round(state, (now != Stage.PEAKS) & (now != Stage.MORE_PEAKS))
        rounds, stage, status = on_host((state.report.num_rounds, state.stage, state.report.status))
        is_late = (rounds >= (plan.num_warmup or _MOST_ROUNDS)) & (stage != Stage.DRAW)
        is_lost = on_host(state.is_lost) & (is_late | (stage != Stage.SUPPORT))
        has_pole = on_host(state.pole)[0] == on_host(state.pole)[0]
        status = status | (
            flag(Status.WARMUP_UNFINISHED, is_late)
            | flag(Status.NO_SUPPORT, is_lost & ~has_pole)
            | flag(Status.INFINITE_DENSITY, is_lost & has_pole)
        )
        return state.with_report(is_warm=is_late | (stage == Stage.DRAW), status=status)

    def _support(self, target: Target, state: State) -> State:
        key, tally, walkers, has_ended, is_lost = find_support(
            state.key, target, state.walkers, *on_host((state.num_rounds, state.is_lost))
        )
        state = replace(state, key=key, walkers=walkers, is_lost=is_lost).charged(tally)
        return state.then(Stage.PEAKS if self.search_effort else Stage.ADOPT, has_ended)

    def _peaks(self, target: Target, state: State) -> State:
        assert state.survey is not None
        survey, tally, progress = wave(
            state.survey, target, state.walkers.position, self.search_effort
        )
        state = replace(state, survey=survey).with_report(search=survey.search)
        stage, is_over, may_wait = on_host((state.stage, progress.is_over, progress.may_wait))
        is_waiting = (stage == Stage.PEAKS) & may_wait & ~is_over
        state = replace(state, is_waiting=is_waiting).charged(tally)
        return state.then(stage + 1, is_over | is_waiting)

    def _adopt(self, target: Target, state: State) -> State:
        """Try the peaks as they are, or the mixture that is the start, and choose the way on."""
        first = _first_mixture(target.start, state.report.mixture)
        state, n = state.with_report(mixture=first), len(state.walkers.position)
        is_fitted = target.start.mixture is not None
        if self.search_effort and not is_fitted:
            state = _with_peaks(state, -np.inf)
        key, proposed, tally = propose(state.key, target, state.report.mixture, np.ones(n, bool))
        cover, walkers = weigh_cover(target.start, state.report.mixture, proposed)
        state = replace(state, key=key, cover=cover).charged(tally)
        is_good = cover.is_good
        if self.search_effort and is_fitted:
            state = _with_peaks(state, cover.log_evidence, first)
            is_good &= on_host(state.report.num_increments) == 0

        def temper(state: State) -> State:
            return replace(state, growth=Growth.first(n, 0)).with_report(mixture=first)

        def set_out(state: State) -> State:
            assert state.trail is not None
            trail, metric = walk.set_out(target.start, state.walkers, state.trail, state.metric)
            return replace(state, trail=trail, metric=metric)

        must_walk = ~cover.is_credible | on_host(state.is_waiting)
        state = replace(state, has_walked=must_walk, is_rough=must_walk | cover.is_rough)
        state = state.then(Stage.GROW).then(Stage.DRAW, is_good).then(Stage.WALK, must_walk)
        state, can_walk = (
            when(~must_walk, lambda s: replace(s, walkers=walkers), state),
            _can_walk(state),
        )
        if state.trail is not None:
            state = when(must_walk & can_walk, set_out, state)
        return when(must_walk & ~can_walk, temper, state)

    def _walk(self, target: Target, state: State) -> State:
        assert state.trail is not None
        key, tally, trail, metric, has_arrived = walk.walk(
            state.key, target, state.trail, state.metric, on_host(state.num_rounds)
        )

        def arrive(state: State) -> State:
            given = state.report.mixture, state.walkers
            mixture, walkers, log_mass = walk.arrive(target.start, trail, metric, *given)
            cover = replace(state.cover, log_evidence=log_mass)
            return replace(state, walkers=walkers, cover=cover).with_report(mixture=mixture)

        state = replace(state, key=key, trail=trail, metric=metric).charged(tally)
        return when(on_host(has_arrived), arrive, state).then(Stage.GROW, has_arrived)

    def _grow(self, target: Target, state: State) -> State:
        def move(state: State) -> State:
            key, tally, walkers, growth = spread(
                state.key, target, state.report.mixture, state.walkers, state.growth
            )
            return replace(state, key=key, walkers=walkers, growth=growth).charged(tally)

        if self.local_moves:
            state = when(state.growth.needs_local_moves & ~_can_walk(state), move, state)
        report, n = state.report, len(state.walkers.position)
        assert report.search is not None
        # One curve can stand in for many ellipsoids, but only on one mode.
        may_bend = (on_host(report.search.num_peaks) == 1) & (self.warp and target.has_gradient)
        will_bend = may_bend & on_host(state.is_rough)
        key, proposed, tally = propose(state.key, target, report.mixture, np.ones(n, bool))
        key, mixture, walkers, growth, added, has_ended = grow(
            key, target.start, report.mixture, state.walkers, proposed, state.growth, will_bend
        )
        state = replace(state, key=key, walkers=walkers, growth=growth, cover=growth.window)
        state = replace(state, is_rough=on_host(state.is_rough) | growth.window.is_rough)
        increments = on_host(report.num_increments) + on_host(added)
        state = state.charged(tally).with_report(mixture=mixture, num_increments=increments)
        is_done = _is_covered(state) | (not self.warp)
        has_cooled = (on_host(state.stage) == Stage.WALK) & (on_host(growth.temperature) == 1)
        state = state.then(Stage.BEND + is_done.astype(np.int32), has_ended)
        return when(has_cooled, lambda s: s.then(Stage.GROW), state)

    def _bend(self, target: Target, state: State) -> State:
        def begin(state: State) -> State:
            straight, tally = bend.begin(target, state.walkers.position)
            return replace(state, training=replace(state.training, straight=straight)).charged(
                tally
            )

        rounds = on_host(state.num_rounds)
        state = when(rounds == 0, begin, state)
        assert state.training is not None
        key, tally, training, warp = bend.train(
            state.key, target, state.walkers.position, state.training, rounds
        )
        has_ended = rounds + 1 >= bend.sizes(target)[0]
        state = replace(state, key=key, training=training).charged(tally)
        curved = Curved(warp, has_ended.astype(float_dtype()) / 2)
        return state.with_report(curved=curved).then(Stage.DRAW, has_ended)

    def freeze(self, target: Target, state: State, plan: Plan) -> State:
        """Seat the chains, and plan the pilot. A warm-up that was cut short has none."""
        stage, subchains = on_host(state.stage), self.most_subchains(state)
        if (
            self.search_effort
            and is_eager()
            and stage in (Stage.PEAKS, Stage.ADOPT, Stage.WALK, Stage.MORE_PEAKS)
        ):
            # A budget has ended warm-up, and the peaks are the best that is known.
            state = _with_peaks(state, -np.inf)
        starts = num_superchains(plan.num_chains, plan.num_transitions // plan.thin)
        shares_starts = starts < plan.num_chains
        seats = Partitioned(starts if shares_starts else plan.num_chains * subchains)
        state = replace(state, chains=pilot.seat(state.chains, state.walkers, seats))
        is_local = (stage == Stage.DRAW) & ~_is_covered(state) & bool(self.local_moves)
        moves = Moves.none(target.dimension)
        if self.local_moves:
            given = state.metric, state.has_walked, state.report.whole_mixture
            moves = when(is_local, lambda m: pilot.first_moves(m, *given), moves)
        plain, local = self._pilot_blocks(target, plan, subchains)
        either_way = is_local.astype(np.int32)
        return replace(state, moves=moves).with_report(
            num_subchains=1 + either_way * (subchains - 1),
            least_thin=_thin(state.cover),
            pilot_left=plain + either_way * (local - plain),
        )

    def _pilot_blocks(self, target: Target, plan: Plan, subchains: int) -> tuple[int, int]:
        steps = self._block_steps(target, plan, subchains)
        starts = num_superchains(plan.num_chains, plan.num_transitions // plan.thin)
        return pilot.num_blocks(steps // subchains, steps, starts < plan.num_chains)

    def advance(
        self, target: Target, state: State, plan: Plan, limit: Int[Array, ""]
    ) -> tuple[State, Block]:
        report, subchains = state.report, self.most_subchains(state)
        steps, is_pilot = self._block_steps(target, plan, subchains), report.is_piloting
        limit = on_host(limit) + is_pilot.astype(np.int32) * steps
        wanted, mixture = (
            np.tile(np.arange(steps, dtype=np.int32), plan.num_chains) < limit,
            report.whole_mixture,
        )
        key, proposed, tally = propose(state.key, target, mixture, wanted)
        offer = make_offer(target.start, mixture, state.chains, proposed)
        state, is_local = (
            state.charged(tally),
            on_host(state.moves.is_local) & bool(self.local_moves),
        )

        def plain(carry: tuple[Array, Points, Moves]) -> tuple[Array, Points, Block, Moves, Tally]:
            made = by_independence(carry[0], carry[1], offer, limit)
            return *made, carry[2], Tally.empty(target.dimension)

        def local(carry: tuple[Array, Points, Moves]) -> tuple[Array, Points, Block, Moves, Tally]:
            key, chains, moves = carry
            return with_local_moves(key, target, mixture, chains, offer, moves, limit, is_pilot)

        def review(state: State) -> State:
            curved, none = state.report.curved, np.zeros((), float_dtype())
            progress = report.pilot_left, np.int32(self._pilot_blocks(target, plan, subchains)[1])
            given = state.moves, state.metric, none if curved is None else curved.share, state.cover
            moves, share, cover, thin = pilot.review(
                offer, block, *given, on_host(progress), Partitioned(target.has_gradient)
            )
            return replace(state, moves=moves, cover=cover).with_report(
                curved=curved and replace(curved, share=share),
                least_thin=thin,
                num_subchains=1 + on_host(moves.is_local).astype(np.int32) * (subchains - 1),
            )

        carry = key, state.chains, state.moves
        key, chains, block, moves, tally = (
            either(is_local, local, plain, carry) if self.local_moves else plain(carry)
        )
        state = replace(state, key=key, chains=chains, moves=moves).charged(tally)
        if self.local_moves:
            state = when(is_pilot & is_local, review, state)
        state = state.with_report(pilot_left=on_host(report.pilot_left) - is_pilot.astype(np.int32))
        block = replace(block, length=on_host(block.length) * (~is_pilot).astype(np.int32))
        return _judge_poles(target, state), block

    def audit(self, target: Target, state: State) -> State:
        if state.survey is None:
            return state
        status = judge_modes(state.survey, state.report.whole_mixture, state.cover.log_evidence)
        return state.with_report(status=on_host(state.report.status) | on_host(status))

    def outlook(self, state: State) -> Hashable:
        """Those of the stages, the pilot among them, that the run is now sure to go through."""
        stage = int(state.stage)
        if stage <= Stage.ADOPT:
            return None
        if stage == Stage.DRAW and _is_covered(state):
            return None
        return "curved" if stage >= Stage.BEND or state.is_rough else "grown"

    def rehearse(self, target: Target, state: State, plan: Plan) -> Block | None:
        outlook, stage = self.outlook(state), int(state.stage)
        steps = {
            None: {
                Stage.SUPPORT: self._support,
                Stage.PEAKS: self._peaks,
                Stage.ADOPT: self._adopt,
            },
            "grown": {Stage.GROW: self._grow},
            "curved": {Stage.WALK: self._walk, Stage.GROW: self._grow, Stage.BEND: self._bend},
        }[outlook]
        left_out = {
            Stage.PEAKS: not self.search_effort,
            Stage.WALK: not _can_walk(state),
            Stage.BEND: not self.warp,
        }
        for each, step in steps.items():
            if each >= stage and not left_out.get(each):
                step(target, state)
        if outlook == "grown":
            return None
        is_curved = outlook == "curved"
        if is_curved and stage <= Stage.BEND and state.report.curved is not None:
            share = np.ones((), float_dtype()) / 2
            state = state.with_report(curved=replace(state.report.curved, share=share))
        moves = replace(state.moves, is_local=np.bool_(is_curved))
        state = replace(state, moves=moves).with_report(pilot_left=np.int32(is_curved))
        self.audit(target, state)
        self.freeze(target, state, plan)
        return self.advance(target, state, plan, np.int32(0))[1]


def _resume_search(state: State) -> State:
    assert state.survey is not None
    is_worth_it = on_host(lead_to_mass(state.survey, state.cover.log_evidence))
    return state.then(Stage.MORE_PEAKS, on_host(state.is_waiting) & is_worth_it)


def _can_walk(state: State) -> Any:
    """Whether Hamiltonian moves are allowed, and the gradient has not proved to be NaN."""
    is_blind = np.False_ if state.survey is None else on_host(state.survey.by_differences)
    return ~is_blind & (state.trail is not None)


def _is_covered(state: State) -> Any:
    """On a rough target, only local moves can tell that no mass lies beyond the proposals."""
    return state.cover.is_good & ~on_host(state.is_rough)


_thin = bookkeeping(Cover.thin)


@bookkeeping
def _begin(key: PRNGKeyArray, start: Defensive, empty: Mixture) -> tuple[Array, Array, Mixture]:
    return *split(key), _first_mixture(start, empty)


@bookkeeping
def _first_mixture(start: Defensive, like: Mixture) -> Mixture:
    """An earlier run's heaviest ellipsoids, or one that matches the start."""
    if start.mixture is None:
        factor, inverse = jnp.diag(start.spread), jnp.diag(1 / start.spread)
        arrays = [x[None] for x in (start.centre, factor, jnp.zeros(()), jnp.array(True), inverse)]
    else:
        heaviest = jnp.argsort(-start.mixture.weights)[: like.capacity]
        ellipsoids = replace(start.mixture, warped=None, curved=None)
        arrays = [x[heaviest] for x in jax.tree.leaves(ellipsoids)]
    rest = replace(like, active=jnp.zeros_like(like.active), warped=None)
    first = Mixture(*arrays, df=like.df)
    return jax.tree.map(lambda x, rest: jnp.concatenate([x, rest[len(x) :]]), first, rest)


def _with_peaks(state: State, log_mass: Any, known: Mixture | None = None) -> State:
    assert state.survey is not None
    peaks, report = state.survey.peaks, state.report
    log_mass = np.asarray(log_mass, float_dtype()) if isinstance(log_mass, float) else log_mass
    mixture, added = adopt(
        report.mixture, peaks, log_mass, known and known.log_prob(peaks.shapes.means)
    )
    increments = on_host(report.num_increments) + on_host(added)
    return state.with_report(mixture=mixture, num_increments=increments)


def _close_round(state: State, counts: Any) -> State:
    """Enter the round in the course. +inf is set aside until the chains can say what it means."""
    report = state.report
    mean_of = state.walkers.log_target
    course, pole, is_full = _write_course(
        report.course,
        (report.num_rounds, report.tally.num_evaluations, state.growth.temperature),
        (report.mixture.active, state.cover.acceptance, mean_of),
        (state.pole, report.tally.num_infinite, report.tally.infinite_point),
    )
    return replace(state, pole=pole).with_report(
        course=course,
        num_rounds=on_host(report.num_rounds) + counts.astype(np.int32),
        out_of_slots=is_full,
        tally=replace(report.tally, num_infinite=np.int32(0)),
    )


@bookkeeping
def _write_course(
    course: Course, when: tuple, what: tuple, poles: tuple
) -> tuple[Course, Array, Array]:
    (index, evaluations, temperature), (active, acceptance, heights) = when, what
    entry = Course(evaluations, temperature, jnp.sum(active), acceptance, jnp.mean(heights))
    pole, number, point = poles
    return (
        course.write(index, entry),
        jnp.where(jnp.isnan(pole) & (number > 0), point, pole),
        jnp.all(active),
    )


def _judge_poles(target: Target, state: State) -> State:
    tally, pole = state.report.tally, on_host(state.pole)
    is_pending = pole[0] == pole[0]

    def judge(state: State) -> State:
        point = jnp.where(tally.num_infinite > 0, tally.infinite_point, pole)
        met = replace(tally, num_infinite=np.int32(1), infinite_point=point)
        position = state.chains.position.reshape(-1, target.dimension)
        excused = excuse_overflow(target, met, position, state.chains.log_target.ravel())
        return replace(state, pole=jnp.full_like(pole, np.nan)).with_report(tally=excused)

    return when(is_pending | (on_host(tally.num_infinite) > 0), judge, state)
