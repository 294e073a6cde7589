"""`max_evaluations` and `max_seconds`, enforced without knowing what a method's steps cost.

Every batch of evaluations asks an `Allowance` first. A step that was refused one is discarded, and
the run goes on from the state before it: from warm-up to the draws, or from the draws to its end.
"""

import functools
import math
import time
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from .._base.devices import Team
from .._base.staging import on_host, replace
from .._diagnostics.status import Status
from .._method import Plan, Reporting, require_integer
from .._moves.independence import Block
from .._target.host import Allowance, HostState
from .run import Job, Run, Steps

T = TypeVar("T")

# Warm-up leaves this share of a budget for the draws, or as much as they need if that is less.
_DRAWS_SHARE = 0.25
# While this many blocks like the costliest so far are affordable, the next needs no quote.
_HEADROOM = 2
# A block that was shortened to fit takes at most this share of what is left, since it may cost more
# than was quoted, and would then be lost together with the rest of the budget.
_SHORT_BLOCK_SHARE = 0.25
# Where a block costs as much however few of its transitions count, its size is cut to this share of
# what is left. It is small because a transition may take ten evaluations, and each size compiles.
_SMALL_BLOCK_SHARE = 1 / 64
# Thinning, unless the user asked for it, must leave each subchain this many draws.
_LEAST_THINNED = 100


def read_limits(max_evaluations: float | None, max_seconds: float | None) -> tuple[float, float]:
    """Both as numbers, infinite where there is no limit. `1e5` passes for an integer."""
    calls = math.inf if max_evaluations is None else max_evaluations
    if calls != math.inf:
        calls = int(calls) if isinstance(calls, float) and calls.is_integer() else calls
        require_integer("max_evaluations", calls, 1)
    seconds = math.inf if max_seconds is None else max_seconds
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise ValueError(f"`max_seconds` must be a positive number; got {max_seconds!r}.")
    return float(calls), float(seconds)


