"""The loops of a run: warm-up, then blocks of kept draws."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._base.staging import AbstractCarried, is_eager, on_host, repeat, replace, when
from .._base.trees import namespace
from .._diagnostics.inspection import Findings, cost, examine
from .._diagnostics.rounding import Exact
from .._diagnostics.status import Status
from .._method import AbstractMethod, Earlier, Plan, Report, Reporting
from .._moves.independence import Block, furnished
from .._target.target import Counters, Target
from .conclude import Output, collect, least_ess
from .limits import most_draws
from .record import Record, has_lingered, thinned, write

T = TypeVar("T")

# With `target_ess`, a run keeps at most this many draws for each effective draw asked for.
_MOST_DRAWS = 100
# Each extension aims this far past the target, since the ESS is a noisy estimate.
_MARGIN = 1.1
# An unthinned chain needs about this many times the least that might do. Its draws are cheap, and
# an extension compiles again, so it makes them at once.
_UNTHINNED = 1.5
# An ESS from a short run says little about a long one, so one extension is at most this factor.
_MOST_GROWTH = 8
# A run that is thinned more than this is too costly to prolong.
_MOST_PROLONGED_THIN = 8
# Before draws are made with local moves, the density is inspected. Past this error in log π at any
# chain, no moves could give an answer.
_HOPELESS_ROUNDING = 1.0


class Run(AbstractCarried):
    """All that a run needs in order to go on. `record` is None until warm-up has ended.

    `aside` has the evaluations that the method does not know of. `is_hurried` says that a budget,
    and not the method, ended warm-up.
    """

    state: Any
    record: Record | None
    aside: Counters
    is_hurried: Bool[Array, ""] | np.bool_

    @property
    def report(self) -> Report:
        return self.state.report

    @property
    def num_evaluations(self) -> int:
        return self.report.counters.total + self.aside.total

    def with_report(self, **fields: PyTree) -> "Run":
        return replace(self, state=replace(self.state, report=replace(self.report, **fields)))


Watch = Callable[[Run], Run]


class Steps:
    """The steps of a run with no budget. `Budget` puts a limit on each."""

    is_spent, most_evaluations = False, math.inf

    def prepare(self, task: Callable[[], T], already: int | None, held_back: int) -> T:
        return task()

    def take_up(self, job: "Job", run: Run, earlier: float) -> Run:
        """Return a saved run to the warm-up that an `earlier` budget of evaluations cut short."""
        if not run.is_hurried:
            return run
        return replace(run.with_report(is_warm=np.False_), record=None, is_hurried=np.False_)

    def warm_up(self, job: "Job", run: Run) -> Run:
        return replace(run, state=job.method.warm_up(job.target, run.state, job.plan))

    def choose_thin(self, job: "Job", run: Run) -> Int[Array, ""] | np.int32:
        least = on_host(run.report.least_thin)
        return namespace(least).maximum(least, job.plan.thin)

    def draw(self, job: "Job", run: Run) -> Run:
        assert run.record is not None
        limit = run.record.remaining(run.report.num_subchains)
        return self.enter(run, *job.method.advance(job.target, run.state, job.plan, limit))

    def enter(self, run: Run, state: Reporting, block: Block) -> Run:
        assert run.record is not None
        subchains = run.report.num_subchains
        record = when(~run.report.is_piloting, lambda x: write(x, block, subchains), run.record)
        return replace(run, state=state, record=record)

    def audit(self, job: "Job", run: Run) -> Run:
        return replace(run, state=job.method.audit(job.target, run.state))

    def settle(self, run: Run) -> Run:
        return run


class Job(AbstractCarried):
    """What is to be run. A `watch` sees the run after each step, and may place it on devices."""

    method: AbstractMethod
    target: Target
    plan: Plan
    output: Output
    moves_cuts: bool = eqx.field(static=True, default=False)
    earlier: Earlier | None = None
    exact: Exact | None = None

    def begin(self, key: PRNGKeyArray, aside: Counters) -> Run:
        state = self.method.init(self.target, key, self.plan)
        if self.earlier is not None:
            state = self.method.reuse(state, self.earlier)
        return Run(furnished(state, self.target), None, aside, np.False_)

    def new_record(self, state: Reporting, num_draws: int) -> Record:
        chains, subchains = self.plan.num_chains, self.method.most_subchains(state)
        thin, aux = np.int32(self.plan.thin), self.target.blank_aux((chains, 0))
        return Record.empty(chains, num_draws, self.target.dimension, thin, subchains, aux)

    def precompile(self, run: Run) -> None:
        block = self.method.precompile(self.target, run.state, self.plan)
        if block is not None:
            subchains = run.report.num_subchains
            record = write(self.new_record(run.state, self.output.num_draws), block, subchains)
            collect(self.target, record, subchains, self.output)
            self.examine(replace(run, record=record))

    def examine(self, run: Run, draws: Array | None = None) -> Findings:
        """Inspect the density at the kept draws, or at others."""
        assert run.record is not None
        draws = run.record.kept.position if draws is None else draws
        rest = run.report.counters.nan_point, self.method.peaks(run.state), run.record.evidence
        return examine(self.target, self.exact, draws, *rest)

    def _spare_effort(self, run: Run) -> Run:
        """Chains that rounding has trapped seem to need local moves, and gain nothing by them."""
        if self.target.is_metered or not self.method.makes_local_moves(run.state):
            return run
        findings = self.examine(run, run.state.chains.position)
        run = replace(run, aside=run.aside + cost(self.target))
        if not np.maximum(findings.rounding, findings.worst) > _HOPELESS_ROUNDING:
            return run
        run = replace(run, state=self.method.without_local_moves(run.state))
        return run.with_report(status=on_host(run.report.status) | np.int32(Status.ROUNDING))

    def _prolong(self, run: Run) -> Run:
        """Now and then local moves stray into a thin arm of the target, and one visit is too large
        a part of the draws. Such a run goes on for as long again, with twice the thinning."""
        assert run.record is not None
        if self.target.host is not None or self.method.most_subchains(run.state) == 1:
            return run
        subchains, thin = run.report.num_subchains, on_host(run.record.thin)
        is_due = (run.record.remaining(subchains) <= 0) & (thin <= _MOST_PROLONGED_THIN)

        def judge(record: Record) -> Record:
            return when(has_lingered(record, subchains), lambda x: thinned(x, subchains), record)

        is_due &= on_host(self.method.makes_local_moves(run.state))
        return replace(run, record=when(is_due, judge, run.record))

    def finish(self, run: Run, watch: Watch, steps: Steps, if_unthinned: int | None = None) -> Run:
        """Go on from `run` until its record is full, it has failed, or its budget is spent.

        `if_unthinned` replaces the number of draws if warm-up ends by keeping every transition.
        """

        def going(run: Run) -> Bool[Array, ""]:
            return (run.report.failures == 0) & (not steps.is_spent)

        def warming(run: Run) -> Bool[Array, ""]:
            return ~on_host(run.report.is_warm) & going(run)

        def drawing(run: Run) -> Bool[Array, ""]:
            assert run.record is not None
            return (run.record.remaining(run.report.num_subchains) > 0) & going(run)

        def set_thin(run: Run) -> Run:
            return replace(run, record=replace(run.record, thin=steps.choose_thin(self, run)))

        def draw(run: Run) -> Run:
            was_piloting = run.report.is_piloting
            run = steps.draw(self, run)
            if is_eager() and was_piloting and not run.report.is_piloting:
                run = self._spare_effort(run)
            return watch(self._prolong(when(was_piloting, set_thin, run)))

        if run.record is None:
            run = repeat(warming, lambda run: watch(steps.warm_up(self, run)), run)
            run = replace(run, state=self.method.freeze(self.target, run.state, self.plan))
            num_draws = self.output.num_draws
            if if_unthinned and not run.report.is_piloting and steps.choose_thin(self, run) == 1:
                num_draws = if_unthinned
            run = watch(set_thin(replace(run, record=self.new_record(run.state, num_draws))))
        run = repeat(drawing, draw, run)
        return when(going(run), lambda run: steps.audit(self, run), run)

    def until_ess(self, target_ess: float, run: Run, watch: Watch, steps: Steps) -> Run:
        """`finish`, again and again, until every coordinate has `target_ess` or a limit is met."""
        size = self.target.dimension + self.output.num_derived
        most = min(
            math.ceil(_MOST_DRAWS * target_ess / self.plan.num_chains),
            most_draws(size, self.plan, self.target.sharding),
        )
        generous = min(round_draws(_UNTHINNED * self.output.num_draws), most)
        while True:
            run = self.finish(run, watch, steps, generous if self.target.host is None else None)
            assert run.record is not None
            if run.report.failures or steps.is_spent:
                return run
            num_draws = int(run.record.num_draws)
            output = replace(self.output, num_draws=num_draws)
            ess = least_ess(self.target, run.record, run.report, output)
            if ess >= target_ess:
                return run
            status = on_host(run.report.status)
            if num_draws >= most or status & Status.IMPROPER:
                return run.with_report(status=status | int(Status.TARGET_ESS_MISSED))
            growth = min(_MARGIN * target_ess / ess, _MOST_GROWTH) if ess > 0 else _MOST_GROWTH
            goal = min(round_draws(num_draws * growth), most)
            record = run.record.extend(goal, self.method.most_subchains(run.state))
            run = watch(replace(run, record=record))


def round_draws(wanted: float) -> int:
    """Round a number of draws up to one of eight sizes an octave, so that few shapes compile."""
    unit = 2 ** max(math.floor(math.log2(max(wanted, 1))) - 3, 6)
    return math.ceil(wanted / unit) * unit
