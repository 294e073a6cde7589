"""Seeded families of fits with many modes, each with a computed truth.

The data reach the density through `args`, so the seeds of a family share one compilation:
`aimm.sample(fit.logdensity, fit.start, args=fit.args, key=key)`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import ndimage, spatial, stats

import aimm_jax as aimm
from aimm_jax.targets import Problem

LOG_TWO_PI = math.log(2 * math.pi)

# A right answer has every share and log Z within these of the truth...
SHARE_TOLERANCE, LOG_EVIDENCE_TOLERANCE = 0.03, 0.1
# ...and leaves no mode of over this share with under half of it.
LEAST_SHARE = 0.01

NUM_NIGHTS, TIME_JITTER = 40, 0.04
# The nights that those are chosen from, by the number of tones.
SPAN = {1: 1000, 2: 100}
AMPLITUDES = (2.5, 2.0)
LOWEST, HIGHEST, AMPLITUDE_SD = 0.02, 1.5, 3.0
# Peaks and cells of the grid this far below the best, in nats, hold no mass to speak of.
PEAK_DEPTH, CELL_DEPTH = 12.0, 25.0


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Problem):
    """A problem whose `logdensity` takes `(position, args)`. The rest is for `sample` too."""

    args: Any
    bounds: Any = None
    periodic: Any = None


def is_right(
    problem: Problem,
    draws: Float[ArrayLike, "*batch d"],
    log_evidence: float,
    weights: Float[ArrayLike, "*batch"] | None = None,
) -> bool:
    """Whether draws, weighted or not, have the true shares and log Z, as far as those are known."""
    points = np.asarray(draws, float).reshape(-1, problem.dimension)
    if not (np.isfinite(points).all() and math.isfinite(log_evidence)):
        return False
    if abs(log_evidence - problem.log_evidence) > LOG_EVIDENCE_TOLERANCE:
        return False
    if problem.mode_of is None or (truth := problem.mode_shares) is None:
        return True
    weights = None if weights is None else np.ravel(weights)
    shares = np.bincount(problem.mode_of(points), weights, len(truth))
    shares = shares / shares.sum()
    starved = (truth > LEAST_SHARE) & (shares < truth / 2)
    return bool(np.abs(shares - truth).max() <= SHARE_TOLERANCE and not starved.any())


class Series(NamedTuple):
    times: Any
    values: Any


def _tones_density(x: Float[Array, " 3k"], series: Series) -> Float[Array, ""]:
    frequency, cosine, sine = x.reshape(-1, 3).T[:, :, None]
    times, values = (jnp.asarray(column, x.dtype) for column in series)
    phase = 2 * math.pi * frequency * times[None]
    residuals = values - jnp.sum(cosine * jnp.cos(phase) + sine * jnp.sin(phase), axis=0)
    squares = jnp.sum(residuals**2) + jnp.sum(cosine**2 + sine**2) / AMPLITUDE_SD**2
    per_tone = math.log((HIGHEST - LOWEST) * AMPLITUDE_SD**2) + LOG_TWO_PI
    value = -0.5 * (squares + len(times) * LOG_TWO_PI) - len(frequency) * per_tone
    return jnp.where(jnp.all((frequency >= LOWEST) & (frequency <= HIGHEST)), value, -jnp.inf)


def log_marginal(series: Series, frequencies: Float[np.ndarray, " n"], k: int) -> np.ndarray:
    """The likelihood with the amplitudes integrated out, on a grid with k axes of frequencies."""
    phase = 2 * math.pi * np.outer(frequencies, series.times)
    design = AMPLITUDE_SD * np.stack([np.cos(phase), np.sin(phase)], axis=1)
    factor = np.linalg.cholesky(design @ design.mT + np.eye(2))
    # In this basis the posterior precision of one tone's amplitudes is the identity.
    basis = np.linalg.solve(factor, design)
    fitted = basis @ series.values
    occam = -np.log(factor[:, 0, 0] * factor[:, 1, 1])
    one = stats.norm.logpdf(series.values).sum() + occam + 0.5 * np.sum(fitted**2, axis=1)
    if k == 1:
        return one

    cosines, sines = basis.transpose(1, 2, 0).copy()

    def second_tone(first: int) -> np.ndarray:
        """Its gain given the first, by the Schur complement [[a, b], [b, c]] of the precision."""
        p, q = basis[first] @ cosines, basis[first] @ sines
        a, b, c = 1 - np.sum(p * p, axis=0), -np.sum(p * q, axis=0), 1 - np.sum(q * q, axis=0)
        u, v = fitted[:, 0] - fitted[first] @ p, fitted[:, 1] - fitted[first] @ q
        determinant = a * c - b * b
        gain = (c * u * u - 2 * b * u * v + a * v * v) / determinant - np.log(determinant)
        return occam + 0.5 * gain

    return one[:, None] + np.array([second_tone(first) for first in range(len(one))])


def _simulate_tones(k: int, seed: int) -> Series:
    rng = np.random.default_rng(seed)
    times = np.sort(rng.choice(SPAN[k], NUM_NIGHTS, replace=False))
    times = times + rng.normal(0, TIME_JITTER, NUM_NIGHTS)
    times -= times.mean()
    phases = np.outer(rng.uniform(0.05, 0.45, k), times) + rng.uniform(size=(k, 1))
    signal = np.array(AMPLITUDES[:k]) @ np.cos(2 * math.pi * phases)
    return Series(times, signal + rng.normal(size=NUM_NIGHTS))


@functools.cache
def tones(k: int, seed: int = 0) -> Fit:
    """One or two sinusoids in unit noise, seen on 40 nights, which make aliases at 1 ± f.

    A position has a frequency, a cosine amplitude and a sine amplitude for each tone in turn.
    A draw belongs to the nearest peak of the frequencies' marginal density.
    """
    if k not in SPAN:
        raise ValueError(f"The truth can be computed for one tone or two; got k = {k!r}.")
    series = _simulate_tones(k, seed)
    # Cells of one sd of the sharpest peak sum a normal density to eight digits.
    sd = math.sqrt(2 / NUM_NIGHTS) / (2 * math.pi * AMPLITUDES[0] * series.times.std())
    size = math.ceil((HIGHEST - LOWEST) / sd)
    grid = LOWEST + (HIGHEST - LOWEST) * (np.arange(size) + 0.5) / size
    heights = log_marginal(series, grid, k)
    best = heights.max()

    # Maxima within four cells of a higher one are the grid's steps along a slanted ridge.
    is_peak = (heights == ndimage.maximum_filter(heights, 9)) & (heights > best - PEAK_DEPTH)
    peaks = spatial.KDTree(grid[np.argwhere(is_peak)])
    is_heavy = heights > best - CELL_DEPTH
    masses = np.exp(heights[is_heavy] - best)
    shares = np.bincount(peaks.query(grid[np.argwhere(is_heavy)])[1], masses, peaks.n)
    edge = 2 * AMPLITUDE_SD
    return Fit(
        name=f"tones{k}",
        logdensity=_tones_density,
        args=series,
        start=aimm.Uniform(np.tile([LOWEST, -edge, -edge], k), np.tile([HIGHEST, edge, edge], k)),
        dimension=3 * k,
        log_evidence=float(best + math.log(masses.sum()) - k * math.log(size)),
        log_evidence_error=0.0,
        mean=np.full(3 * k, np.nan),
        sd=np.full(3 * k, np.nan),
        mode_of=lambda draws: peaks.query(np.asarray(draws)[..., ::3])[1],
        mode_shares=shares / shares.sum(),
    )


# A pulse lies within this span of time, has this width, and rings at this angular frequency.
PULSE_SPAN, PULSE_WIDTH, RINGING = 20.0, 0.35, 40.0


def _pulse_design(xp: Any, times: Any, centre: Any) -> Any:
    """The columns of the pulse's amplitude, a level and a slope."""
    lag = times - centre
    shape = xp.exp(-((lag / PULSE_WIDTH) ** 2) / 2) * xp.cos(RINGING * lag)
    return shape, xp.ones_like(times), 2 * times / PULSE_SPAN - 1


