"""`PopulationAIMM`: its settings and sizes, and the blocks of its chains."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import power_of_two
from .._base.programs import decision
from .._base.random import branch
from .._base.staging import Flag, Partitioned, either, is_eager, on_host, replace, when
from .._base.trees import float_dtype
from .._diagnostics.convergence import num_superchains
from .._diagnostics.inspection import excuse_overflow
from .._diagnostics.status import Status, flag
from .._method import AbstractMethod, Earlier, Plan, Report, num_groups, require_integer
from .._moves.batches import breadth
from .._moves.independence import Block, Points
from .._proposal.curved import Curved
from .._proposal.metric import Metric, is_large
from .._proposal.mixture import Mixture
from .._search.constants import num_peaks, num_scouts
from .._search.rounds import SearchState, evaluations_left
from .._search.table import Peaks
from .._target.target import Counters, Target
from . import pilot, walk, walking, warmup
from .adopt import faint_share, first_mixture, heaviest, judge_modes
from .cover import Cover, degrees_of_freedom
from .draw import Chart, Moves, by_independence, make_offer, move
from .edges import Edges
from .grow import Growth
from .shape import TURNS, Shaping
from .state import Stage, State
from .train import Training

# The walkers; and for a black box so many a dimension, and at least so many: enough for a refit.
_WALKERS, _BLACK_BOX_WALKERS = 2048, (32, 256)
# In many dimensions they fit no shape, and only weigh the components.
_FEW_WALKERS = 512
# The mixture's factors hold at most this many elements, in at least this many slots. In so many
# dimensions the walkers could fit no more components.
_MIXTURE_ELEMENTS, _LEAST_SLOTS = 2**22, 4
# Rounds of warm-up, unless `num_warmup` says otherwise.
_MOST_ROUNDS = 1000
# The most proposals in a block on a CPU.
_BLOCK_POINTS = 2**13
# A block holds no more array elements than this, so that a slow target can still be interrupted.
_BLOCK_ELEMENTS = 2**28
# For the progress bar: the usual rounds of the long stages, and the cost of one with trajectories.
_USUAL_ROUNDS, _MOVING_ROUND = {Stage.WALK: 8, Stage.SHAPE: 12, Stage.GROW: 4}, 5000
# Each audit judges these afresh.
_AUDITED = np.int32(Status.MODE_LOST | Status.SEARCH_UNFINISHED)


class PopulationAIMM(AbstractMethod[State]):
    """The default method: a population grows one mixture over the modes, which is then frozen.

    Args:
        num_walkers: The points from which the mixture is fitted in each round. By default 2,048,
            or 512 past 160 dimensions; for a black box, 32 for each dimension and at least 256.
        capacity: The most ellipsoids in the mixture. Beyond 256 dimensions fewer fit.
        search_effort: How long scouts look for modes, as a multiple of the usual. 0 sends none.
        warp: Whether the mixture may gain a curved component. Past 160 dimensions it does not.
        local_moves: Whether Hamiltonian or Crank–Nicolson moves may help the independent ones.

    A part that is left out is not traced, which shortens compilation under `jit`.
    """

    num_walkers: int | None = eqx.field(static=True, default=None, kw_only=True)
    capacity: int = eqx.field(static=True, default=64, kw_only=True)
    search_effort: float = eqx.field(static=True, default=1, kw_only=True)
    warp: bool = eqx.field(static=True, default=True, kw_only=True)
    local_moves: bool = eqx.field(static=True, default=True, kw_only=True)

    # A peak's shape costs d³, which is by then most of a run.
    most_dimensions: ClassVar[float] = 4096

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
        usual = _FEW_WALKERS if is_large(dimension) else _WALKERS
        return self.num_walkers or (min(few, _WALKERS) if is_black_box else usual)

    def _slots(self, dimension: int) -> int:
        return min(self.capacity, max(_MIXTURE_ELEMENTS // dimension**2, _LEAST_SLOTS))

    def most_subchains(self, state: State) -> int:
        return state.chains.log_target.shape[1]

    def _subchains(self, target: Target, plan: Plan) -> int:
        """As many in all as there are walkers. On a CPU each is long enough for R-hat; elsewhere
        they are judged in groups that begin at one point."""
        draws, walkers = plan.num_transitions // plan.thin, walk.NUM_WALKERS * breadth(target)
        most = power_of_two(walkers // plan.num_chains)
        return min(most, num_groups(most, draws) * breadth(target))

    def num_floats(self, dimension: int, plan: Plan) -> int:
        states = 8 * self._walkers(dimension) + plan.num_chains
        # Each scout has a matrix or, in many dimensions, the one peak that is being shaped a few.
        working = 4 if is_large(dimension) else num_scouts(dimension, False)
        matrices = self._slots(dimension) + num_peaks(dimension) + working
        return 8 * (matrices * dimension**2 + states * dimension)

    def _block_steps(self, target: Target, plan: Plan, subchains: int) -> int:
        """Steps of each chain in a block: whole turns of the subchains.

        A short run's blocks are as large as a round of warm-up, whose programs then serve them too.
        """
        points = self._walkers(target.dimension, target.host is not None)
        if target.host is None:
            points = max(points, _WALKERS, plan.num_chains * plan.num_transitions // 16)
            points = min(points, _BLOCK_POINTS)
            if (times := breadth(target)) > 1:
                points = TURNS * walk.NUM_WALKERS * times
            points = min(points, _BLOCK_ELEMENTS * times // target.width)
        points = min(points, plan.most_block_points or points)
        return max(points // (plan.num_chains * subchains), 1) * subchains

    def init(self, target: Target, key: PRNGKeyArray, plan: Plan) -> State:
        if plan.num_warmup == 0:
            raise ValueError("`num_warmup` must be at least 1 for PopulationAIMM; None is best.")
        d = target.dimension
        n = self._walkers(d, target.host is not None)
        empty = Mixture.empty(self._slots(d), d, degrees_of_freedom(d))
        (key, search_key), mixture = branch(key), first_mixture(target.start, empty)
        search = SearchState.empty(search_key, d)
        may_curve, may_walk = (
            self.warp and not is_large(d),
            self.local_moves and target.has_gradient,
        )
        curved = Curved.blank(d) if may_curve else None
        blanks: Any = Stage.SUPPORT, np.int32(0), np.False_, np.full(d, np.nan, float_dtype())
        first, zero, no, nowhere = blanks
        state = State(
            key=key,
            stage=first,
            num_rounds=zero,
            is_lost=~no,
            is_waiting=no,
            has_walked=no,
            is_rough=no,
            pole=nowhere,
            earlier_acceptance=None,
            walkers=Points.blank((n,), d),
            cover=Cover.unknown(),
            search=search if self.search_effort else None,
            trail=walk.Trail.blank(d, walk.NUM_WALKERS * breadth(target)) if may_walk else None,
            metric=Metric.unit(d),
            shaping=Shaping.blank(d) if may_walk and may_curve else None,
            growth=Growth.first(n, 1),
            edges=Edges.blank(d, n),
            training=Training.blank(d) if may_curve and target.has_gradient else None,
            chains=Points.blank((plan.num_chains, self._subchains(target, plan)), d),
            moves=Moves.none(d),
            report=Report.empty(mixture),
        )
        state = state.with_report(search=search.record, curved=curved, pilot_left=zero)
        fitted = target.start.mixture
        return state if fitted is None else self.reuse(state, Earlier.of(fitted))

    def reuse(self, state: State, earlier: Earlier) -> State:
        mixture, curved = heaviest(earlier.mixture, state.report.mixture), state.report.curved
        state = replace(state, earlier_acceptance=earlier.acceptance, is_rough=earlier.is_rough)
        if curved and (fitted := earlier.mixture.curved):
            curved = (
                fitted if fitted.others else replace(curved, flow=fitted.flow, share=fitted.share)
            )
        state = state.with_report(mixture=mixture, curved=curved)
        return state.skip_to(Stage.REUSE, np.bool_(not self.search_effort))

    def makes_local_moves(self, state: State) -> Flag:
        return state.moves.is_local

    def without_local_moves(self, state: State) -> State:
        state = replace(state, moves=replace(state.moves, is_local=np.False_))
        return state.with_report(num_subchains=np.int32(1), least_thin=np.int32(1))

    def num_divergences(self, state: State) -> Int[Array, ""]:
        return state.moves.num_divergences

    def _settings(self, plan: Plan) -> warmup.Settings:
        draws = plan.num_chains * plan.num_transitions
        return warmup.Settings(self.search_effort, self.local_moves, draws)

    def warm_up(self, target: Target, state: State, plan: Plan) -> State:
        state = warmup.run_round(self._settings(plan), target, state)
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

    def freeze(self, target: Target, state: State, plan: Plan) -> State:
        """Seat the chains, and plan the pilot. A warm-up that was cut short has none."""
        stage, subchains = on_host(state.stage), self.most_subchains(state)
        if (
            self.search_effort
            and is_eager()
            and stage in (Stage.PEAKS, Stage.ADOPT, Stage.WALK, Stage.MORE_PEAKS)
        ):
            # A budget has ended warm-up, and the peaks are the best that is known.
            state = walking.with_peaks(state, walking.real(-np.inf))
        draws = plan.num_transitions // plan.thin
        seats = Partitioned(num_superchains(plan.num_chains, draws) * num_groups(subchains, draws))
        state = replace(state, chains=pilot.seat(state.chains, state.walkers, seats))
        is_local = (stage == Stage.DRAW) & ~warmup.is_covered(state) & bool(self.local_moves)
        moves = Moves.none(target.dimension)
        if self.local_moves:
            state, uses_flow = walking.with_metric(state), _share(state) > 0
            moves = when(is_local, lambda m: pilot.first_moves(m, state.metric, uses_flow), moves)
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
        key, offer, counters = make_offer(
            state.key, target, mixture, state.chains, wanted, state.moves.push
        )
        state, is_local = (
            state.charged(counters),
            on_host(state.moves.is_local) & bool(self.local_moves),
        )

        before = state.chains

        def plain(
            carry: tuple[Array, Points, Moves],
        ) -> tuple[Array, Points, Block, Moves, Counters]:
            made = by_independence(carry[1], offer, limit)
            return carry[0], *made, carry[2], Counters.empty(target.dimension)

        def local(
            carry: tuple[Array, Points, Moves],
        ) -> tuple[Array, Points, Block, Moves, Counters]:
            key, chains, moves = carry
            chart = Chart.of(state.metric.factor, on_host(moves.uses_flow) & target.has_gradient)
            given = mixture, chart, state.edges.tails(), chains, offer, moves, limit, is_pilot
            return move(key, target, *given)[:5]

        def review(state: State) -> State:
            curved = state.report.curved
            progress: Any = (
                report.pilot_left,
                np.int32(self._pilot_blocks(target, plan, subchains)[1]),
            )
            moves, share, cover, thin = pilot.review(
                offer,
                before,
                block,
                state.moves,
                state.metric,
                _share(state),
                state.cover,
                state.edges.is_heavy,
                on_host(progress),
                Partitioned(target.has_gradient),
            )
            return replace(state, moves=moves, cover=cover).with_report(
                curved=curved and replace(curved, share=share),
                least_thin=thin,
                num_subchains=1 + on_host(moves.is_local).astype(np.int32) * (subchains - 1),
            )

        carry = key, state.chains, state.moves
        key, chains, block, moves, counters = (
            either(is_local, local, plain, carry) if self.local_moves else plain(carry)
        )
        state = replace(state, key=key, chains=chains, moves=moves).charged(counters)
        if self.local_moves:
            state = when(is_pilot & is_local, review, state)
        state = state.with_report(pilot_left=on_host(report.pilot_left) - is_pilot.astype(np.int32))
        return _judge_poles(target, state), block

    def audit(self, target: Target, state: State) -> State:
        if state.search is None:
            return state
        status = judge_modes(state.search, state.report.whole_mixture, state.cover.log_evidence)
        return state.with_report(status=on_host(state.report.status) & ~_AUDITED | on_host(status))

    def faint_share(self, state: State) -> Float[Array, ""] | float:
        if state.search is None:
            return 0.0
        return faint_share(state.search, state.report.whole_mixture, state.cover.log_evidence)

    def peaks(self, state: State) -> Peaks | None:
        return state.search and state.search.peaks

    def warmup_left(self, target: Target, state: State, plan: Plan) -> int:
        """What the search still owes, and the usual rounds of the stages that the run may meet."""
        stage, left = int(state.stage), 0.0
        if state.search and stage in (Stage.SUPPORT, Stage.PEAKS, Stage.MORE_PEAKS):
            left = evaluations_left(state.search, target, self.search_effort)
        for each, rounds in _USUAL_ROUNDS.items():
            is_moving = each < Stage.GROW and state.trail is not None
            if each >= stage and (is_moving or each != Stage.SHAPE):
                rounds = max(rounds - int(state.num_rounds), 1) if each == stage else rounds
                left += rounds * (_MOVING_ROUND if is_moving else len(state.walkers.position))
        return round(left)

    def outlook(self, state: State) -> Hashable:
        """Whether the run is now sure to walk, or to grow."""
        stage = int(state.stage)
        is_shaping = stage == Stage.SHAPE and walking.will_shape(state)
        if is_shaping or (stage == Stage.WALK and walking.can_walk(state)):
            return "walk"
        return "grow" if stage in (Stage.WALK, Stage.GROW) else None

    def precompile(self, target: Target, state: State, plan: Plan) -> Block | None:
        outlook, none = self.outlook(state), cast(Any, np.int32(0))
        if outlook is None:
            for stage in (Stage.SUPPORT, Stage.PEAKS, Stage.ADOPT)[max(int(state.stage) - 1, 0) :]:
                warmup.run_round(self._settings(plan), target, state.then(stage))
            return self.advance(target, state, plan, none)[1]
        if outlook == "grow":
            warmup.run_round(self._settings(plan), target, state.then(Stage.GROW))
            return None
        curved = state.report.curved
        walking.warming_block(target, state.then(Stage.SHAPE if curved else Stage.WALK))
        state = state.with_report(
            curved=curved and replace(curved.alone(), share=walking.real(0.5))
        )
        moves = replace(state.moves, is_local=np.True_, uses_flow=np.bool_(curved is not None))
        self.advance(target, replace(state, moves=moves), plan, none)
        return None


_thin = decision(Cover.thin)


def _share(state: State) -> Any:
    """The curved component's."""
    curved = state.report.curved
    return np.zeros((), float_dtype()) if curved is None else on_host(curved.share)


def _judge_poles(target: Target, state: State) -> State:
    """Where the density has been +inf, ask whether that is a pole or only an overflow."""
    counters, pole = state.report.counters, on_host(state.pole)
    is_pending = pole[0] == pole[0]

    def judge(state: State) -> State:
        point = jnp.where(counters.num_infinite > 0, counters.infinite_point, pole)
        met = replace(counters, num_infinite=np.int32(1), infinite_point=point)
        position = state.chains.position.reshape(-1, target.dimension)
        excused = excuse_overflow(target, met, position, state.chains.log_target.ravel())
        return replace(state, pole=jnp.full_like(pole, np.nan)).with_report(counters=excused)

    return when(is_pending | (on_host(counters.num_infinite) > 0), judge, state)
