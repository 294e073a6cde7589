"""How heavy the tail of the importance weights is.

This is the shape k of Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and
Gabry, 2024). Concrete weights are handled in NumPy; traced ones in JAX, with static shapes.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.numerics import sort
from .._base.trees import is_traced, namespace

Values = Array | np.ndarray

# A fit needs this many weights in the tail.
MIN_TAIL = 5
# The fit ignores scale, so it can find a heavy tail in rounding noise. A tail whose log weights
# span less than this, or less than this many units of rounding, counts as flat.
FLAT_SPAN = 1e-3
FLAT_ROUNDING = 4
# The estimate is drawn toward 0.5 by ten pseudo-observations, as in ArviZ.
PRIOR_SHAPE = 0.5
PRIOR_COUNT = 10


def pareto_k(log_weights: Float[Values, " n"]) -> Float[Values, ""]:
    """The shape of a generalised Pareto fit to the largest min(n / 5, 3 √n) weights.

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
    if size < MIN_TAIL:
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

        rounding = FLAT_ROUNDING * float(np.finfo(values.dtype).eps) * xp.abs(largest)
        fitted = (xp.count_nonzero(in_tail) >= MIN_TAIL) & xp.isfinite(shape)
        dominated = excess.sum() > size * xp.exp(cutoff)
        flat = (-cutoff <= FLAT_SPAN + rounding) | ~(fitted | dominated)
        shape = xp.where(flat, -np.inf, xp.where(fitted, shape, np.inf))
        return xp.where(xp.isfinite(largest), shape, np.inf).astype(values.dtype)


def _fit_shape(excess: Float[Values, " tail"], in_tail: Bool[Values, " tail"]) -> Any:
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
    return (total + PRIOR_COUNT * PRIOR_SHAPE) / (count + PRIOR_COUNT)
