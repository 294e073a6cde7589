"""`PopulationAIMM`: its settings, its sizes, and the order of its steps."""

import math
from collections.abc import Callable, Hashable, Iterator
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._base.portable import arrays, on_arrays, portable
from ..._base.staging import either, is_eager, on_cpu, on_host, replace, when
from ..._base.trees import namespace
from ..._diagnostics.status import Status, flag
from ..._mixture.mixture import Mixture, take
from ..._mixture.warp import Warp
from ..._moves.batches import lower_batches
from ..._moves.independence import Block, Points, furnished
from ..._problem.poles import excuse_overflow
from ..._problem.reach import Reach
from ..._problem.target import Target
from ..._problem.warped import warped
from ..method import AbstractMethod, Plan, require_integer
from ..scouts.constants import BASE_DF
from ..scouts.survey import compare_with, lower_wave, progress, wave
from .adapt import adapt, respond
from .adopt import adopt, has_outgrown_peaks, populate, review
from .constants import (
    BLOCK_ELEMENTS,
    BLOCK_HOST_POINTS,
    BLOCK_POINTS,
    DEAR_WALKERS_A_DIMENSION,
    HISTORY_ROUNDS,
    LEAST_DEAR_WALKERS,
    LEAST_SUBCHAIN_LENGTH,
    MOST_ROUNDS,
    SUBCHAINS,
)
from .explore import explore, move_by_gradient, record_moves
from .frozen import Chains, in_subchains, local_thin, on_blocks, unwarp
from .leap import leap
from .reopen import must_reopen, reopen
from .search import find_support
from .state import Stage, State
from .straighten import first_warp, straighten
from .tempering import heat, resample


