"""A job from its beginning to its result, and to the warning or error that it deserves.

Outside `jit` it is supervised: between its steps come the checkpoint, the progress bar and Ctrl-C.
"""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.devices import Team, fetch, place
from .._base.jaxprs import unsplit
from .._base.programs import Jitted, compiling, current_scheduler, is_new
from .._base.staging import Partitioned, can_call_host, is_eager, on_cpu, on_host, replace
from .._base.storage import Location
from .._base.threads import interruptibly, stop_if_interrupted, way_to_caller
from .._base.trees import float_dtype
from .._diagnostics.inspection import cost, nothing_found, stray_line
from .._diagnostics.status import FATAL, SamplingWarning, Status, explain
from .._result.result import Result
from .._target.density import LogDensity
from .._target.host import AbstractHostDensity, HostState
from .._target.model import Labels
from .._target.target import Counters, Target, move_cuts, with_cut
from .budget import Budget
from .checkpoint import MOST_COUNTED_CHECKS, Checkpoint, forget_unused, identify
from .conclude import conclude
from .gradient import known_values, with_gradient
from .progress import Progress, is_wanted
from .run import Job, Run, Steps


@dataclasses.dataclass(frozen=True)
class Options:
    """What only a run outside `jit` can have. `began` is when `sample` was called, with this
    `logdensity` and these `args`."""

    target_ess: float | None
    progress: bool | None
    checkpoint: Location | None
    max_evaluations: float
    max_seconds: float
    began: float
    debug_nans: bool
    logdensity: LogDensity
    args: PyTree


class _Outcome(NamedTuple):
    """A result and its flat draws; a position of infinite density, and the source line of an index
    out of range, if one was met."""

    result: Result
    points: Float[Array, "chain draw d"]
    infinite_at: PyTree
    stray_line: str | None


def execute(job: Job, key: PRNGKeyArray, labels: Labels, options: Options, throw: bool) -> Result:
    """Run a job, in or out of `jit`, `vmap` and `grad`. Under `grad` alone it is not traced."""
    if is_eager():
        return _announce(_eager(job, key, labels, options), throw)
    job, key = place((job, key), job.target.sharding)
    known = known_values((job, key))
    with jax.core.eval_context() if known else contextlib.nullcontext():
        if known:
            outcome = _eager(known[0], known[1], labels, options)
        else:
            call = functools.partial(unsplit, _traced.jitted) if on_cpu() else _traced
            outcome = call(*jax.lax.stop_gradient((job, key)), labels)
        result = _announce(outcome, throw)
    box = result.mixture.space.box
    target = job.target if box is None else with_cut(job.target, box.cut, box.is_unrolled)
    return with_gradient(target, outcome.points, result)


@Jitted
def _traced(job: Job, key: PRNGKeyArray, labels: Labels) -> _Outcome:
    watch = functools.partial(place, sharding=job.target.sharding)
    aside = Counters.empty(job.target.dimension)
    if job.moves_cuts:
        target, aside = move_cuts(job.target, key)
        job = replace(job, target=target)
    return _conclude(job, job.finish(watch(job.begin(key, aside)), watch, Steps()), labels)


def _eager(job: Job, key: PRNGKeyArray, labels: Labels, options: Options) -> _Outcome:
    host = HostState(job.target.has_aux and job.target.host is not None)

    def work() -> _Outcome:
        return _conclude(*_supervise(job, key, options, host), labels, options.max_evaluations)

    with _naming_solvers(job.target):
        return interruptibly(work)


