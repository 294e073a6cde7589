"""A run outside `jit`, with its devices, its checkpoint and its progress bar."""

import contextlib

from jaxtyping import PRNGKeyArray

from .._base.processes import Team
from .._base.storage import Location
from .ahead import compiling, is_new
from .checkpoint import Checkpoint
from .devices import place
from .interrupt import stop_if_interrupted
from .progress import Progress, is_wanted
from .run import Job, Run


def supervise(
    job: Job,
    key: PRNGKeyArray,
    target_ess: float | None,
    progress: bool | None,
    checkpoint: Location | None,
) -> tuple[Job, Run]:
    """Run a job to its end. Returns it too, with its data on the devices."""
    sharding, host, shown = job.target.sharding, job.target.host, is_wanted(progress)
    if host is not None and sharding is not None:
        raise ValueError("A `black_box` runs on the host, so give it a `pool` in place of `mesh`.")
    file = None if checkpoint is None else Checkpoint(checkpoint, job, key, target_ess)
    job = place(job, sharding)
    run = job.begin(key)
    run = place(run if file is None else file.resume(job, run), sharding)
    bar = Progress() if shown and Team(sharding).leads else None

    def watch(run: Run) -> Run:
        if sharding is not None:
            run = place(run, sharding)
        failed = run.report.failures
        stop_if_interrupted()
        if failed and host is not None:
            host.raise_pending()
        if file is not None:
            file.save_if_due(run)
        if bar is not None:
            bar.show(run)
        return run

    # A sharded program depends on where the one before it has left its results.
    ahead = sharding is None and is_new((job.target, run.state, job.plan))
    programs = job.method.lower_programs(job.target, run.state, job.plan) if ahead else iter(())
    with compiling(programs), contextlib.nullcontext() if bar is None else contextlib.closing(bar):
        run = job.finish(run, watch) if target_ess is None else job.reach(target_ess, run, watch)
        if file is not None:
            file.save(run)
        if bar is not None:
            bar.show(run, last=True)
    return job, run