class Budget(Steps):
    """The steps of one call of `sample`. Evaluations count over all the calls that make a run."""

    def __init__(
        self, calls: float, seconds: float, began: float, host: HostState, team: Team
    ) -> None:
        self.most_evaluations, self._seconds, self._deadline = calls, seconds, began + seconds
        self._host, self._team = host, team
        # Made on resuming, and charged only if the run then goes on; held back for the next resume.
        self._owed = self._held_back = 0
        # The most that a block of full length has cost, with the present mixture and plan.
        self._block_cost = 0
        self._small_plan: Plan | None = None

    def prepare(self, task: Callable[[], T], already: int | None, held_back: int) -> T:
        """Set a run up. `already` are the evaluations of a saved run, whose checks then count."""
        outcome, used, refused = self._attempt(task, self.most_evaluations - (already or 0))
        if refused or (already or 0) > self.most_evaluations:
            if already is None:
                raise self._too_small("to begin")
            raise self._too_small(f"to check a checkpoint that has used {already:,}")
        self._owed, self._held_back = 0 if already is None else used, held_back
        return outcome

    def take_up(self, job: Job, run: Run, earlier: float) -> Run:
        if earlier == self.most_evaluations and self._seconds == math.inf:
            return run
        return super().take_up(job, run, earlier) if self._can_warm(job, run) else run

    def warm_up(self, job: Job, run: Run) -> Run:
        return self._before_draws(job, run, functools.partial(super().warm_up, job, run))

    def _before_draws(self, job: Job, run: Run, step: Callable[[], Run]) -> Run:
        """A step of warm-up or of the pilot. If it would eat into the reserve, those end."""
        calls, seconds = self._reserve(job)
        new, used, refused = self._attempt(step, self._left(run) - calls, self._deadline - seconds)
        if refused or self._is_overdrawn(new):
            return _hurry(self._charge(run, used))
        return self._charge(new, 0)

    def choose_thin(self, job: Job, run: Run) -> Int[Array, ""] | np.int32:
        """The method's thinning, or less if the budget would then leave too few draws."""
        self._block_cost = 0
        thin = super().choose_thin(job, run)
        abreast = job.plan.num_chains * int(run.report.num_subchains)
        turns = min(self._affordable(run), 2.0**62) // abreast
        fitting = 1 if run.is_hurried else turns // min(_LEAST_THINNED, job.output.num_draws)
        return np.int32(max(min(int(thin), fitting), job.plan.thin))

    def draw(self, job: Job, run: Run) -> Run:
        """One block, shortened if need be. Time does not stop a run that has no draw yet."""
        assert run.record is not None
        if run.report.is_piloting:
            return self._before_draws(job, run, functools.partial(super().draw, job, run))
        is_empty = run.record.num_kept(run.report.num_subchains) == 0
        plan, limit = self._fit(job, run, is_empty)
        if limit == 0:
            return self._stop(run)
        advance = functools.partial(_advance, job, run, plan, limit)
        deadline = math.inf if is_empty else self._deadline
        (state, block), used, refused = self._attempt(advance, self._left(run), deadline)
        if refused or self._is_overdrawn(replace(run, state=state)):
            return self._stop(self._charge(run, used) if used else run)
        if int(block.length) < limit:
            self._block_cost = max(self._block_cost, used)
        run = self._charge(self.enter(run, state, block), 0)
        # The paper's methods count their warm-up in steps, and would take it up again.
        return _hurry(run) if run.is_hurried else run

    def audit(self, job: Job, run: Run) -> Run:
        step = functools.partial(super().audit, job, run)
        new, used, refused = self._attempt(step, self._left(run), self._deadline)
        return self._stop(self._charge(run, used)) if refused else new

    def settle(self, run: Run) -> Run:
        """The run as it is reported: with the draws that it has, and all its evaluations."""
        if run.report.failures or not (self.is_spent or run.is_hurried):
            return self._charge(run, 0)
        assert run.record is not None
        kept = min(run.record.num_kept(run.report.num_subchains), int(run.record.num_draws))
        if kept == 0:
            raise self._too_small("for one draw of each chain")
        run = run.with_report(status=on_host(run.report.status) | np.int32(Status.BUDGET_REACHED))
        return self._charge(replace(run, record=replace(run.record, num_draws=np.int32(kept))), 0)

    def _attempt(
        self, task: Callable[[], T], calls: float, deadline: float = math.inf
    ) -> tuple[T, int, bool]:
        """What `task` gave, the evaluations that it made, and whether it was refused any."""
        allowance = Allowance(calls, deadline, self._host.seconds_a_call or 0)
        self._host.allowance = allowance
        outcome = jax.block_until_ready(task())
        self._host.raise_pending()
        used, refused = self._team.share(allowance.used, allowance.refused)
        return outcome, int(used), bool(refused)

    def _quote(self, job: Job, run: Run, plan: Plan, limit: int) -> tuple[int, Block]:
        """The cost of a block, found by making it with every batch refused."""
        advance = functools.partial(_advance, job, run, plan, limit)
        (_, block), _, _ = self._attempt(advance, 0)
        return int(self._team.share(self._host.allowance.asked)[0]), block

    def _fit(self, job: Job, run: Run, is_empty: bool) -> tuple[Plan, int]:
        """The plan and the length of the longest block that is affordable; 0 if none is."""
        assert run.record is not None
        plan, turn = self._small_plan or job.plan, int(run.report.num_subchains)
        limit = int(run.record.remaining(run.report.num_subchains))
        affordable = self._affordable(run)
        if affordable == math.inf or 0 < _HEADROOM * self._block_cost <= affordable:
            return plan, limit
        if affordable < turn * plan.num_chains and not is_empty:
            return plan, 0
        cost, block = self._quote(job, run, plan, limit)
        if cost <= affordable:
            return plan, limit
        limit, least = int(block.length), self._quote(job, run, plan, turn)[0]
        if least == cost and self._small_plan is None:
            points = 2 ** int(math.log2(max(_SMALL_BLOCK_SHARE * affordable, 1)))
            self._small_plan, self._block_cost = replace(plan, most_block_points=points), 0
            return self._fit(job, run, is_empty)
        if least > (self._left(run) if is_empty else affordable):
            return plan, 0
        turns = int(_SHORT_BLOCK_SHARE * max(affordable, 0) / cost * limit / turn)
        return plan, max(turns, 1) * turn

    def _left(self, run: Run) -> float:
        return self.most_evaluations - run.num_evaluations - self._owed - self._held_back

    def _affordable(self, run: Run) -> float:
        """The evaluations that are left, or for which there is time if they are on the host."""
        if (each := self._host.seconds_a_call) is None:
            return self._left(run)
        return min(self._left(run), (self._deadline - time.monotonic()) / each)

    def _reserve(self, job: Job) -> tuple[float, float]:
        """The evaluations and the seconds that warm-up must leave."""
        needed = job.plan.num_chains * job.plan.num_transitions
        seconds = 0 if self._seconds == math.inf else _DRAWS_SHARE * self._seconds
        return (
            min(_DRAWS_SHARE * self.most_evaluations, needed),
            min(seconds, needed * (self._host.seconds_a_call or math.inf)),
        )

    def _can_warm(self, job: Job, run: Run) -> bool:
        calls, seconds = self._reserve(job)
        has_time = self._team.agree(time.monotonic() < self._deadline - seconds)
        return has_time and self._left(run) > calls

    def _is_overdrawn(self, run: Run) -> bool:
        """A method may count work of its own, such as a Hessian, that asked no allowance."""
        return self._left(run) < 0

    def _charge(self, run: Run, wasted: int) -> Run:
        """Count the evaluations of a discarded step, and any that are owed."""
        aside, self._owed = run.aside.plus(self._owed + wasted), 0
        return replace(run, aside=aside)

    def _stop(self, run: Run) -> Run:
        self.is_spent = True
        return run

    def _too_small(self, purpose: str) -> ValueError:
        return ValueError(
            f"`max_evaluations` is {self.most_evaluations:,.0f}, too few {purpose}. Raise it."
        )


def _advance(job: Job, run: Run, plan: Plan, limit: int) -> tuple[Reporting, Block]:
    length: Any = np.int32(limit)
    return job.method.advance(job.target, run.state, plan, length)


def _hurry(run: Run) -> Run:
    """End warm-up, or the pilot."""
    left = None if run.report.pilot_left is None else np.int32(0)
    return replace(run.with_report(is_warm=np.True_, pilot_left=left), is_hurried=np.True_)
