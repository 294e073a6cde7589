"""A result for a nearby density, by resampling the draws with importance weights."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.staging import replace
from .._diagnostics import verdict
from .._diagnostics.convergence import convergence, in_superchains
from .._diagnostics.pareto import pareto_k
from .._diagnostics.status import FATAL, SamplingWarning, Status, flag
from .batches import at_each_draw
from .columns import require_one_run
from .fields import BY_DRAW, AbstractResult
from .file import on_device
from .rejudge import diagnose_draws

R = TypeVar("R", bound=AbstractResult)

# Past this Pareto k the weights have no variance. They are not smoothed, and the errors that a
# result states rest on that variance, so the usual 0.7 would be too kind.
_MOST_PARETO_K = 0.5
# Pareto k sees only the shape of the tail, and counts once a weight is this many times the mean.
_NOTABLE_WEIGHT = 2


def reweight(result: R, log_ratio: Any) -> R:
    require_one_run(result, "reweight")
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no draws to reweight. {result.message}")
    ratios = _read(result, log_ratio)
    weights = np.exp(ratios - ratios.max())
    log_mean, weights = ratios.max() + np.log(weights.mean()), weights / weights.mean()

    # Systematic resampling keeps the order, so a heavy draw is a run of copies, as a rejection is
    # in a chain, and the usual diagnostics count both.
    chosen = np.searchsorted(np.cumsum(weights), np.arange(weights.size) + 0.5)
    index = np.unravel_index(chosen.reshape(weights.shape), weights.shape)
    fields = {name: getattr(result, name) for name in BY_DRAW}
    fields = jax.tree.map(lambda x: np.asarray(x)[index], fields)
    for name in "logdensity", "log_likelihood":
        if fields[name] is not None:
            fields[name] = (fields[name] + ratios[index]).astype(fields[name].dtype)
    diagnostics, status = diagnose_draws(fields["draws"])

    k = pareto_k(ratios.ravel())
    spread = np.nan_to_num(convergence(in_superchains(weights[..., None])).mcse_mean).item()
    error = np.hypot(float(result.log_evidence_error), spread)
    status |= flag(Status.HEAVY_WEIGHTS, k > _MOST_PARETO_K and weights.max() > _NOTABLE_WEIGHT)
    status |= flag(Status.LOW_ESS, weights.size / np.mean(weights**2) < verdict.LEAST_ESS)
    status |= np.int32(int(result.status) & ~Status.EVIDENCE_UNCERTAIN.value)
    if result.labels.has_evidence:
        status |= verdict.judge_evidence(error, status)
    scalars = {
        "log_evidence": float(result.log_evidence) + log_mean,
        "log_evidence_error": error,
        "pareto_k": np.fmax(k, float(result.pareto_k)) if result.labels.is_reweighted else k,
        "status": status,
    }
    fields |= {name: np.asarray(x, getattr(result, name).dtype) for name, x in scalars.items()}
    labels = replace(result.labels, is_reweighted=True)
    new = replace(result, labels=labels, **jax.tree.map(on_device, fields | diagnostics))
    if status:
        message = f"The reweighted draws should not be trusted.\n{new.message}"
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return new


def _read(
    result: AbstractResult, log_ratio: Callable[[PyTree], Any] | Any
) -> Float[np.ndarray, "chain draw"]:
    shape = result.logdensity.shape
    if callable(log_ratio):
        try:
            values = at_each_draw(lambda draw, _: log_ratio(draw), result.draws)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX cannot trace `log_ratio`. Pass its values instead, as an array with a value "
                "for each of `result.samples()`."
            ) from error
        if not isinstance(values, np.ndarray) or values.shape != shape:
            got = jax.tree.map(lambda x: x.shape[2:], values)
            raise ValueError(f"`log_ratio` must return a scalar; it gave the shape {got}.")
    else:
        values = np.asarray(log_ratio)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"`log_ratio` must be a function of a draw, or its real values; got {values.dtype}. "
            "For a cut, write `jnp.where(inside, 0.0, -jnp.inf)`."
        )
    if values.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"`log_ratio` needs a value for each draw, {shape}; got {values.shape}.")
    values = np.where(np.isnan(values), -np.inf, values).astype(float).reshape(shape)
    if values.max() == np.inf:
        raise ValueError("`log_ratio` is +inf at some draws, but a density must be finite.")
    if values.max() == -np.inf:
        raise ValueError("`log_ratio` is -inf or NaN at every draw. Sample the new density itself.")
    return values
