"""A result for a nearby density, by resampling the draws with importance weights."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.staging import replace
from .._diagnostics import verdict
from .._diagnostics.pareto import pareto_k
from .._diagnostics.status import Status, flag
from .batches import at_each_draw
from .columns import require_draws
from .fields import AbstractResult
from .rejudge import R, at_draws, evidence_under, is_spared, rejudged
from .unseen import follow_peaks, undoes_prior

# Past this Pareto k the weights have no variance. They are not smoothed, and the errors that a
# result states rest on that variance, so the usual 0.7 would be too kind.
_MOST_PARETO_K = 0.5
# Pareto k sees only the shape of the tail, and counts once a weight is this many times the mean.
_NOTABLE_WEIGHT = 2


def reweight(result: R, log_ratio: Any) -> R:
    require_draws(result, "reweight")
    ratios, num_nan = _read(result, log_ratio)
    log_mean = ratios.max() + np.log(np.exp(ratios - ratios.max()).mean())
    weights = np.exp(ratios - log_mean)

    # Systematic resampling keeps the order, so a heavy draw is a run of copies, as a rejection is
    # in a chain, and the usual diagnostics count both.
    chosen = np.searchsorted(np.cumsum(weights), np.arange(weights.size) + 0.5)
    fields = at_draws(result, chosen := chosen.reshape(weights.shape))
    for name in "logdensity", "log_likelihood":
        if fields[name] is not None:
            fields[name] = (fields[name] + ratios.ravel()[chosen]).astype(fields[name].dtype)

    def elsewhere(draws: PyTree) -> np.ndarray:
        return _nan_is_zero(at_each_draw(lambda draw, _: log_ratio(draw), draws))

    k = pareto_k(ratios.ravel()).item()
    function = elsewhere if callable(log_ratio) else None
    peaks, revives = follow_peaks(result, ratios, function)
    revives = revives or undoes_prior(result, ratios, function)
    status = np.asarray(result.status) | flag(Status.MODE_REVIVED, revives)
    status |= flag(Status.HEAVY_WEIGHTS, k > _MOST_PARETO_K and weights.max() > _NOTABLE_WEIGHT)
    status |= flag(Status.LOW_ESS, weights.size / np.mean(weights**2) < verdict.LEAST_ESS)
    fields |= evidence_under(result, ratios)
    fields |= {
        "peaks": peaks,
        "pareto_k": np.fmax(k, float(result.pareto_k)) if result.labels.is_reweighted else k,
        "num_nan": int(result.num_nan) + num_nan,
        "labels": replace(result.labels, is_reweighted=True),
    }
    return rejudged(result, "reweighted draws", not is_spared(result), status=status, **fields)


def _nan_is_zero(log_ratios: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(log_ratios), -np.inf, log_ratios).astype(float)


def _read(
    result: AbstractResult, log_ratio: Callable[[PyTree], Any] | Any
) -> tuple[Float[np.ndarray, "chain draw"], int]:
    """The log ratio at each draw, and how many were NaN."""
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
    values, num_nan = _nan_is_zero(values).reshape(shape), int(np.isnan(values).sum())
    if values.max() == np.inf:
        raise ValueError("`log_ratio` is +inf at some draws, but a density must be finite.")
    if values.max() == -np.inf:
        raise ValueError("`log_ratio` is -inf or NaN at every draw. Sample the new density itself.")
    return values, num_nan