def _supervise(job: Job, key: PRNGKeyArray, options: Options, host: HostState) -> tuple[Job, Run]:
    """Run a job to its end. Returns it too, with its data on the devices and its cuts chosen."""
    sharding, shown = job.target.sharding, is_wanted(options.progress)
    if (scheduler := current_scheduler.get()) is not None:
        scheduler.admit(*_bytes_needed(job))
    # A sharded program depends on where the one before it has left its results.
    precompiles = sharding is None and (scheduler is None or scheduler.calls_singly)
    job, steps = _connect(job, options, host)
    job, key = place((job, key), sharding)
    file, target_ess = None, options.target_ess
    if options.checkpoint is not None:
        call = identify(job, key, target_ess, options.args)
        file = Checkpoint(options.checkpoint, job, call, host)
    job, run = _prepare(job, key, steps, file)
    host.raise_pending()
    bar = Progress(job, steps.most_evaluations) if shown and Team(sharding).leads else None
    outlooks, last_whole = set(), None

    def before_step(run: Run) -> None:
        nonlocal last_whole
        if file is not None and job.target.host is not None:
            # An exit spoils a black box's step, which has used up the arrays of the run before it.
            last_whole = fetch(run)
        if precompiles and (outlook := job.method.outlook(run.state)) not in outlooks:
            outlooks.add(outlook)
            if is_new((job.target, run.state, job.plan, Partitioned(outlook))):
                stack.enter_context(compiling(lambda: job.precompile(run)))

    def watch(run: Run) -> Run:
        if sharding is not None:
            run = place(run, sharding)
        jax.block_until_ready(run.report.counters.num_evaluations)
        stop_if_interrupted()
        host.raise_pending()
        if options.debug_nans:
            _raise_at_nan(job.target, options, run.aside + run.report.counters)
        if host.derived is not None and host.derived.is_crowded:
            forget_unused(host.derived, run)
        if file is not None:
            file.save_if_due(run)
        if bar is not None:
            bar.show(run)
        before_step(run)
        return run

    with contextlib.ExitStack() as stack:
        if bar is not None:
            stack.callback(bar.close)
        try:
            before_step(run)
            if target_ess is None:
                run = job.finish(run, watch, steps)
            else:
                run = job.until_ess(target_ess, run, watch, steps)
            host.raise_pending()
        except SystemExit:
            if file is not None and last_whole is not None:
                file.save(last_whole)
            raise
        if file is not None:
            file.save(run)
        run = steps.settle(run)
        if bar is not None:
            bar.show(run, last=True)
    return job, run


def _bytes_needed(job: Job) -> tuple[int, int]:
    """About those of a run, which holds a few copies of its draws, and of its result."""
    dimension, itemsize = job.target.dimension, float_dtype().itemsize
    result = job.plan.num_chains * job.output.num_draws * (dimension + job.output.num_derived + 2)
    return (job.method.num_floats(dimension, job.plan) + 4 * result) * itemsize, result * itemsize


def _connect(job: Job, options: Options, host: HostState) -> tuple[Job, Steps]:
    """Give the target the host's ticket, if it is a black box or has a budget."""
    target, limits = job.target, (options.max_evaluations, options.max_seconds)
    has_budget = min(limits) < math.inf
    if target.host is None and not has_budget:
        return job, Steps()
    if target.host is not None and target.sharding is not None:
        raise ValueError("A `black_box` runs on the host, so give it a `pool` in place of `mesh`.")
    if not can_call_host():
        raise ValueError(
            "A `black_box` and a budget call the host, which needs JAX's CPU platform. Add it, "
            "as in `JAX_PLATFORMS=cuda,cpu`."
        )
    host.on_caller = way_to_caller()
    job = replace(job, target=replace(target, ticket=host.ticket, is_metered=has_budget))
    if not has_budget:
        return job, Steps()
    return job, Budget(*limits, options.began, host, Team(target.sharding))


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
        held_back = MOST_COUNTED_CHECKS + job.plan.num_chains
        job, run = steps.prepare(begin, file.num_evaluations, held_back)
        run = steps.take_up(job, run, file.most_evaluations)
    return job, place(run, sharding)


def _raise_at_nan(target: Target, options: Options, counters: Counters) -> None:
    """Under `jax.debug_nans`, call the user's function again, alone, where it gave NaN."""
    if not counters.num_nan:
        return
    position = target.space.to_position(jax.device_put(counters.nan_point))[0]
    where = f"at position {jax.tree.map(np.ndarray.tolist, fetch(position))}"
    if not isinstance(options.logdensity, AbstractHostDensity):
        try:
            with jax.debug_nans(True):
                args = () if options.args is None else (options.args,)
                options.logdensity(position, *args)
        except FloatingPointError as error:
            error.add_note(f"The log density was called {where}.")
            raise
    raise FloatingPointError(f"`logdensity` returned NaN {where}, and `jax.debug_nans` is on.")


