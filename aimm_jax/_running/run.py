"""The loops of a run: warm-up, then blocks of kept draws."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base.staging import AbstractCarried, on_host, repeat, replace, when
from .._base.trees import namespace
from .._diagnostics.status import Status
from .._methods.method import AbstractMethod, Plan, Report
from .._problem.target import Target
from .conclude import Output, least_ess
from .limits import most_draws
from .record import Record, write

# With `target_ess`, a run keeps at most this many draws for each effective draw asked for.
_BUDGET = 100
# Each extension aims this far past the target, since the ESS is a noisy estimate.
_MARGIN = 1.1
# An unthinned chain needs about this many times the least that might do. Its draws are cheap, and
# an extension compiles again, so it makes them at once.
_UNTHINNED = 1.5
# An ESS from a short run says little about a long one, so one extension is at most this factor.
_MOST_GROWTH = 8


class Run(AbstractCarried):
    """All that a run needs in order to go on. `record` is None until warm-up has ended."""

    state: Any
    record: Record | None

    @property
    def report(self) -> Report:
        return self.state.report


Watch = Callable[[Run], Run]


class Job(AbstractCarried):
    """What is to be run. A `watch` sees the run after each step, and may place it on devices."""

    method: AbstractMethod
    target: Target
    plan: Plan
    output: Output

    def begin(self, key: PRNGKeyArray) -> Run:
        return Run(self.method.init(self.target, key, self.plan), None)

    def new_record(self, num_draws: int) -> Record:
        subchains = self.method.most_subchains(self.plan)
        return Record.empty(
            self.plan.num_chains,
            num_draws,
            self.target.dimension,
            np.int32(self.plan.thin),
            subchains,
        )

    def finish(self, run: Run, watch: Watch, if_unthinned: int | None = None) -> Run:
        """Go on from `run` until its record is full, or it has failed.

        If the method goes back to warm-up, the draws so far are thrown away. `if_unthinned`
        replaces the number of draws if warm-up ends by keeping every transition.
        """
        method, target, plan = self.method, self.target, self.plan

        def warming(run: Run) -> Bool[Array, ""]:
            return ~on_host(run.report.is_warm) & (run.report.failures == 0)

        def drawing(run: Any) -> Bool[Array, ""]:
            is_open = run.record.remaining(run.report.num_subchains) > 0
            return is_open & on_host(run.report.is_warm) & (run.report.failures == 0)

        def warm(run: Run) -> Run:
            return watch(replace(run, state=method.warm_up(target, run.state, plan)))

        def draw(run: Any) -> Run:
            subchains = run.report.num_subchains
            state, block = method.advance(target, run.state, plan, run.record.remaining(subchains))
            return watch(replace(run, state=state, record=write(run.record, block, subchains)))

        def attempt(run: Run) -> Run:
            state = repeat(warming, warm, Run(run.state, None)).state
            state = when(
                state.report.failures == 0, lambda s: method.freeze(target, s, plan), state
            )
            least = on_host(state.report.least_thin)
            thin = namespace(least).maximum(least, self.plan.thin)
            num_draws = if_unthinned if if_unthinned and thin == 1 else self.output.num_draws
            record = replace(self.new_record(num_draws), thin=thin)
            return repeat(drawing, draw, watch(Run(state, record)))

        def unfinished(run: Any) -> Bool[Array, ""]:
            untried = on_host(run.record.num_transitions) == 0
            return (untried | ~on_host(run.report.is_warm)) & (run.report.failures == 0)

        if run.record is None:
            run = Run(run.state, self.new_record(self.output.num_draws))
        else:
            run = repeat(drawing, draw, run)
        return repeat(unfinished, attempt, run)

    def reach(self, target_ess: float, run: Run, watch: Watch) -> Run:
        """`finish`, again and again, until every coordinate has `target_ess` or the budget ends."""
        chains = self.plan.num_chains
        budget = min(
            math.ceil(_BUDGET * target_ess / chains),
            most_draws(self.target.dimension, chains, self.plan.thin),
        )
        generous = min(round_draws(_UNTHINNED * self.output.num_draws), budget)
        while True:
            run = self.finish(run, watch, generous if self.target.host is None else None)
            assert run.record is not None
            if run.report.failures:
                return run
            num_draws = int(run.record.num_draws)
            output = replace(self.output, num_draws=num_draws)
            ess = least_ess(self.target, run.record, run.report, output)
            if ess >= target_ess:
                return run
            if num_draws >= budget or on_host(run.report.status) & Status.IMPROPER:
                status = on_host(run.report.status) | int(Status.TARGET_ESS_MISSED)
                return replace(
                    run, state=replace(run.state, report=replace(run.report, status=status))
                )
            growth = min(_MARGIN * target_ess / ess, _MOST_GROWTH) if ess > 0 else _MOST_GROWTH
            goal = min(round_draws(num_draws * growth), budget)
            record = run.record.extend(goal, self.method.most_subchains(self.plan))
            run = watch(replace(run, record=record))


def round_draws(wanted: float) -> int:
    """Round a number of draws up to one of eight sizes an octave, so that few shapes compile."""
    unit = 2 ** max(math.floor(math.log2(max(wanted, 1))) - 3, 6)
    return math.ceil(wanted / unit) * unit