class PopulationAIMM(AbstractMethod[State]):
    """The default method: tempered walkers grow and refit one mixture, which is then frozen.

    Args:
        num_walkers: More walkers find more and smaller modes. By default 1,024 up to 4
            dimensions and 2,048 beyond; for a black box, 32 for each dimension and at least 256.
        capacity: The most components.
        search_effort: How long scouts look for modes, as a multiple of the usual. 0 sends none.
    """

    num_walkers: int | None = eqx.field(static=True, default=None, kw_only=True)
    capacity: int = eqx.field(static=True, default=64, kw_only=True)
    search_effort: float = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        if self.num_walkers is not None:
            require_integer("num_walkers", self.num_walkers, 64)
        require_integer("capacity", self.capacity, 1)
        effort = self.search_effort
        if not isinstance(effort, Real) or not 0 <= float(effort) < math.inf:
            raise ValueError(f"`search_effort` must be a number of at least 0; got {effort!r}.")

    def _walkers(self, dimension: int, is_dear: bool = False) -> int:
        usual = 1024 if dimension <= 4 else 2048
        few = max(DEAR_WALKERS_A_DIMENSION * dimension, LEAST_DEAR_WALKERS)
        return self.num_walkers or (min(few, usual) if is_dear else usual)

    def _effort(self, target: Target) -> float:
        """An earlier run's mixture, as the start, brings that run's modes."""
        return self.search_effort if target.start.mixture is None else 0

    def most_subchains(self, plan: Plan) -> int:
        subchains = min(
            SUBCHAINS[on_cpu()] // plan.num_chains, plan.num_transitions // LEAST_SUBCHAIN_LENGTH
        )
        return max(subchains, 1)

    def num_floats(self, dimension: int, plan: Plan) -> int:
        states = self._walkers(dimension) * HISTORY_ROUNDS + plan.num_chains
        return 8 * (self.capacity * dimension**2 + states * dimension)

    def init(self, target: Target, key: PRNGKeyArray, plan: Plan) -> State:
        if plan.num_warmup == 0:
            raise ValueError("`num_warmup` must be at least 1 for PopulationAIMM; None is best.")
        walkers, chains = (
            self._walkers(target.dimension, target.host is not None),
            (plan.num_chains, self.most_subchains(plan)),
        )
        state = State.initial(key, self._first_mixture(target), walkers, HISTORY_ROUNDS, chains)
        return state.with_report(warp=first_warp(target.dimension))

    def _first_mixture(self, target: Target) -> Mixture:
        """An earlier run's heaviest components, or one that matches the start."""
        start, d = on_host(target.start), target.dimension
        xp, empty = namespace(start), Mixture.empty(self.capacity, d, BASE_DF + d)
        if start.mixture is None:
            factor, inverse = xp.diag(start.spread), xp.diag(1 / start.spread)
            one = start.centre, factor, empty.log_weights[0], np.array(True), inverse
            arrays: Any = [x[None] for x in one]
        else:
            heaviest = xp.argsort(-start.mixture.weights)[: self.capacity]
            arrays = [x[heaviest] for x in jax.tree.leaves(replace(start.mixture, warped=None))]
        first = Mixture(*arrays, df=empty.df)
        return jax.tree.map(lambda x, rest: xp.concatenate([x, rest[len(x) :]]), first, empty)

    def outlook(self, state: State) -> Hashable:
        stage, is_warm = on_host((state.schedule.stage, state.report.is_warm))
        # Once warm-up has ended there is nothing new, as at its beginning.
        return None if stage != Stage.ADAPT or is_warm else state.report.warp is None

    def lower_programs(self, target: Target, state: State, plan: Plan) -> Iterator[Lowered]:
        """Those of the stage that the run is in, and of the stages that are sure to follow."""
        near, state, warp = _as_walkers_see(target, state)
        bare = replace(state, history=None)
        if on_host(state.schedule.stage) == Stage.ADAPT:
            state, bare = (replace(x, survey=None) for x in (state, bare))
            yield (refit := adapt.lower(bare, state.history))
            yield (step := explore.lower(near, state))
            yield record_moves.lower(state, *step.out_info)
            yield respond.lower(bare, state.history, refit.out_info[1])
            if on_host(state.schedule.temperature) < 1:
                yield heat.lower(bare)
        elif warp is None:
            if self._effort(target):
                yield lower_wave(target)
            yield from lower_batches(state.key, target, len(state.walkers.position))
        yield on_blocks.lower(near, state.proposal, self._chains(target, state, plan), np.int32(0))

    def warm_up(self, target: Target, state: State, plan: Plan) -> State:
        stage = on_host(state.schedule.stage)
        state = when(stage == Stage.SUPPORT, lambda s: find_support(s, target), state)
        state = when(stage == Stage.SCOUT, lambda s: self._scout(target, s), state)
        state = when(stage == Stage.POPULATE, lambda s: populate(s, target), state)
        state = when(stage == Stage.ADAPT, lambda s: self._adapt(target, s, plan), state)
        if self._effort(target):
            adopting = on_host(state.schedule.stage) == Stage.ADOPT
            state = when(adopting, lambda s: _consult(adopt, s), state)
        state = _excuse_overflow(target, state)
        rounds, is_warm, status = on_host(
            (state.report.num_rounds, state.report.is_warm, state.report.status)
        )

        def give_up(state: State) -> State:
            alive = jnp.any(state.walkers.log_target > -jnp.inf)
            reason = jnp.where(
                alive, np.int32(Status.WARMUP_UNFINISHED), np.int32(Status.NO_SUPPORT)
            )
            return state.with_report(is_warm=jnp.array(True), status=status | reason)

        return when((rounds >= _budget(plan)) & ~is_warm, give_up, state)

    def _scout(self, target: Target, state: State) -> State:
        effort = self._effort(target)
        if not effort:
            return _at_stage(state, Stage.ADAPT)

        def send(state: State) -> State:
            survey = wave(state.survey, target, state.walkers.position, effort)
            tally = state.report.tally + survey.tally
            return replace(state, survey=survey).with_report(tally=tally, search=survey.search)

        if is_eager() and not state.report.num_increments and not state.schedule.temperature:
            state = state.with_report(mixture=self._first_mixture(target))  # Undo a `freeze`.
        state = when(~progress(target, state.survey, effort)[1], send, state)
        return _consult(review, state, *progress(target, state.survey, effort)[:2])

    def _adapt(self, target: Target, state: State, plan: Plan) -> State:
        """Move the walkers, heat, refit and increment."""
        # Read before the round begins, these let its programs queue with no wait between them.
        heating = on_host(state.schedule.temperature) < 1
        needs_local_moves = on_host(state.tuning.needs_local_moves)
        state = leap(target, state)
        # A program would copy the peaks just to return them.
        survey, state = state.survey, replace(state, survey=None)
        seen, state, warp = _as_walkers_see(target, state)
        state = record_moves(state, *explore(seen, state))
        state = when(needs_local_moves, lambda s: move_by_gradient(seen, s), state)
        state = _learn(state, heating).with_report(warp=warp)
        arrived = heating & (on_host(state.schedule.temperature) == 1)
        state = when(~arrived, lambda s: straighten(target, s, needs_local_moves), state)
        state = replace(state, survey=survey)
        # The warp's own tails are fitted to the mass, and a box would cut a funnel's mouth.
        unlimited = Reach.unlimited(target.dimension)
        state = when(
            on_host(state.straightening.was_kept), lambda s: replace(s, reach=unlimited), state
        )
        if not self._effort(target):
            return state
        state = when(arrived, lambda s: _consult(_resume_search, s), state)
        stalled = heating & ~needs_local_moves & on_host(state.tuning.needs_local_moves)
        state = when(stalled, lambda s: _at_stage(s, Stage.SCOUT), state)
        state = when(has_outgrown_peaks(state), lambda s: self._restart(target, s, plan), state)
        return when(on_host(state.report.is_warm), lambda s: _at_stage(s, Stage.ADOPT), state)

    def _restart(self, target: Target, state: State, plan: Plan) -> State:
        """New walkers, which will temper. The search and the count of evaluations are kept."""
        fresh, report = self.init(target, state.key, plan), state.report
        kept = {name: getattr(state, name) for name in ("key", "survey", "chains")}
        fresh = replace(furnished(fresh, target), **kept)
        fresh = fresh.with_schedule(num_adoptions=state.schedule.num_adoptions)
        return fresh.with_report(tally=report.tally, search=report.search)

    def freeze(self, target: Target, state: State, plan: Plan) -> State:
        if is_eager() and state.schedule.stage == Stage.SCOUT and state.schedule.temperature < 1:
            # A budget has cut the search short, and its peaks are the best that is known.
            state = state.with_report(mixture=adopt(state).report.mixture)
        chains = _start_chains(state.chains, state.walkers)
        is_local, sizes = on_host(state.tuning.needs_local_moves), (self.most_subchains(plan), 1)
        subchains = arrays().where(is_local, *np.array(sizes, np.int32))
        unfinished = progress(target, state.survey, self._effort(target))[2]
        status = on_host(state.report.status) | flag(Status.SEARCH_UNFINISHED, unfinished)
        state = replace(state, chains=chains).with_report(num_subchains=subchains, status=status)
        return when(
            is_local,
            lambda s: s.with_report(least_thin=local_thin(target, s.tuning)),
            state,
        )

    def advance(
        self, target: Target, state: State, plan: Plan, limit: Int[Array, ""]
    ) -> tuple[State, Block]:
        seen, state, warp = _as_walkers_see(target, state)
        # A budget may have refused the warm-up that was to bring in subchains for local moves.
        is_local, subchains = on_host((state.tuning.needs_local_moves, state.report.num_subchains))
        chains, block = either(
            is_local & (subchains == self.most_subchains(plan)),
            lambda chains: in_subchains(seen, state.proposal, state.tuning, chains, limit),
            lambda chains: on_blocks(seen, state.proposal, chains, limit),
            self._chains(target, state, plan),
        )
        state = replace(state, key=chains.key, chains=chains.points, heaviest=chains.heaviest)
        state = state.with_report(tally=chains.tally)
        state = when(must_reopen(state, plan, _budget(plan)), reopen, state)
        return _excuse_overflow(target, state.with_report(warp=warp)), unwarp(seen, block)

    def _chains(self, target: Target, state: State, plan: Plan) -> Chains:
        steps = self._block_steps(target, plan)
        return Chains(state.key, state.chains, state.report.tally, state.heaviest, steps)

    def _block_steps(self, target: Target, plan: Plan) -> int:
        """Steps of each chain in a block: whole turns of the subchains, with little left over."""
        points = min(BLOCK_POINTS[on_cpu()], BLOCK_ELEMENTS // target.width)
        points = points if target.host is None else BLOCK_HOST_POINTS
        points = min(points, plan.most_block_points or points)
        subchains = self.most_subchains(plan)
        turns = math.ceil(plan.num_transitions / subchains)
        blocks = math.ceil(turns / max(points // (plan.num_chains * subchains), 1))
        return math.ceil(turns / blocks) * subchains


def _as_walkers_see(target: Target, state: State) -> tuple[Target, State, Warp | None]:
    """The warp travels beside the state, so only programs that call the target compile again."""
    warp = state.report.warp
    return warped(_near(target, state), warp), state.with_report(warp=None), warp


def _near(target: Target, state: State) -> Target:
    return replace(target, reach=state.reach)


def _consult(step: Callable[..., State], state: State, *more: Any) -> State:
    """Make a step on the peaks. It has no use for the history, which may stay on its devices."""
    return replace(step(replace(state, history=None), *more), history=state.history)


def _at_stage(state: State, stage: Any) -> State:
    return state.with_schedule(stage=np.asarray(stage))


def _excuse_overflow(target: Target, state: State) -> State:
    def excuse(state: State) -> State:
        position, log_target = state.walkers.position, state.walkers.log_target
        if state.report.warp is not None:
            position, log_jacobian = state.report.warp.forward(position)
            log_target -= log_jacobian
        tally = excuse_overflow(_near(target, state), state.report.tally, position, log_target)
        return state.with_report(tally=tally)

    return when(on_host(state.report.tally.num_infinite) > 0, excuse, state)


@portable
def _resume_search(state: State) -> State:
    """Tempering has ended. Each of its two estimates of log Z may be high, so take the lower."""
    survey = compare_with(
        state.survey, arrays().minimum(state.schedule.level, state.schedule.log_evidence)
    )
    return _at_stage(replace(state, survey=survey), Stage.SCOUT).with_report(search=survey.search)


def _learn(state: State, heating: Bool[Array, ""]) -> State:
    """The history travels beside the state, since a program would copy it just to return it."""
    history, bare = state.history, replace(state, history=None)
    bare = when(heating, heat, bare)
    bare, findings = adapt(bare, history)
    return replace(respond(bare, history, findings), history=history)


def _budget(plan: Plan) -> int:
    return MOST_ROUNDS if plan.num_warmup is None else plan.num_warmup


@portable
def _start_chains(seats: Points, walkers: Points) -> Points:
    """Start the chains from living walkers spaced evenly through the population."""
    walkers, shape = on_arrays(walkers), seats.log_target.shape
    living = resample((walkers.log_target > -np.inf).astype(float), 0.5)
    places = np.linspace(0, len(living), math.prod(shape), endpoint=False).astype(np.int32)
    chosen = take(living, places.reshape(shape))
    return jax.tree.map(lambda x: take(x, chosen), walkers)
