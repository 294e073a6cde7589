"""What the importance weights W = π / Q say: the evidence Z, and how heavy their tail is.

Concrete weights are handled in NumPy; traced ones in JAX, with static shapes.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import arrays
from .._base.arrays import count, sort
from .._base.trees import float_dtype, is_traced, namespace
from .convergence import Values

# An error comes from the means of this many stretches of the draws, and so is itself good to 9%.
_BATCHES = 64

# A fit needs this many weights in the tail.
_LEAST_TAIL = 5
# The fit ignores scale, so it can find a heavy tail in rounding noise. A tail whose log weights
# span less than this, or less than this many units of rounding, counts as flat.
_FLAT_SPAN = 1e-3
_FLAT_ROUNDING = 4
# The estimate is drawn toward 0.5 by ten pseudo-observations, as in ArviZ.
_PRIOR_SHAPE = 0.5
_PRIOR_COUNT = 10


class Evidence(eqx.Module):
    """Sums of the weights W = π / Q of all proposals, in units of the largest, exp(`log_top`).

    Each weight has mean Z given the past, so their mean is unbiased even while Q adapts.
    """

    num: Int[Array, ""]
    log_top: Float[Array, ""]
    total: Float[Array, ""]
    total_squares: Float[Array, ""]

    @classmethod
    def empty(cls) -> "Evidence":
        dtype = float_dtype()
        zero, none = np.zeros((), dtype), np.zeros((), np.int32)
        fields: Any = (none, np.full((), np.finfo(dtype).min), zero, zero)
        return cls(*fields)

    def add(
        self, log_weights: Float[Array, "*batch"], counted: Bool[Array, "*batch"]
    ) -> "Evidence":
        """With the `counted` weights too: Σ W / exp(`log_top`), and likewise Σ W²."""
        xp = arrays.xp
        counted = xp.broadcast_to(counted, log_weights.shape)
        log_weights = xp.where(counted, log_weights, -xp.inf)
        log_top = xp.maximum(self.log_top, xp.max(log_weights))
        weights, shrink = xp.exp(log_weights - log_top), xp.exp(self.log_top - log_top)
        return Evidence(
            self.num + count(counted),
            log_top,
            self.total * shrink + xp.sum(weights),
            self.total_squares * shrink**2 + xp.sum(weights**2),
        )

    @property
    def heaviest(self) -> Float[Array, ""]:
        """The largest weight over the mean weight."""
        return self.num.astype(self.total.dtype) / self.total

    @property
    def log_value(self) -> Float[Array, ""]:
        """log Z; −inf until a weight is positive."""
        xp = namespace(self)
        return xp.where(self.total > 0, self.log_top - xp.log(self.heaviest), -xp.inf)

    @property
    def error(self) -> Float[Array, ""]:
        """The standard error of log Z, with the rounding of log Z."""
        xp, dtype = namespace(self), self.total.dtype
        variance = self.total_squares / self.total**2 - 1 / self.num.astype(dtype)
        return xp.sqrt(xp.maximum(variance, 0) + (np.finfo(dtype).eps * self.log_top) ** 2)


def estimate_evidence(
    evidence: Evidence, proposed: Float[Values, " n"], held: Float[Values, " n"]
) -> tuple[Float[Values, ""], Float[Values, ""]]:
    """log Z and its error: by the bridge if every state's log W is `held`, else by the mean W."""
    xp = namespace((evidence, held))
    log_value, error = _bridge(proposed, held, evidence.log_value)
    bridged = xp.isfinite(held).all() & xp.isfinite(log_value)
    log_value = xp.where(bridged, log_value, evidence.log_value)
    return log_value, xp.where(bridged, error, evidence.error)


def _bridge(
    proposed: Float[Values, " n"], held: Float[Values, " n"], guess: Float[Values, ""]
) -> tuple[Float[Values, ""], Float[Values, ""]]:
    """log Z and its standard error, from log W at each transition's proposal and at its state.

    This is bridge sampling (Meng and Wong, 1996). For any c,

        Z = c · E_Q[W / (W + c)] / E_π[c / (W + c)],

    and c = Z is best. Both terms are bounded, so the variance is finite however heavy the weights.
    It pays only where local moves carry the chains beyond the proposals: a chain of independence
    steps holds nothing that they do not.

    The transitions are in the order of the chains, so that the error sees their autocorrelation.
    """
    xp = namespace((proposed, held))

    def improve(log_value: Values) -> tuple[Values, Values]:
        above, below = (1 / (1 + xp.exp(x)) for x in (log_value - proposed, held - log_value))
        terms = above / above.mean() - below / below.mean()
        return log_value + xp.log(above.mean() / below.mean()), terms

    # The estimate is consistent for any c, and by the third pass c has settled.
    log_value, terms = improve(improve(improve(guess)[0])[0])
    means = batch_means(terms)
    rounding = np.finfo(means.dtype).eps * log_value
    return log_value, xp.sqrt(means.var() / max(len(means) - 1, 1) + rounding**2)


