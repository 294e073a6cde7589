"""The paper's two methods, AIMM and f-AIMM, as `sample` drives them."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import count
from .._base.programs import bookkeeping, compiled
from .._base.random import branch, split
from .._base.staging import on_host, repeat, replace, when
from .._diagnostics.inspection import excuse_overflow
from .._diagnostics.status import Status, flag
from .._method import COURSE_LENGTH, AbstractMethod, Course, Plan, Report
from .._moves.independence import Block, Points, evaluate
from .._search.constants import LOST_SHARE
from .._search.rounds import SearchState, search_round
from .._search.table import Peaks
from .._target.target import Counters, Target
from .adaptation import Adaptation
from .blocks import Chains, block_length, next_blocks
from .settings import AbstractSettings

# Blocks between two returns to the driver. A slow density returns after each.
_BLOCKS_A_ROUND = 16
# By default, all chains together warm up for this many times the paper's N0, after N0 itself.
_WARMUP = 100 * 1000
# A run gives up once this many proposals have all had zero density.
_MOST_EMPTY = 2**15
# Draws miss the tails that the mixture has dropped, or has yet to cover. On the banana that shows
# once a window has dropped this share of its components,
_MOST_DROPPED = 0.2
# or once the kept draws have added this share, beyond the few that any run adds by chance.
_MOST_ADDED = 0.05
_CHANCE_ADDED = 5
# The search's first round finds the modes with wide basins, and its second looks where those
# explain least.
_SEARCH_ROUNDS = 2


class State(eqx.Module):
    """`chains` holds the mixture and the counters, of which `report` has copies for the driver.

    `marks` are the numbers of increments at the middle and at the end of warm-up. `search` is the
    search for modes, if the method makes one.
    """

    chains: Chains
    report: Report
    key: PRNGKeyArray
    num_warmup: Int[Array, ""]
    marks: Int[Array, " 2"]
    search: SearchState | None = None


class AbstractPaperMethod(AbstractSettings, AbstractMethod[State]):
    def init(self, target: Target, key: PRNGKeyArray, plan: Plan) -> State:
        self.check_dimension(target.dimension)
        adaptation = Adaptation.empty(self, target.dimension, plan.num_chains)
        report = Report.empty(adaptation.mixture)
        state = _begin(self, target, key, adaptation, report, plan.num_warmup)
        if not self.check_modes:
            return state
        search = SearchState.empty(branch(key)[0], target.dimension)
        return replace(state, search=search, report=replace(state.report, search=search.record))

    def warm_up(self, target: Target, state: State, plan: Plan) -> State:
        # A limit from the host, as in `advance`: one placed on a mesh would compile again.
        return self.advance(target, state, plan, on_host(state.num_warmup))[0]

    def freeze(self, target: Target, state: State, plan: Plan) -> State:
        """The paper's chain goes on adapting; `adapt_until` is what freezes it."""
        return state

    def advance(
        self, target: Target, state: State, plan: Plan, limit: Int[Array, ""]
    ) -> tuple[State, Block]:
        def excuse(state: State) -> State:
            points = state.chains.points
            counters = excuse_overflow(
                target, state.chains.counters, points.position, points.log_target
            )
            chains, report = (
                replace(state.chains, counters=counters),
                replace(state.report, counters=counters),
            )
            return replace(state, chains=chains, report=report)

        bare, block = _round(self, target, replace(state, search=None), limit)
        state = replace(bare, search=state.search)
        return when(on_host(state.report.counters.num_infinite) > 0, excuse, state), block

    def peaks(self, state: State) -> Peaks | None:
        return state.search and state.search.peaks

    def audit(self, target: Target, state: State) -> State:
        return _audit(target, state) if self.check_modes else state

    def warmup_left(self, target: Target, state: State, plan: Plan) -> int:
        made = int(state.chains.adaptation.num_steps)
        cost = state.chains.counters.total / made if made else plan.num_chains
        return round(max(int(state.num_warmup) - made, 0) * cost)

    def num_floats(self, dimension: int, plan: Plan) -> int:
        proposals = _BLOCKS_A_ROUND * plan.num_chains * block_length(plan.num_chains)
        points = proposals + self.history_length(dimension)
        return 8 * self.capacity * dimension**2 + 4 * points * (dimension + 3)


