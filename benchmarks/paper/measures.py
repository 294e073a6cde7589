"""The paper's performance indicators, as its appendix defines them, for one chain in NumPy."""

import math
from typing import Literal

import numpy as np
import scipy.fft
from jaxtyping import ArrayLike, Bool, Float
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

# The appendix sums at most this many autocorrelations, and ignores those below this level.
MAX_LAG = 1000
NEGLIGIBLE_CORRELATION = 0.01
# The kernel density estimate holds this many distances in memory at a time.
KERNEL_BLOCK = 2_000_000

# The banana's second coordinate lies below these with probability 0.05 and 0.005.
BANANA_TAILS = (-28.6, -68.5)


def _chain(draws: ArrayLike) -> Float[np.ndarray, "step d"]:
    chain = np.asarray(draws, dtype=float)
    if chain.ndim != 2 or len(chain) < 2:
        raise ValueError(f"`draws` must be one chain, of shape (steps > 1, d); got {chain.shape}.")
    return chain


def ess(draws: Float[ArrayLike, "step d"], cutoff: Literal["last", "first"] = "last") -> float:
    """ESS a draw: 1 / (1 + 2 Σ ρt) over lags 1 to T ≤ 1000, the least over coordinates, in [0, 1].

    The appendix ends the sum at the last lag whose correlation reaches 0.01. Noise alone does
    that somewhere in most chains, so T is mostly 1000 and the relative error is near
    2 √(1000 / steps). `cutoff="first"` stops at the first lag below 0.01, which is far steadier.
    Neither can report less than about 1 / 2001, except 0 for a coordinate that never moves.
    """
    if cutoff not in ("last", "first"):
        raise ValueError(f"`cutoff` must be 'last' or 'first'; got {cutoff!r}.")
    longest = 1.0
    for x in _chain(draws).T:
        if x.min() == x.max():
            return 0.0
        padded = scipy.fft.next_fast_len(2 * len(x), real=True)
        covariances = scipy.fft.irfft(np.abs(scipy.fft.rfft(x - x.mean(), padded)) ** 2, padded)
        correlations = covariances[: len(x)] / covariances[0]
        notable = correlations >= NEGLIGIBLE_CORRELATION
        last = np.flatnonzero(notable)[-1] if cutoff == "last" else np.argmin(notable) - 1
        longest = max(longest, 1 + 2 * correlations[1 : min(last, MAX_LAG) + 1].sum())
    return float(1 / longest)


def efficiency(ess_per_draw: float, seconds: float) -> float:
    """EFF: ESS a draw over the time of the whole run. It compares runs of equal length only."""
    return ess_per_draw / seconds


def acceptance(draws: Float[ArrayLike, "step d"]) -> float:
    """ACC: the share of transitions that moved the chain."""
    return float(np.diff(_chain(draws), axis=0).any(axis=1).mean())


def jump_distance(draws: Float[ArrayLike, "step d"]) -> float:
    """JMP: the mean of ‖X(k + 1) - X(k)‖²."""
    return float(np.sum(np.diff(_chain(draws), axis=0) ** 2, axis=1).mean())


def kl_divergence(
    draws: Float[ArrayLike, "step d"],
    exact_draws: Float[ArrayLike, "exact d"],
    exact_log_density: Float[ArrayLike, " exact"],
) -> float:
    """KL: the mean of log π(Z) / L(Z) over exact draws Z, where L is the chain's kernel estimate.

    `exact_log_density` is the normalised log π(Z). The kernel is a product of normals, with the
    normal-reference bandwidth on each coordinate's median absolute deviation. The paper does not
    say whether it estimates the joint density or a marginal; for a marginal, pass its columns.
    """
    chain, exact = _chain(draws), _chain(exact_draws)
    size, dimension = chain.shape
    spread = stats.median_abs_deviation(chain, scale="normal")
    spread = np.where(spread > 0, spread, np.ptp(chain, axis=0))
    if not spread.all():
        return math.inf
    bandwidth = spread * (4 / ((dimension + 2) * size)) ** (1 / (dimension + 4))

    # A state that the chain repeats needs one kernel, with its count as the weight.
    moves = np.flatnonzero(np.r_[True, np.diff(chain, axis=0).any(axis=1)])
    states, log_shares = chain[moves] / bandwidth, np.log(np.diff(moves, append=size) / size)
    rows = max(1, KERNEL_BLOCK // len(states))
    log_kernels = [
        logsumexp(log_shares - 0.5 * cdist(block, states, "sqeuclidean"), axis=1)
        for block in np.split(exact / bandwidth, range(rows, len(exact), rows))
    ]
    log_estimate = np.concatenate(log_kernels) - np.log(math.sqrt(2 * math.pi) * bandwidth).sum()
    return float(np.mean(np.asarray(exact_log_density) - log_estimate))


def probability(
    event: Bool[ArrayLike, " step"], weights: Float[ArrayLike, " step"] | None = None
) -> float:
    """TAI, or a mode's weight λ: the share of the draws, weighted or not, in the event."""
    return float(np.average(np.asarray(event), weights=weights))


def return_time(event: Bool[ArrayLike, " step"]) -> float:
    """RET: the steps spent outside the event for each entry into it. Infinite with no entry.

    The paper gives no formula. Its table rules out the mean gap between states in the event,
    which is 1 / probability for every chain. This one is 1 / probability for independent draws.
    """
    inside = np.asarray(event, dtype=bool)
    entries = np.count_nonzero(inside[1:] & ~inside[:-1])
    return np.count_nonzero(~inside[:-1]) / entries if entries else math.inf


def mean_squared_error(estimates: Float[ArrayLike, "*replicate"], truth: float) -> float:
    """MSE over replicates, of a mode's weight or of a tail's probability."""
    return float(np.mean((np.asarray(estimates) - truth) ** 2))
