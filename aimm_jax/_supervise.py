"""A run outside `jit`, with its devices, its checkpoint and its progress bar."""

import os
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ._run import Job, Run


def read_mesh(mesh: jax.sharding.Mesh | None, num_chains: int) -> Any:
    """The sharding of a batch's leading axis."""
    if mesh is None:
        return None
    raise NotImplementedError


def supervise(
    job: Job,
    key: PRNGKeyArray,
    target_ess: float | None,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> tuple[Job, Run]:
    """Run a job to its end. Returns it too, with its data on the devices."""
    job = jax.device_put(job)
    host = job.target.host

    def watch(run: Run) -> Run:
        if host is not None and run.report.failures():
            host.raise_pending()
        return run

    run = jax.device_put(job.begin(key))
    return job, job.finish(run, watch) if target_ess is None else job.reach(target_ess, run, watch)