def _pulse_density(x: Float[Array, " 4"], series: Series) -> Float[Array, ""]:
    times, values = (jnp.asarray(column, x.dtype) for column in series)
    fitted = sum(a * b for a, b in zip(x[1:], _pulse_design(jnp, times, x[0]), strict=True))
    squares = jnp.sum((values - fitted) ** 2) + jnp.sum(x[1:] ** 2) / AMPLITUDE_SD**2
    value = -0.5 * (squares + (len(times) + 3) * LOG_TWO_PI) - math.log(
        PULSE_SPAN * AMPLITUDE_SD**3
    )
    return jnp.where((x[0] > 0) & (x[0] < PULSE_SPAN), value, -jnp.inf)


@functools.cache
def pulse(seed: int = 0) -> Fit:
    """A ringing pulse in unit noise, whose centre has an alias at every half cycle.

    A position has the centre, an amplitude, a level and a slope. A draw belongs to the nearest peak
    of the centre's marginal density.
    """
    rng, times = np.random.default_rng([3, seed]), np.linspace(0, PULSE_SPAN, 600)
    values = 2.2 * _pulse_design(np, times, rng.uniform(3, 17))[0] + 0.3 + rng.normal(size=600)

    def log_marginal(centre: float) -> float:
        design = AMPLITUDE_SD * np.stack(_pulse_design(np, times, centre))
        precision, projected = design @ design.T + np.eye(3), design @ values
        return (
            projected @ np.linalg.solve(precision, projected) - np.linalg.slogdet(precision)[1]
        ) / 2

    # A peak's sd is over a tenth of a radian of the ringing.
    size = round(10 * RINGING * PULSE_SPAN)
    grid = PULSE_SPAN * (np.arange(size) + 0.5) / size
    heights = np.array(list(map(log_marginal, grid))) + stats.norm.logpdf(values).sum()
    is_peak = (heights == ndimage.maximum_filter(heights, 9)) & (
        heights > heights.max() - PEAK_DEPTH
    )
    peaks, masses = spatial.KDTree(grid[is_peak, None]), np.exp(heights - heights.max())
    edge = 2 * AMPLITUDE_SD
    return Fit(
        name="pulse",
        logdensity=_pulse_density,
        args=Series(times, values),
        start=aimm.Uniform(np.array([0, -edge, -edge, -edge]), np.array([PULSE_SPAN, *[edge] * 3])),
        dimension=4,
        log_evidence=float(heights.max() + math.log(masses.mean())),
        log_evidence_error=0.0,
        mean=np.full(4, np.nan),
        sd=np.full(4, np.nan),
        mode_of=lambda draws: peaks.query(np.asarray(draws)[..., :1])[1],
        mode_shares=np.bincount(peaks.query(grid[:, None])[1], masses, peaks.n) / masses.sum(),
    )