def _conclude(job: Job, run: Run, labels: Labels, most_evaluations: float = math.inf) -> _Outcome:
    """Inspect the density, if the budget allows, and make the result."""
    assert run.record is not None
    report, output, target = run.report, job.output, job.target
    counters, spent = report.counters + run.aside, cost(target)
    infinite_at = line = None
    if is_eager():
        output = replace(output, num_draws=int(run.record.num_draws))
    if not is_eager() or counters.num_infinite:
        infinite_at = target.space.to_position(counters.infinite_point)[0]
        if output.constrain is not None and output.is_chart:
            infinite_at = output.constrain(infinite_at).draw
    if is_eager() and (
        counters.total + spent.total > most_evaluations
        or on_host(report.status) & Status.BUDGET_REACHED
    ):
        status = on_host(report.status) | np.int32(Status.BUDGET_REACHED)
        report, findings = replace(report, counters=counters, status=status), nothing_found()
    else:
        report, findings = replace(report, counters=counters + spent), job.examine(run)
    result = conclude(target, job.method, run.state, report, run.record, output, labels, findings)
    if is_eager() and findings.draws is not None and findings.has_stray_index:
        line = stray_line(target, findings.draws)
    return _Outcome(result, run.record.kept.position, infinite_at, line)


@contextlib.contextmanager
def _naming_solvers(target: Target) -> Iterator[None]:
    """An error that a density raises within XLA comes with pages of traceback, and no advice."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if target.density is None or "callback" not in str(error).lower():
            raise
        said = re.findall(r"Error: (.+)", str(error))
        raise RuntimeError(
            f"`logdensity` raised an error at a position: {said[-1] if said else error}\n"
            "A sampler tries positions at which a solver fails. Pass `throw=False` to the solver, "
            "and return -inf where it has failed."
        ) from error


def _announce(outcome: _Outcome, throw: bool) -> Result:
    """Raise if the run could not be done, and warn if it should not be trusted.

    Traced, both need a host callback. `throw=False`, or a JAX with no CPU, leaves only the status.
    """
    result = outcome.result
    if current_scheduler.get() is not None and not throw:
        return result  # A catalogue speaks once for all its runs.
    names = result.culprit_names() if not is_eager() or result.status else []

    def tell(status: Array, culprit: Array | None, infinite_at: PyTree) -> Array:
        statuses = np.asarray(status).ravel()
        raised = int(np.bitwise_or.reduce(statuses))
        message = explain(statuses & FATAL if raised & FATAL else statuses, culprit, lambda: names)
        if raised & Status.INFINITE_DENSITY:
            run = np.unravel_index(np.argmax(statuses & Status.INFINITE_DENSITY), np.shape(status))
            point = jax.tree.map(lambda x: np.asarray(x)[run].tolist(), infinite_at)
            message += f" One such position: {point}."
        if raised & Status.INDEX_OUT_OF_RANGE and outcome.stray_line:
            message += f" The index is at {outcome.stray_line}."
        if raised & FATAL and throw:
            raise RuntimeError(message)
        if raised:
            runs = f"{np.count_nonzero(statuses)} of {statuses.size} runs"
            subject = runs if statuses.size > 1 else "This run"
            message = f"{subject} should not be trusted.\n{message}"
            warnings.warn(message, SamplingWarning, stacklevel=5)
        return status

    findings = result.status, result.culprit, outcome.infinite_at
    if is_eager():
        tell(*findings)
    elif throw and can_call_host():
        like = jax.ShapeDtypeStruct((), np.int32)
        status = jax.pure_callback(tell, like, *findings, vmap_method="broadcast_all")
        # Whichever field the caller goes on to use, the check must run first.
        passed = jax.tree.map(lambda x: jnp.where(status >= 0, x, jnp.zeros_like(x)), result)
        result = replace(passed, status=status)
    return result