class AIMM(AbstractPaperMethod):
    """The paper's Algorithm 1: add a Gaussian wherever a proposal's weight π / Q is too heavy.

    Chains share one mixture. Adding a constant to the log density changes nothing.

    Args:
        log_threshold: log W̄, the weight that triggers an increment, in units of the running
            estimate of Z. By default W̄ is the dimension d, or 2 if d is 1.
        capacity: Slots for components. Once they are full, the mixture stays as it is.
        adapt_until: Freeze the mixture after this many transitions of each chain, warm-up
            included. It is then the default `num_warmup`.
        weight_power: γ. A component at x has weight π(x)^γ.
        neighbourhood_scale: τ, which sets the size of a neighbourhood.
        start_decay: κ. After M increments Q0 has the share 1 / (1 + κ M).
        num_initial: N0, the transitions of each chain before any increment; 1000 √d by default.
        covariance: Σ0, the metric of neighbourhoods: a variance, d of them or a matrix, over the
            flattened position on the unbounded scale. By default, the variances of the start.
        log_determinant_floor: log δ. A neighbourhood grows until its covariance's determinant
            reaches δ. By default it need only have full rank.
        neighbourhood: "count" takes the nearest share τ π(x) / max π of the history, between a
            twentieth and a fifth, and less if log W̄ < 1. "radius" takes all within τ ρ π(x), as
            the paper prints it.
        history_size: Distinct recent states to keep; max(2048, 100 (d + 1)) by default.
        ergodic: `Unlimited()` or `Compact()`, the variants that the paper's theory covers.
        check_modes: Whether `sample` sends scouts after the run, to see if it has lost a mode.
            They cost some thousands of evaluations, and leave the draws as they are.
    """

    has_window: ClassVar[bool] = False


class FastAIMM(AbstractPaperMethod):
    """The paper's f-AIMM: `AIMM` with a moving window and a threshold that adapts at first.

    It takes `AIMM`'s settings but `ergodic`. Once `capacity` is reached, each new component
    replaces the oldest. A window that keeps turning biases the draws, and makes `ok` false:
    raise `capacity` or set `adapt_until`.
    """

    has_window: ClassVar[bool] = True
    capacity: int = eqx.field(default=200, static=True, kw_only=True)


def _audit(target: Target, state: State) -> State:
    """Search for modes once the chains have run. The search judges them, and never feeds them.

    A run that is extended afterwards is judged again, by the same peaks.
    """
    assert state.search is not None
    chains, is_first = state.chains, on_host(state.search.record.num_starts) == 0
    search, counters = when(
        is_first,
        lambda carry: _look_for_modes(target, carry[0], chains.points.position, carry[1]),
        (state.search, chains.counters),
    )
    status = on_host(state.report.status) | on_host(_judge_modes(target, search, chains.adaptation))
    report = replace(state.report, counters=counters, status=status, search=search.record)
    return replace(state, chains=replace(chains, counters=counters), report=report, search=search)


def _look_for_modes(
    target: Target, search: SearchState, spares: Float[Array, "chains d"], counters: Counters
) -> tuple[SearchState, Counters]:
    """Scouts that find no support set out from the `spares`."""

    def send(carry: tuple[Array, SearchState, Counters]) -> tuple[Array, SearchState, Counters]:
        search, spent, _ = search_round(carry[1], target, spares, 1)
        return carry[0] + 1, search, carry[2] + replace(spent, num_infinite=np.int32(0))

    first: Any = 0, search, counters
    return repeat(lambda carry: carry[0] < _SEARCH_ROUNDS, send, first)[1:]


@bookkeeping
def _judge_modes(target: Target, search: SearchState, adaptation: Adaptation) -> Int[Array, ""]:
    """Whether peaks that the proposal does not reach hold a share of the mass that matters."""
    places, heights = search.peaks.shapes.means, search.peaks.heights
    at_peaks = adaptation.proposal.log_prob(Points(places, heights, target.start.log_prob(places)))
    lost = search.peaks.lost_share(at_peaks, adaptation.log_evidence)
    return flag(Status.MODE_LOST, lost > LOST_SHARE)