def batch_means(series: Float[Values, " n"]) -> Float[Values, " batches"]:
    """The means of long stretches, which are nearly independent even if its terms are not."""
    batches = min(_BATCHES, len(series))
    return series[: len(series) // batches * batches].reshape(batches, -1).mean(axis=1)


def pareto_k(log_weights: Float[Values, " n"]) -> Float[Values, ""]:
    """The shape of a generalised Pareto fit to the largest min(n / 5, 3 √n) weights.

    This is k of Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry,
    2024).

    Above 0.7, averages under these weights cannot be trusted. A log weight of -inf or NaN is a
    weight of zero. Where no fit is possible the result is NaN for 20 weights or fewer, -inf if
    the largest weights are all alike, and +inf if a handful of them, or none, hold the mass.
    """
    xp = namespace(log_weights)
    values = xp.asarray(log_weights)
    if values.ndim != 1:
        raise ValueError(f"`log_weights` must have one axis; got shape {values.shape}.")
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(float)
    size = math.ceil(min(values.size / 5, 3 * math.sqrt(values.size)))
    if size < _LEAST_TAIL:
        return xp.asarray(np.nan, values.dtype)

    values = xp.where(xp.isnan(values), -np.inf, values)
    if is_traced(values):
        top = sort(values)[-size - 1 :]
    else:
        top = np.sort(np.partition(values, -size - 1)[-size - 1 :]).astype(float)

    with np.errstate(all="ignore"):
        largest = top[-1]
        tail = top[1:] - largest
        cutoff = xp.maximum(top[0] - largest, math.log(np.finfo(top.dtype).tiny))
        in_tail = tail > cutoff
        excess = xp.where(in_tail, -xp.exp(tail) * xp.expm1(cutoff - tail), 0)
        shape = _fit_shape(excess, in_tail)

        rounding = _FLAT_ROUNDING * float(np.finfo(values.dtype).eps) * xp.abs(largest)
        fitted = (xp.count_nonzero(in_tail) >= _LEAST_TAIL) & xp.isfinite(shape)
        dominated = excess.sum() > size * xp.exp(cutoff)
        flat = (-cutoff <= _FLAT_SPAN + rounding) | ~(fitted | dominated)
        shape = xp.where(flat, -np.inf, xp.where(fitted, shape, np.inf))
        return xp.where(xp.isfinite(largest), shape, np.inf).astype(values.dtype)


def _fit_shape(excess: Float[Values, " tail"], in_tail: Bool[Values, " tail"]) -> Values:
    """Zhang and Stephens's (2009) estimate, from ascending excesses padded with leading zeros.

    Given θ = -k / σ, the likeliest k is the mean of log(1 - θ x). θ is averaged over a grid of
    its prior's quantiles, weighted by the profile likelihood.
    """
    xp = namespace(excess)
    whole_count = xp.count_nonzero(in_tail)
    count = xp.asarray(whole_count, excess.dtype)
    quartile = excess[excess.size - whole_count + (whole_count + 2) // 4 - 1]
    grid_size = 30 + xp.floor(xp.sqrt(count))
    grid = xp.arange(30 + math.isqrt(excess.size), dtype=excess.dtype) + 0.5
    theta = 1 / excess[-1] + (1 - xp.sqrt(grid_size / grid)) / (3 * quartile)

    shapes = xp.log1p(-theta[:, None] * excess[None, :]).sum(axis=1) / count
    profile = count * (xp.log(-theta / shapes) - shapes - 1)
    profile = xp.where((grid < grid_size) & xp.isfinite(profile), profile, -np.inf)
    weights = xp.exp(profile - profile.max())
    total = xp.log1p(-(weights * theta).sum() / weights.sum() * excess).sum()
    return (total + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT)
