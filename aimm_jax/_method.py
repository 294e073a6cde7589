"""What `sample` needs of a method."""

import abc
import math
from collections.abc import Hashable
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._base.arrays import assign, power_of_two, xp
from ._base.staging import AbstractCarried, on_host, replace
from ._base.trees import float_dtype, is_traced, namespace
from ._diagnostics.convergence import LEAST_CHAIN_LENGTH
from ._diagnostics.status import FATAL, Status, flag
from ._moves.independence import Block
from ._proposal.curved import Curved
from ._proposal.mixture import Mixture
from ._target.target import Counters, Target

# Rounds of warm-up that are recorded; later rounds share the last entry.
COURSE_LENGTH = 1024
# Three expected hits give one in 95% of searches. The fourth allows for a basin's faint rim.
_SURE_HITS = 4


class Plan(AbstractCarried):
    """The sizes of a run. `num_transitions` follow warm-up, for each chain, before thinning.

    `most_block_points` asks for blocks of no more proposals than this, where a budget is ending.
    """

    num_chains: int = eqx.field(static=True)
    num_warmup: int | None = eqx.field(static=True)
    num_transitions: int = eqx.field(static=True)
    thin: int = eqx.field(static=True, default=1)
    most_block_points: int | None = eqx.field(static=True, default=None)


class Course(eqx.Module):
    """The course of warm-up: one entry a round, and NaN after the last."""

    num_evaluations: Float[Array, " rounds"]
    temperature: Float[Array, " rounds"]
    num_components: Float[Array, " rounds"]
    acceptance_rate: Float[Array, " rounds"]
    mean_logdensity: Float[Array, " rounds"]

    def write(self, index: Int[Array, ""], entry: "Course") -> "Course":
        """Set one round from a `Course` of scalars."""
        index = xp.minimum(index, COURSE_LENGTH - 1)
        return jax.tree.map(
            lambda row, x: assign(row, index, xp.asarray(x, row.dtype)), self, entry
        )


class Search(eqx.Module):
    """How hard a method looked for modes.

    It tried `num_starts` points and climbed from the most promising, at a cost of
    `num_evaluations`. That gave `num_peaks` modes that matter, the rarest hit `rarest_hits` times.
    """

    num_starts: Int[Array, ""]
    num_peaks: Int[Array, ""]
    rarest_hits: Int[Array, ""]
    num_evaluations: Int[Array, ""]
    num_effective_starts: Float[Array, ""] | None = None

    @property
    def smallest_basin(self) -> Float[Array, ""] | float:
        """A mode that stands above those found on this share of the start's mass is missed by under
        5% of such searches. NaN in a file from before this was counted."""
        if self.num_effective_starts is None:
            return math.nan
        return _SURE_HITS / namespace(self).maximum(self.num_effective_starts, _SURE_HITS)


class Report(AbstractCarried):
    """The part of a method's state that `sample` reads.

    `status` holds the bits of `Status` that the method raises; a fatal one stops the run.
    `num_subchains` walkers take turns in each chain's blocks: step i belongs to walker i mod
    `num_subchains`. It is 1 or the method's `most_subchains`.
    `least_thin` is the fewest transitions that the method wants between kept draws.
    `culprit` is the flat coordinate whose tail is heaviest, or −1.
    While `pilot_left` blocks remain, their transitions are not kept, and the last two may change.
    """

    mixture: Mixture
    counters: Counters
    course: Course
    num_rounds: Int[Array, ""]
    num_increments: Int[Array, ""]
    out_of_slots: Bool[Array, ""]
    is_warm: Bool[Array, ""]
    status: Int[Array, ""]
    num_subchains: Int[Array, ""]
    least_thin: Int[Array, ""]
    culprit: Int[Array, ""]
    search: Search | None = None
    curved: Curved | None = eqx.field(default=None, kw_only=True)
    pilot_left: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def empty(cls, mixture: Mixture) -> "Report":
        zero: Any = np.zeros((), np.int32)
        no: Any = np.zeros((), bool)
        one: Any = np.ones((), np.int32)
        blank: Any = np.full(COURSE_LENGTH, np.nan, float_dtype())
        course = Course(blank, blank, blank, blank, blank)
        counters = Counters.empty(mixture.dimension)
        return cls(mixture, counters, course, zero, zero, no, no, zero, one, one, -one)

    @property
    def whole_mixture(self) -> Mixture:
        """With the curved component, unless that is known to have no share."""
        return replace(self.mixture, curved=self.curved and self.curved.pruned())

    @property
    def is_piloting(self) -> Any:
        return np.False_ if self.pilot_left is None else on_host(self.pilot_left) > 0

    @property
    def failures(self) -> Int[Array, ""]:
        """The fatal bits of the status; any of them stops the run."""
        status, num_infinite = on_host((self.status, self.counters.num_infinite))
        return status & FATAL | flag(Status.INFINITE_DENSITY, num_infinite > 0)


