"""`PopulationAIMM`: its settings, its sizes, and the order of its steps."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._base.programs import bookkeeping
from ..._base.staging import either, on_cpu, on_host, replace, when
from ..._base.trees import is_traced, namespace
from ..._diagnostics.status import Status
from ..._mixture.mixture import Mixture, take
from ..._mixture.warp import Warp
from ..._moves.independence import Block, Points
from ..._problem.target import Target
from ..._problem.warped import warped
from ..method import AbstractMethod, Plan, require_integer
from .adapt import adapt, respond
from .constants import (
    BASE_DF,
    BLOCK_ELEMENTS,
    BLOCK_HOST_POINTS,
    BLOCK_POINTS,
    HISTORY_ROUNDS,
    LEAST_SUBCHAIN_LENGTH,
    MOST_ROUNDS,
    SUBCHAINS,
)
from .explore import explore, move_by_gradient, record_moves
from .frozen import Chains, in_subchains, on_blocks, unwarp
from .reopen import must_reopen, reopen
from .state import State
from .straighten import first_warp, straighten
from .tempering import heat, resample


class PopulationAIMM(AbstractMethod[State]):
    """The default method: tempered walkers grow and refit one mixture, which is then frozen.

    Args:
        num_walkers: More walkers find more and smaller modes. By default 1,024 up to 4
            dimensions, 2,048 up to 64, and 4,096 beyond.
        capacity: The most components.
    """

    num_walkers: int | None = eqx.field(static=True, default=None, kw_only=True)
    capacity: int = eqx.field(static=True, default=64, kw_only=True)

    def __check_init__(self) -> None:
        if self.num_walkers is not None:
            require_integer("num_walkers", self.num_walkers, 64)
        require_integer("capacity", self.capacity, 1)

    def _walkers(self, dimension: int) -> int:
        return self.num_walkers or (1024 if dimension <= 4 else 2048 if dimension <= 64 else 4096)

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
            self._walkers(target.dimension),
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

    def lower_programs(self, target: Target, state: State, plan: Plan) -> Iterator[Lowered]:
        target, state, _ = _in_warped_space(target, state)
        bare = replace(state, history=None)
        yield (refit := adapt.lower(bare, state.history))
        yield (step := explore.lower(target, state))
        yield record_moves.lower(state, *step.out_info, np.False_)
        yield heat.lower(bare)
        yield respond.lower(bare, state.history, refit.out_info[1])
        yield _start_chains.lower(state.walkers, state.chains, state.tuning.needs_local_moves)
        chains = self._chains(target, state, plan)
        yield on_blocks.lower(target, state.proposal, chains, np.int32(0))

    def warm_up(self, target: Target, state: State, plan: Plan) -> State:
        resumed: Any = np.bool_(target.start.mixture is not None)
        # Read before the round begins, these let its programs queue with no wait between them.
        searching, temperature = on_host((state.schedule.searching, state.schedule.temperature))
        needs_local_moves = on_host(state.tuning.needs_local_moves)
        seen, state, warp = _in_warped_space(target, state)
        state = record_moves(state, *explore(seen, state), resumed)
        state = when(needs_local_moves, lambda s: move_by_gradient(seen, s), state)
        if is_traced(searching) or searching:
            searching = on_host(state.schedule.searching)
        state = when(~searching, lambda s: _learn(s, temperature < 1), state)
        state = straighten(target, state.with_report(warp=warp), needs_local_moves)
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

    def freeze(self, target: Target, state: State, plan: Plan) -> State:
        chains, subchains = _start_chains(
            state.walkers, state.chains, state.tuning.needs_local_moves
        )
        return replace(state, chains=chains).with_report(num_subchains=subchains)

    def advance(
        self, target: Target, state: State, plan: Plan, limit: Int[Array, ""]
    ) -> tuple[State, Block]:
        target, state, warp = _in_warped_space(target, state)
        chains, block = either(
            state.tuning.needs_local_moves,
            lambda chains: in_subchains(target, state.proposal, state.tuning, chains, limit),
            lambda chains: on_blocks(target, state.proposal, chains, limit),
            self._chains(target, state, plan),
        )
        state = replace(state, key=chains.key, chains=chains.points, heaviest=chains.heaviest)
        state = state.with_report(tally=chains.tally)
        state = when(must_reopen(state, plan, _budget(plan)), reopen, state)
        return state.with_report(warp=warp), unwarp(target, block)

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


def _in_warped_space(target: Target, state: State) -> tuple[Target, State, Warp | None]:
    """The warp travels beside the state, so only programs that call the target compile again."""
    warp = state.report.warp
    return warped(target, warp), state.with_report(warp=None), warp


def _learn(state: State, heating: Bool[Array, ""]) -> State:
    """The history travels beside the state, since a program would copy it just to return it."""
    history, bare = state.history, replace(state, history=None)
    bare = when(heating, heat, bare)
    bare, findings = adapt(bare, history)
    return replace(respond(bare, history, findings), history=history)


def _budget(plan: Plan) -> int:
    return MOST_ROUNDS if plan.num_warmup is None else plan.num_warmup


@bookkeeping
def _start_chains(
    walkers: Points, seats: Points, needs_local_moves: Array
) -> tuple[Points, Int[Array, ""]]:
    """Start the chains from living walkers spaced evenly through the population."""
    living = resample((walkers.log_target > -jnp.inf).astype(float), jnp.array(0.5))
    shape = seats.log_target.shape
    places = np.linspace(0, len(living), math.prod(shape), endpoint=False).astype(np.int32)
    chosen = take(living, places.reshape(shape))
    subchains = jnp.where(needs_local_moves, jnp.int32(shape[1]), jnp.int32(1))
    return jax.tree.map(lambda x: take(x, chosen), walkers), subchains