@compiled
def _begin(
    method: AbstractSettings,
    target: Target,
    key: PRNGKeyArray,
    adaptation: Adaptation,
    report: Report,
    num_warmup: int | None,
) -> State:
    start_key, key = split(key)
    num_chains, dimension = len(adaptation.arrivals), target.dimension
    points, counters = evaluate(target, target.start.sample(start_key, num_chains))
    length = method.adapt_until if num_warmup is None else num_warmup
    if length is None:
        shared = math.ceil(_WARMUP * math.sqrt(dimension) / num_chains)
        length = method.first_adaptation(dimension) + shared
    chains = Chains(points, adaptation, counters, method.first_adaptation(dimension))
    length = jnp.int32(length)
    report = replace(report, counters=counters, is_warm=length == 0)
    return State(chains, report, key, length, jnp.zeros(2, jnp.int32))


@compiled
def _round(
    method: AbstractSettings, target: Target, state: State, limit: Int[Array, ""]
) -> tuple[State, Block]:
    """One program serves warm-up and the kept draws alike, so that it compiles once."""
    report, warm = state.report, state.report.is_warm
    limit = jnp.where(warm, limit, state.num_warmup - state.chains.adaptation.num_steps)
    number = _BLOCKS_A_ROUND if target.host is None else 1
    chains, block = next_blocks(state.key, method, target, state.chains, limit, number)
    adaptation = chains.adaptation
    ahead = adaptation.num_steps <= jnp.stack([state.num_warmup // 2, state.num_warmup])
    state = replace(
        state, chains=chains, marks=jnp.where(ahead, adaptation.num_increments, state.marks)
    )

    # Short rounds share an entry of the course, so that any warm-up fits into it.
    reached = adaptation.num_steps // (state.num_warmup // COURSE_LENGTH + 1)
    course = report.course.write(report.num_rounds, _summarise(chains, block))
    report = replace(
        report,
        mixture=adaptation.mixture,
        counters=chains.counters,
        course=jax.tree.map(lambda old, new: jnp.where(warm, old, new), report.course, course),
        num_rounds=report.num_rounds + (~warm & (reached > report.num_rounds)).astype(jnp.int32),
        num_increments=adaptation.num_increments,
        out_of_slots=adaptation.out_of_slots,
        is_warm=adaptation.num_steps >= state.num_warmup,
        status=_judge(method, state),
    )
    return replace(state, report=report), block


def _summarise(chains: Chains, block: Block) -> Course:
    counted = jnp.arange(block.accepted.shape[1], dtype=jnp.int32)[None] < block.length
    alive = counted & (block.log_target > -jnp.inf)
    made = (block.length * len(block.accepted)).astype(float)
    return Course(
        chains.counters.num_evaluations,
        jnp.ones(()),
        chains.adaptation.mixture.num_active,
        count(block.accepted & counted).astype(float) / made,
        jnp.sum(jnp.where(alive, block.log_target, 0)) / count(alive).astype(float),
    )


def _judge(method: AbstractSettings, state: State) -> Int[Array, ""]:
    """A window turns in bursts, so it is judged from the middle of warm-up, unless it is frozen."""
    adaptation, (halfway, at_end) = state.chains.adaptation, state.marks
    size = adaptation.mixture.num_active.astype(float)
    dropped = adaptation.num_increments - jnp.maximum(halfway, method.capacity)
    turning = (dropped.astype(float) > _MOST_DROPPED * size) & (
        method.last_adaptation() > state.num_warmup
    )
    added = adaptation.num_increments - at_end
    growing = added.astype(float) > _MOST_ADDED * size + _CHANCE_ADDED
    lost = jnp.all(state.chains.points.log_target == -jnp.inf)
    return (
        flag(Status.NO_SUPPORT, lost & (adaptation.evidence.num >= _MOST_EMPTY))
        | flag(Status.WINDOW_TURNING, turning & (adaptation.num_steps > state.num_warmup))
        | flag(Status.WARMUP_UNFINISHED, growing & ~turning)
    )