class Normals(NamedTuple):
    """Σ exp(log_height - ‖whitener (x - mean)‖² / 2) within ± `edge`, and zero beyond.

    A whitener is a matrix, or only its diagonal.
    """

    log_heights: Any
    means: Any
    whiteners: Any
    edge: Any


def _log_terms(x: Any, normals: Normals) -> Any:
    offsets = x[None] - normals.means
    if normals.whiteners.ndim == 2:
        z = normals.whiteners * offsets
    else:
        z = (normals.whiteners * offsets[:, None]).sum(axis=2)
    return normals.log_heights - 0.5 * (z**2).sum(axis=1)


def _normals_density(x: Float[Array, " d"], normals: Normals) -> Float[Array, ""]:
    normals = Normals(*(jnp.asarray(part, x.dtype) for part in normals))
    value = jax.nn.logsumexp(_log_terms(x, normals))
    return jnp.where(jnp.all(jnp.abs(x) <= normals.edge), value, -jnp.inf)


def _normals(
    name: str,
    masses: Float[np.ndarray, " k"],
    means: Float[np.ndarray, "k d"],
    sds: Float[np.ndarray, "k d"],
    rotations: Float[np.ndarray, "k d d"] | None,
    *,
    start: float,
    edge: float = math.inf,
) -> Fit:
    """Normals that hardly overlap. A draw belongs to the one that is densest there."""
    dimension, shares = means.shape[1], masses / masses.sum()
    log_heights = np.log(masses) - np.log(sds).sum(axis=1) - dimension / 2 * LOG_TWO_PI
    if rotations is None:
        whiteners, variances = 1 / sds, sds**2
    else:
        whiteners = rotations / sds[:, :, None]
        variances = np.sum((rotations * sds[:, :, None]) ** 2, axis=1)
    normals = Normals(log_heights, means, whiteners, np.array(edge))

    def mode_of(draws: Float[np.ndarray, "*batch d"]) -> Int[np.ndarray, "*batch"]:
        return np.apply_along_axis(lambda x: _log_terms(x, normals).argmax(), -1, np.asarray(draws))

    mean = shares @ means
    return Fit(
        name=name,
        logdensity=_normals_density,
        args=normals,
        start=aimm.Uniform(np.full(dimension, -start), start),
        dimension=dimension,
        log_evidence=math.log(masses.sum()),
        log_evidence_error=0.0,
        mean=mean,
        sd=np.sqrt(shares @ (variances + (means - mean) ** 2)),
        mode_of=mode_of,
        mode_shares=shares,
    )


@functools.cache
def spike(dimension: int) -> Fit:
    """Skilling's phase transition: 100 N(0.03, 0.01² I) + N(0, 0.1² I) on the box ±0.5."""
    means, sds = (np.outer(pair, np.ones(dimension)) for pair in ((0.03, 0.0), (0.01, 0.1)))
    masses = np.array([100.0, 1.0])
    return _normals(f"spike{dimension}", masses, means, sds, None, start=0.5, edge=0.5)


@functools.cache
def scatter(dimension: int, k: int, seed: int = 0) -> Fit:
    """k rotated normals: means in ±8, sds log-uniform on (0.05, 0.5), Dirichlet(4) weights."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(-8, 8, (k, dimension))
    sds = np.exp(rng.uniform(math.log(0.05), math.log(0.5), (k, dimension)))
    rotations = np.linalg.qr(rng.normal(size=(k, dimension, dimension))).Q.mT
    masses = rng.dirichlet(np.full(k, 4.0))
    return _normals(f"scatter{dimension}x{k}", masses, means, sds, rotations, start=10.0)


# Each takes the seed of its data. The spike has no data.
FAMILIES: dict[str, Callable[[int], Fit]] = {
    **{f"tones{k}": functools.partial(tones, k) for k in SPAN},
    "pulse": pulse,
    **{f"spike{d}": lambda seed, d=d: spike(d) for d in (10, 20)},
    **{f"scatter{d}x{k}": functools.partial(scatter, d, k) for d, k in ((4, 20), (8, 10), (16, 6))},
}
