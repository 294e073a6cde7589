"""One run, in a process of its own. The arguments are JOB OUTPUT [POSTERIORDB]."""

import dataclasses
import json
import os
import platform
import resource
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from .. import problems
from . import records
from .records import Job, Record
from .samplers import SAMPLERS, Answer, Goal


def effective_draws(answer: Answer) -> float:
    """ArviZ's least bulk ESS over the coordinates, or (Σ w)² / Σ w² for weighted particles."""
    if answer.weights is not None:
        return float(answer.weights.sum() ** 2 / np.sum(answer.weights**2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        # ArviZ counts a constant as fully effective; here a stuck sampler has no effective draws.
        coordinates = np.moveaxis(answer.draws, -1, 0)
        return float(np.min([arviz.ess(x, method="bulk") if np.ptp(x) else 0 for x in coordinates]))


def _machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0].device_kind
    return f"{platform.machine()}, {cores} cores, device {device}, JAX {jax.__version__}"


def measure(job: Job, output: Path, posteriordb: str | None = None) -> None:
    """Append the first call's record, and then one that has the compiled time as well.

    So a process that is stopped during its second call still leaves its first answer.
    """
    problem = problems.get(job.problem, posteriordb)
    run = SAMPLERS[job.sampler](problem, Goal(job.size, effective=job.mode == "first"))
    machine = _machine()  # This also starts the backend, before the clock.

    began = time.perf_counter()
    answer = run(job.seed)
    seconds = time.perf_counter() - began

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    device_memory = jax.devices()[0].memory_stats() or {}
    errors = problems.errors(problem, answer.draws, answer.log_evidence, answer.weights)
    ess = effective_draws(answer)
    faults = records.faults(errors, problem.log_evidence_error, ess)
    record = Record(
        job,
        outcome="wrong" if faults else "right",
        note=", ".join(faults),
        machine=machine,
        seconds=seconds,
        ess=ess,
        evaluations=answer.evaluations,
        peak_megabytes=peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
        peak_device_megabytes=device_memory.get("peak_bytes_in_use", np.nan) / 1e6,
        flagged=answer.flagged,
        errors=errors,
    )
    records.append(output, record)

    if answer.compile_seconds is None:
        began = time.perf_counter()
        run(job.seed)
        compiled_seconds = time.perf_counter() - began
    else:
        compiled_seconds = seconds - answer.compile_seconds
    records.append(output, dataclasses.replace(record, compiled_seconds=compiled_seconds))


if __name__ == "__main__":
    job = Job(**json.loads(sys.argv[1]))
    jax.config.update("jax_enable_x64", job.precision == 64)
    jax.config.update("jax_enable_compilation_cache", False)
    measure(job, Path(sys.argv[2]), *sys.argv[3:])
