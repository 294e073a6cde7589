"""R-hat, effective sample sizes and Monte Carlo errors, as ArviZ computes them.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Concrete
draws are handled in NumPy, which compiles nothing; traced ones in JAX, with static shapes.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from .._base.arrays import count_below, sort
from .._base.staging import on_cpu, replace
from .._base.trees import is_traced, namespace
from .._target.space import Space

Values = Array | np.ndarray

# Each half of a split chain needs two draws to have a variance.
_LEAST_DRAWS = 4
# The tail ESS is the lesser of the effective sizes of these two quantiles.
_TAIL_PROBABILITIES = (0.05, 0.95)
# Up to this many lags, dot products cost less than one Fourier transform.
_DIRECT_LAGS = 64
# Chains that mix well are uncorrelated after about this many, so lags come in such batches.
_LAG_BATCH = 16
# NumPy sorts without Python's lock, so up to this many coordinates are diagnosed at once.
_MOST_THREADS = 4
# R-hat between chains of this many draws is under 1.01 if each draw is worth a sixth of one.
LEAST_CHAIN_LENGTH = 300
# An accelerator diagnoses at once as many coordinates as have this many draws in all.
_BATCH_ELEMENTS = 2**22
# Shorter chains are judged in groups, of which there are at least this many.
_LEAST_SUPERCHAINS = 4

Draws = Float[Values, "chain draw n"]
# A period of zero marks a coordinate that is not periodic.
Periods = Float[Values, " n"]


def num_superchains(chains: int, draws: int) -> int:
    """The groups in which short chains are judged (Margossian and others). Those of one group must
    begin at one point: it is the memory of that point that the groups' disagreement shows."""
    if draws >= LEAST_CHAIN_LENGTH:
        return chains
    return min(max(chains * draws // (4 * LEAST_CHAIN_LENGTH), _LEAST_SUPERCHAINS), chains)


class Convergence(eqx.Module):
    """Diagnostics of each coordinate. NaN where it is constant, not finite or too short."""

    rhat: Float[Values, " n"]
    ess_bulk: Float[Values, " n"]
    ess_tail: Float[Values, " n"]
    mcse_mean: Float[Values, " n"]
    mcse_sd: Float[Values, " n"]

    def as_fields(self, draws: PyTree) -> dict[str, PyTree]:
        """Under their names in a result, each with the structure of one of the `draws`."""
        split = Space.of_batch(draws, 2).unflatten
        return {name.removesuffix("_bulk"): split(x) for name, x in vars(self).items()}


def convergence(draws: Draws, subchains: int = 1, are_real: Values | bool = True) -> Convergence:
    """Rank-normalised split R-hat, bulk and tail ESS, and the errors of the mean and the sd.

    If each chain is so many `subchains` laid end to end, and those `are_real`, R-hat is also taken
    between them, and the greater stands.
    """
    diagnose = functools.partial(_diagnose, subchains=subchains, are_real=are_real)
    return Convergence(*_each_coordinate(diagnose, 5, draws))


def in_superchains(draws: Draws) -> Float[Values, "group draw n"]:
    """Short chains laid end to end in their groups, over which R-hat is the nested one."""
    chains, length, n = draws.shape
    groups = num_superchains(chains, length)
    return draws.reshape(-1, n)[: chains * length // groups * groups].reshape(groups, -1, n)


def bulk_ess(draws: Draws) -> Float[Values, " n"]:
    """The `ess_bulk` of `convergence`, at a fraction of its cost."""
    return _each_coordinate(_bulk_ess, 1, draws)[0]


def _each_coordinate(
    function: Callable[[Values], Values], size: int, draws: Draws
) -> Float[Values, "size n"]:
    """Apply `function`, which gives `size` numbers, to each coordinate."""
    xp = namespace(draws)
    draws = xp.asarray(draws)
    if draws.ndim != 3:
        raise ValueError(f"`draws` must have the axes (chain, draw, n); got shape {draws.shape}.")
    if draws.dtype not in (np.float32, np.float64):
        draws = draws.astype(float)
    if draws.shape[1] < _LEAST_DRAWS or draws.size == 0:
        return xp.full((size, draws.shape[2]), np.nan, draws.dtype)

    def guarded(x: Values) -> Values:
        low, high = x.min(), x.max()
        return xp.where((low < high) & xp.isfinite(high - low), function(x), np.nan)

    coordinates = xp.moveaxis(draws, 2, 0)
    if is_traced(draws):
        batch = None if on_cpu() else max(_BATCH_ELEMENTS // coordinates[0].size, 1)
        return jax.lax.map(guarded, coordinates, batch_size=batch).T

    def quietly(x: np.ndarray) -> Values:
        with np.errstate(all="ignore"):
            return guarded(np.ascontiguousarray(x))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return np.array(list(pool.map(quietly, coordinates)), draws.dtype).T


def _bulk_ess(x: Float[Values, "chain draw"]) -> Float[Values, " 1"]:
    halves = _split(x)
    flat: Any = halves.ravel()
    scores = _traced_scores(flat)[1] if is_traced(x) else _normal_scores(flat, np.argsort(flat))
    return _effective_sizes([scores.reshape(halves.shape)])


def _median(ordered: Float[Values, " n"]) -> Float[Values, ""]:
    middle = ordered.size // 2
    return (ordered[middle - 1] + ordered[middle]) / 2


def _ranked(values: Any) -> tuple[Float[Values, " n"], Float[Values, " n"], Float[Values, " n"]]:
    """The values in order, their normal scores, and those of their distances from the median."""
    if is_traced(values):
        ordered, scores = _traced_scores(values)
        return ordered, scores, _traced_scores(jnp.abs(values - _median(ordered)))[1]
    order, middle = np.argsort(values), values.size // 2
    # Outward from the median the distances are two sorted runs, which a stable sort just merges.
    ordered, outward = values[order], np.concatenate([order[:middle][::-1], order[middle:]])
    distances = np.abs(values - _median(ordered))
    nearest = outward[np.argsort(distances[outward], stable=True)]
    return ordered, _normal_scores(values, order), _normal_scores(distances, nearest)


def _diagnose(
    x: Float[Values, "chain draw"], subchains: int, are_real: Values | bool
) -> Float[Values, " 5"]:
    """One coordinate's `Convergence`. R-hat is the greater of those of its ranks and of its ranks
    folded about the median. The errors are √(var x / ESS) and √(var x² / (4 var x · ESS))."""
    xp = namespace(x)
    halves = _split(x)
    ordered, scores, folded = _ranked(halves.ravel())
    scores, median = scores.reshape(halves.shape), _median(ordered)
    both = xp.stack([scores, folded.reshape(halves.shape)])
    rhat = xp.fmax(*_rhat(both))
    if subchains > 2 and (length := x.shape[1] // subchains) > 1:
        pieces = both[..., : subchains // 2 * length].reshape(2, -1, length)
        rhat = xp.where(are_real, xp.fmax(rhat, xp.fmax(*_rhat(pieces))), rhat)

    # Splitting an odd chain drops its middle draw, which the quantiles and moments still count.
    everything = ordered if halves.size == x.size else xp.sort(x.ravel())
    tails = [halves <= everything[int(p * (x.size - 1))] for p in _TAIL_PROBABILITIES]

    # In units of the range, fourth powers neither overflow nor vanish in float32.
    scale = everything[-1] - everything[0]
    centred = (x - median) / scale
    centred = centred - centred.mean()
    squares = centred**2
    variance = squares.mean()
    ess = _effective_sizes([scores, *tails, _split(centred), _split(squares)])
    mcse_mean = scale * xp.sqrt(variance * (x.size / (x.size - 1)) / ess[3])
    mcse_sd = scale * xp.sqrt(xp.mean((squares - variance) ** 2) / (4 * variance * ess[4]))
    return xp.stack([rhat, ess[0], xp.minimum(ess[1], ess[2]), mcse_mean, mcse_sd])


def _split(x: Float[Values, "chain draw"]) -> Float[Values, "halves half"]:
    half = x.shape[1] // 2
    if x.shape[1] % 2:
        x = namespace(x).concatenate([x[:, :half], x[:, -half:]], axis=1)
    return x.reshape(-1, half)


def _normal_scores(values: Float[Values, " n"], order: Int[Values, " n"]) -> Float[Values, " n"]:
    """Φ⁻¹((rank - 3/8) / (n + 1/4)) for values that `order` sorts. Ties share their mean rank.

    A run of ties is known by the sum of its first and last index, which is twice its mean index.
    """
    ordered, size = values[order], values.size
    changes = ordered[1:] != ordered[:-1]
    edges = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    scores = np.empty(size, np.float32)
    scores[order] = np.repeat(_score_table(size)[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


def _traced_scores(values: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The values in order, and their `_normal_scores`."""
    ordered, size = sort(values), values.size
    index, ends = jnp.arange(size, dtype=jnp.int32), jnp.append(ordered[1:] != ordered[:-1], True)
    first = count_below(ordered, values)
    last = jax.lax.cummin(jnp.where(ends, index, size), reverse=True)[first]
    # Both tails come from the lower one, since float32 is coarse near probability 1.
    above = (first + last - (size - 1)).astype(values.dtype)
    lower = jax.scipy.special.ndtri(((size - 1 - jnp.abs(above)) / 2 + 0.625) / (size + 0.25))
    return ordered, -jnp.sign(above) * lower


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> Float[np.ndarray, " scores"]:
    lower = scipy.special.ndtri((np.arange(size) / 2 + 0.625) / (size + 0.25)).astype(np.float32)
    return np.concatenate([lower, -lower[-2::-1]])


def _rhat(x: Float[Values, "n chain draw"]) -> Float[Values, " n"]:
    """√(pooled variance / variance within chains)."""
    between = x.mean(axis=2).var(axis=1, ddof=1)
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return namespace(x).sqrt(between / within + (x.shape[2] - 1) / x.shape[2])


def _effective_sizes(series: list[Shaped[Values, "chain draw"]]) -> Float[Values, " series"]:
    if is_traced(series):
        return jax.vmap(_effective_size)(jnp.stack([x.astype(series[0].dtype) for x in series]))
    # Float32 halves the time and moves an effective size by parts in a million.
    return np.array([_effective_size(x.astype(np.float32, copy=False)) for x in series])


def _effective_size(x: Float[Values, "chain draw"]) -> Float[Values, ""]:
    """The number of draws over their integrated autocorrelation time."""
    xp = namespace(x)
    length = x.shape[1]
    means = x.mean(axis=1, keepdims=True)
    centred, between = x - means, means.var(ddof=1)
    num_lags = 2 * max((length - 1) // 2, 1)

    def estimate(
        autocovariance: Float[Values, " lags"],
    ) -> tuple[Float[Values, ""], Bool[Values, ""]]:
        pooled = autocovariance[0] + between
        within = autocovariance[0] * (length / (length - 1))
        time, ended = _autocorrelation_time(1 - (within - autocovariance) / pooled)
        size = x.size / xp.maximum(time, 1 / math.log10(x.size))
        return xp.where(pooled > 0, size, x.size), ended

    if not is_traced(x) and num_lags > _DIRECT_LAGS:
        sums = []
        for lag in range(_DIRECT_LAGS):
            sums.append(np.vecdot(centred[:, lag:], centred[:, : length - lag]).sum())
            if len(sums) % _LAG_BATCH == 0:
                size, ended = estimate(np.array(sums, float) / x.size)
                if ended:
                    return size
    return estimate(_autocovariance(centred)[:num_lags])[0]


def _autocovariance(centred: Float[Values, "chain draw"]) -> Float[Values, " lags"]:
    """The mean over chains. Their spectra are summed first, which leaves one inverse transform."""
    fft: Any = jnp.fft if is_traced(centred) else scipy.fft
    padded = scipy.fft.next_fast_len(2 * centred.shape[1], real=True)
    spectrum = fft.rfft(centred, padded)
    return fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), padded) / centred.size


def _autocorrelation_time(
    correlations: Float[Values, " lags"],
) -> tuple[Float[Values, ""], Bool[Values, ""]]:
    """Geyer's initial monotone sequence estimate, and whether it ended within these lags.

    Lags are summed in pairs, made to decrease, up to the first pair that is not positive. That
    pair's even lag counts once, which steadies the estimate for antithetic chains.
    """
    xp = namespace(correlations)
    running_minimum: Callable[..., Values] = (
        jax.lax.cummin if is_traced(correlations) else np.minimum.accumulate
    )
    index = xp.arange(correlations.size // 2)
    even = xp.where(index == 0, 1, correlations[0::2])
    pairs = even + correlations[1::2]
    monotone = running_minimum(pairs)
    stop = xp.minimum(xp.count_nonzero(monotone > 0), index.size - 1)
    last = xp.where(pairs[stop] >= 0, even[stop], xp.maximum(even[stop], 0))
    return 2 * xp.where(index < stop, monotone, 0).sum() - 1 + last, monotone[-1] <= 0


def around_mean(draws: Draws, periods: Periods) -> tuple[Draws, Periods, Periods]:
    """Each draw's angle from the circular mean, within ±π; that mean; and a radian's length."""
    xp = namespace((draws, periods))
    radian = xp.where(periods > 0, periods, 1).astype(draws.dtype) / (2 * math.pi)
    angles = (draws - draws[:1, :1]) / radian[None, None]
    mean = xp.arctan2(xp.sin(angles).mean(axis=(0, 1)), xp.cos(angles).mean(axis=(0, 1)))
    angles = angles - mean[None, None]
    turns = xp.round(angles / (2 * math.pi))
    return angles - 2 * math.pi * turns, draws[0, 0] + radian * mean, radian


def recut(draws: Draws, periods: Periods | None) -> Draws:
    """With each periodic coordinate centred on its circular mean, and cut opposite to that."""
    if periods is None:
        return draws
    angles, _, radian = around_mean(draws, periods)
    return namespace(angles).where((periods > 0)[None, None], angles * radian[None, None], draws)


def circular_convergence(
    draws: Draws, periods: Periods | None, subchains: int = 1, are_real: Values | bool = True
) -> Convergence:
    """The `convergence` of the recut draws, which does not depend on where a circle was cut.

    An angle δ from the circular mean moves that mean by sin δ / E cos δ, where it would move a
    plain mean by δ. The error of the mean is scaled to match.
    """
    found = convergence(recut(draws, periods), subchains, are_real)
    if periods is None:
        return found
    angles = around_mean(draws, periods)[0]
    xp, axes = namespace(angles), (0, 1)
    plain = angles.std(axis=axes) * xp.cos(angles).mean(axis=axes)
    applies = (periods > 0) & (plain > 0)
    scale = xp.where(applies, xp.sin(angles).std(axis=axes) / xp.where(applies, plain, 1), 1)
    return replace(found, mcse_mean=found.mcse_mean * scale)