class Earlier(AbstractCarried):
    """A fit to begin from, the acceptance that it had, and whether it needed local moves."""

    mixture: Mixture
    acceptance: Float[Array, ""]
    is_rough: Bool[Array, ""]

    @classmethod
    def of(cls, mixture: Mixture, acceptance: Any = 1.0, is_rough: Any = None) -> "Earlier":
        """Where that is not known, a mixture with a curve is taken to have needed them."""
        if is_rough is None:
            share = 0 if mixture.curved is None else on_host(mixture.curved.share)
            is_rough = np.bool_(mixture.warped is not None) | (share > 0)
        acceptance = acceptance if is_traced(acceptance) else np.asarray(acceptance, float_dtype())
        return cls(replace(mixture, space=None), acceptance, is_rough)


class Reporting(Protocol):
    @property
    def report(self) -> Report: ...


S = TypeVar("S", bound=Reporting)


class AbstractMethod(eqx.Module, Generic[S]):
    """A sampler in three phases, over a state of one fixed structure, shapes and dtypes.

    `sample` calls these from Python or inside `lax.while_loop`s, so each should be made of a few
    calls to compiled programs, and should take well under a second. Settings are static fields or
    arrays.
    """

    most_dimensions: ClassVar[float] = math.inf

    @abc.abstractmethod
    def init(self, target: Target, key: PRNGKeyArray, plan: Plan) -> S: ...

    def reuse(self, state: S, earlier: Earlier) -> S:
        """The state from `init`, set to begin from an earlier fit."""
        raise ValueError(
            "`warm_start` needs the default method. To give the paper's methods an earlier fit, "
            "pass `start=result.mixture`."
        )

    def makes_local_moves(self, state: S) -> Bool[Array, ""] | np.bool_:
        return np.False_

    def without_local_moves(self, state: S) -> S:
        """Set to make independence steps alone, and to keep them all."""
        return state

    def num_divergences(self, state: S) -> Int[Array, ""] | np.int32:
        """Among the Hamiltonian moves that followed warm-up."""
        return np.int32(0)

    @abc.abstractmethod
    def warm_up(self, target: Target, state: S, plan: Plan) -> S:
        """One round of warm-up, repeated until `report.is_warm`."""

    @abc.abstractmethod
    def freeze(self, target: Target, state: S, plan: Plan) -> S:
        """Called once, between warm-up and the kept draws. It does not evaluate the target.

        A budget may end warm-up after any round, or before the first, and later take it up again.
        """

    @abc.abstractmethod
    def advance(
        self, target: Target, state: S, plan: Plan, limit: Int[Array, ""]
    ) -> tuple[S, Block]:
        """At least one more transition of every chain and at most `limit`; or a pilot block."""

    def audit(self, target: Target, state: S) -> S:
        """Called whenever the draws asked for are complete. It may add to the status."""
        return state

    def faint_share(self, state: S) -> Float[Array, ""] | float:
        """The share of the mass in peaks that were found and are too faint to be proposed."""
        return 0.0

    def peaks(self, state: S) -> Any:
        """The table of peaks, if the method has searched for them."""
        return None

    @abc.abstractmethod
    def num_floats(self, dimension: int, plan: Plan) -> int:
        """Roughly how many floats a run holds at its peak, the kept draws apart."""

    def precompile(self, target: Target, state: S, plan: Plan) -> Block | None:
        """Call the programs that a run will most likely need, so that they compile side by side.

        They are not run, and return zeros. Returns a block of kept draws, if those are among them.
        """
        return None

    def outlook(self, state: S) -> Hashable:
        """Changes when `precompile` has other programs to call."""
        return None

    @abc.abstractmethod
    def warmup_left(self, target: Target, state: S, plan: Plan) -> int:
        """About how many more evaluations warm-up will make."""

    def most_subchains(self, state: S) -> int:
        return 1


def num_groups(subchains: int, draws: int) -> int:
    """Those into which R-hat divides a chain's subchains: a power of two, each long enough."""
    return min(subchains, power_of_two(draws // LEAST_CHAIN_LENGTH))


def require_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be an integer of at least {least}; got {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}; got {value}.")
