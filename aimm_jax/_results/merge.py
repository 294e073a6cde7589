"""Several runs of one target as one result."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.staging import replace
from .._base.trees import describe
from .._diagnostics import verdict
from .._diagnostics.convergence import LEAST_CHAIN_LENGTH
from .._diagnostics.status import FATAL, SamplingWarning, Status, flag
from .columns import columns, require_one_run
from .fields import BY_DRAW
from .rejudge import diagnose_draws
from .result import Result

# Runs disagree if one's log evidence lies this many of its errors from the others'.
_MOST_ERRORS = 4.5
# More draws can cure these, so they are judged again.
_CURABLE = Status.LOW_ESS | Status.TARGET_ESS_MISSED | Status.EVIDENCE_UNCERTAIN


def merge(results: Iterable[Result]) -> Result:
    """Pool independent runs of one target. Outside `jit`.

    Their chains stand side by side, longer ones cut into pieces, and the evidence is their weighted
    mean. Runs that disagree raise `HIGH_RHAT` or `EVIDENCE_MISMATCH`. The mixture and the course of
    warm-up are those of the run with the greatest evidence, which has missed least.
    """
    runs = _checked(results)
    lengths = [run.logdensity.shape[1] for run in runs]
    length = math.gcd(*lengths) if math.gcd(*lengths) >= LEAST_CHAIN_LENGTH else min(lengths)

    def pooled(name: str) -> PyTree:
        def join(*leaves: Any) -> np.ndarray:
            whole = (np.asarray(x)[:, : x.shape[1] // length * length] for x in leaves)
            return np.concatenate([x.reshape(-1, length, *x.shape[2:]) for x in whole])

        trees = [getattr(run, name) for run in runs]
        return None if any(tree is None for tree in trees) else jax.tree.map(join, *trees)

    def each(name: str) -> np.ndarray:
        return np.array([0 if getattr(run, name) is None else getattr(run, name) for run in runs])

    fields = {name: pooled(name) for name in BY_DRAW}
    diagnostics, of_chains = diagnose_draws(fields["draws"])
    fields |= diagnostics

    # A run of Hamiltonian moves alone may have no evidence, and is not flagged for a loose one.
    values, errors = each("log_evidence"), each("log_evidence_error")
    known = np.isfinite(values) if np.isfinite(values).any() else slice(None)
    log_evidence, error, disagree = _combine(values[known], errors[known])
    status = np.bitwise_or.reduce(each("status")) & ~np.int32(_CURABLE)
    status |= of_chains | flag(Status.EVIDENCE_MISMATCH, disagree)
    is_spared = np.all((each("status") == 0) & ~(errors <= verdict.MOST_EVIDENCE_ERROR))
    if runs[0].labels.has_evidence and not is_spared:
        status |= verdict.judge_evidence(error, status)
    counts = "num_evaluations", "num_nan", "num_increments", "num_nan_gradients", "num_divergences"
    fields |= {name: each(name).sum(dtype=each(name).dtype) for name in counts}
    sizes = [run.logdensity.size for run in runs]
    fields |= {
        "log_evidence": log_evidence,
        "log_evidence_error": error,
        "pareto_k": each("pareto_k").max(),
        "acceptance_rate": np.average(each("acceptance_rate"), weights=sizes).astype(error.dtype),
        "out_of_slots": each("out_of_slots").any(),
        "status": np.int32(status),
        "culprit": next((run.culprit for run in runs if not run.ok), np.int32(-1)),
    }
    merged = replace(runs[np.argmax(np.nan_to_num(values, nan=-np.inf))], **jax.device_put(fields))
    if status:
        message = f"The merged runs should not be trusted.\n{merged.message}"
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return merged


def _checked(results: Iterable[Result]) -> list[Result]:
    runs = list(results) if isinstance(results, Iterable) else []
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise TypeError("`results` must be a list of one or more results of `sample`.")

    def layout(run: Result) -> str:
        return describe(jax.tree.map(lambda x: np.zeros(x.shape[2:]), (run.draws, run.aux)))

    for i, run in enumerate(runs):
        require_one_run(run, "merge")
        if int(run.status) & FATAL:
            raise ValueError(f"Run {i} failed, so it has no draws to merge. {run.message}")
        if layout(run) != layout(runs[0]):
            raise ValueError(
                f"Run {i} has draws and `aux` of {layout(run)}, but run 0 of {layout(runs[0])}."
            )
        for j, other in enumerate(runs[:i]):
            size = min(run.logdensity.shape[1], other.logdensity.shape[1])
            first, second = (np.array(columns(x.draws, 2))[:, 0, :size] for x in (run, other))
            if np.array_equal(first, second):
                raise ValueError(f"Runs {j} and {i} have the same draws. Give each its own `key`.")
    return runs


def _combine(values: np.ndarray, errors: np.ndarray) -> tuple[Any, Any, Any]:
    """The mean by precision, its error, and whether the values disagree. If they do, the error
    takes in their scatter."""
    precisions = np.maximum(errors, np.finfo(errors.dtype).eps) ** -2
    shares = precisions / precisions.sum()
    mean = values[0] + shares @ (values - values[0])
    misses = (values - mean) ** 2
    disagree = np.any(misses * precisions > _MOST_ERRORS**2 * np.maximum(1 - shares, 1e-3))
    return mean, np.sqrt(1 / precisions.sum() + disagree * misses.mean()), disagree
