"""A run outside `jit`, with its devices, its budget, its checkpoint and its progress bar."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.placement import place
from .._base.processes import Team, fetch
from .._base.programs import director
from .._base.staging import Partitioned, can_call_host, replace
from .._base.storage import Location
from .._base.trees import float_dtype
from .._target.counters import Counters
from .._target.cuts import move_cuts, with_cut
from .._target.ledger import Ledger
from .._target.target import Target
from .ahead import compiling, is_new
from .budget import Budget
from .checkpoint import Checkpoint, forget_unused
from .identity import MOST_COUNTED_CHECKS, identify
from .interrupt import before_exit, stop_if_interrupted, way_to_caller
from .progress import Progress, is_wanted
from .run import Job, Run, Steps


@dataclasses.dataclass(frozen=True)
class Oversight:
    """What only a run outside `jit` can have. `began` is when `sample` was called, with this
    `logdensity` and these `args`."""

    target_ess: float | None
    progress: bool | None
    checkpoint: Location | None
    max_evaluations: float
    max_seconds: float
    began: float
    debug_nans: bool
    logdensity: Any
    args: Any

    @property
    def has_budget(self) -> bool:
        return min(self.max_evaluations, self.max_seconds) < math.inf


def supervise(job: Job, key: PRNGKeyArray, oversight: Oversight, ledger: Ledger) -> tuple[Job, Run]:
    """Run a job to its end. Returns it too, with its data on the devices and its cuts chosen."""
    sharding, shown = job.target.sharding, is_wanted(oversight.progress)
    if (conductor := director.get()) is not None:
        conductor.meet(*_bytes_needed(job))
    precompiles = sharding is None and (conductor is None or conductor.calls_singly)
    job, steps = _connect(job, oversight, ledger)
    job, key = place((job, key), sharding)
    path, target_ess = oversight.checkpoint, oversight.target_ess
    call = None if path is None else identify(job, key, target_ess, oversight.args)
    file = None if path is None or call is None else Checkpoint(path, job, call, ledger)
    job, run = _prepare(job, key, steps, file)
    ledger.raise_pending()
    bar = Progress(job, steps.most_evaluations) if shown and Team(sharding).leads else None

    def hold(run: Run) -> None:
        # An exit spoils a black box's step, which has used up the arrays of the run before it.
        if file is not None and job.target.host is not None:
            before_exit(functools.partial(file.save, fetch(run)))

    def watch(run: Run) -> Run:
        if sharding is not None:
            run = place(run, sharding)
        jax.block_until_ready(run.report.counters.num_evaluations)
        stop_if_interrupted()
        ledger.raise_pending()
        if oversight.debug_nans:
            _raise_at_nan(job.target, oversight, run.aside + run.report.counters)
        if ledger.derived is not None and ledger.derived.is_crowded:
            forget_unused(ledger.derived, run)
        if file is not None:
            file.save_if_due(run)
        hold(run)
        if bar is not None:
            bar.show(run)
        look_ahead(run)
        return run

    def look_ahead(run: Run) -> None:
        # A sharded program depends on where the one before it has left its results.
        if precompiles and (outlook := job.method.outlook(run.state)) not in outlooks:
            outlooks.add(outlook)
            if is_new((job.target, run.state, job.plan, Partitioned(outlook))):
                stack.enter_context(compiling(lambda: job.precompile(run)))

    outlooks = set()
    with contextlib.ExitStack() as stack:
        if bar is not None:
            stack.callback(bar.close)
        hold(run)
        look_ahead(run)
        if target_ess is None:
            run = job.finish(run, watch, steps)
        else:
            run = job.until_ess(target_ess, run, watch, steps)
        ledger.raise_pending()
        if file is not None:
            file.save(run)
            hold(run)
        run = steps.settle(run)
        if bar is not None:
            bar.show(run, last=True)
    return job, run


def _bytes_needed(job: Job) -> tuple[int, int]:
    """About those of a run, which holds a few copies of its draws, and of its result."""
    dimension, itemsize = job.target.dimension, float_dtype().itemsize
    result = job.plan.num_chains * job.output.num_draws * (dimension + job.output.num_derived + 2)
    return (job.method.num_floats(dimension, job.plan) + 4 * result) * itemsize, result * itemsize


def _connect(job: Job, oversight: Oversight, ledger: Ledger) -> tuple[Job, Steps]:
    """Give the target the ledger's ticket, if it will call the host."""
    target, steps = job.target, Steps()
    if target.host is not None and target.sharding is not None:
        raise ValueError("A `black_box` runs on the host, so give it a `pool` in place of `mesh`.")
    if oversight.has_budget:
        limits = oversight.max_evaluations, oversight.max_seconds
        steps = Budget(*limits, oversight.began, ledger, Team(target.sharding))
    if oversight.has_budget or target.host is not None:
        if not can_call_host():
            raise ValueError(
                "A `black_box` and a budget call the host, which needs JAX's CPU platform. Add it, "
                "as in `JAX_PLATFORMS=cuda,cpu`."
            )
        target = replace(target, ticket=ledger.ticket, is_metered=oversight.has_budget)
    ledger.on_caller = way_to_caller()
    return replace(job, target=target), steps


def _prepare(job: Job, key: PRNGKeyArray, steps: Steps, file: Checkpoint | None) -> tuple[Job, Run]:
    """Choose the cuts, and begin the run or take it from its file."""
    sharding = job.target.sharding

    def begin() -> tuple[Job, Run]:
        target, aside = job.target, Counters.empty(job.target.dimension)
        if job.moves_cuts and file is not None and file.cut is not None:
            cut: Any = np.array(file.cut, float_dtype())
            target = with_cut(target, cut, file.is_unrolled)
        elif job.moves_cuts:
            is_unrolled = file is None or file.is_unrolled
            target, aside = move_cuts(target, key, steps.most_evaluations, is_unrolled)
        ready = place(replace(job, target=target), sharding)
        run = ready.begin(key, aside)
        return ready, run if file is None else file.resume(ready, run, steps.most_evaluations)

    if file is None:
        job, run = steps.prepare(begin, None, 0)
    else:
        # A method may evaluate the first state of each chain, which a resumed run does again.
        job, run = steps.prepare(
            begin, file.num_evaluations, MOST_COUNTED_CHECKS + job.plan.num_chains
        )
        run = steps.take_up(job, run, file.most_evaluations)
    return job, place(run, sharding)


def _raise_at_nan(target: Target, oversight: Oversight, counters: Counters) -> None:
    """Under `jax.debug_nans`, call the user's function again, alone, where it gave NaN."""
    if not counters.num_nan:
        return
    position = target.space.to_position(jax.device_put(counters.nan_point))[0]
    where = f"at position {jax.tree.map(np.ndarray.tolist, fetch(position))}"
    if target.host is None:
        try:
            with jax.debug_nans(True):
                args = () if oversight.args is None else (oversight.args,)
                oversight.logdensity(position, *args)
        except FloatingPointError as error:
            error.add_note(f"The log density was called {where}.")
            raise
    raise FloatingPointError(f"`logdensity` returned NaN {where}, and `jax.debug_nans` is on.")
