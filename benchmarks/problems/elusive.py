"""Mass that is easily missed: a spike, the ends of thin curves, and the steps of change points."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, norm, poisson
from jaxtyping import Array, Float
from scipy import special

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .derived import DerivedProblem
from .multimodal import Fit

SPIKE_SHARE, SPIKE_SD, BROAD_SD = 0.9, 0.05, 3.0
THINNESS = 0.01
NUM_COUNTS, RATE_SHAPE, RATE_SCALE = 400, 2, 2.0


def _needle_density(x: Float[Array, " 3"], centre: Float[Array, " 3"]) -> Float[Array, ""]:
    broad = math.log1p(-SPIKE_SHARE) + norm.logpdf(x, 0.0, BROAD_SD).sum()
    spike = norm.logpdf(x, jnp.asarray(centre, x.dtype), SPIKE_SD).sum()
    return jnp.logaddexp(broad, math.log(SPIKE_SHARE) + spike)


def needle(centre: tuple[float, ...]) -> Fit:
    """0.1 N(0, 3² I) + 0.9 N(`centre`, 0.05² I), from the start N(0, 5² I)."""
    place, unknown = np.array(centre, float), np.full(3, np.nan)
    return Fit(
        name="needle",
        logdensity=_needle_density,
        args=place,
        start=aimm.Normal(np.zeros(3), 5.0),
        dimension=3,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=unknown,
        sd=unknown,
        mode_of=lambda x: (np.linalg.norm(np.asarray(x) - place, axis=-1) < 6 * SPIKE_SD) * 1,
        mode_shares=np.array([1 - SPIKE_SHARE, SPIKE_SHARE]),
    )


@functools.cache
def curves(bows: tuple[float, ...], dimension: int = 2) -> Problem:
    """x₁ ~ N(b (1 + x₀²), 0.01²) for each of the `bows` b, with equal weights. The other
    coordinates are standard. It is judged on x₀ and x₀², which show a ridge's lost ends."""
    factors, unknown = np.array(bows), np.full(dimension, np.nan)

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        ridges = norm.logpdf(x[1], factors.astype(x.dtype) * (1 + x[0] ** 2), THINNESS)
        rest = norm.logpdf(x[0]) + norm.logpdf(x[2:]).sum()
        return rest + jax.nn.logsumexp(ridges) - math.log(len(bows))

    def mode_of(x: np.ndarray) -> np.ndarray:
        x = np.asarray(x)
        return np.abs(np.subtract.outer(x[..., 1] / (1 + x[..., 0] ** 2), factors)).argmin(axis=-1)

    return DerivedProblem(
        name=f"curves{len(bows)}",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(dimension), 3.0),
        dimension=dimension,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=unknown,
        sd=unknown,
        mode_of=mode_of,
        mode_shares=np.full(len(bows), 1 / len(bows)),
        derive=lambda x: jnp.stack([x[0], x[0] ** 2]),
        derived_mean=np.array([0.0, 1.0]),
        derived_sd=np.array([1.0, math.sqrt(2)]),
    )


def _change_density(x: Float[Array, " 4"], counts: Float[Array, " n"]) -> Float[Array, ""]:
    times = jnp.arange(NUM_COUNTS, dtype=x.dtype)
    rates = jnp.where((times > x[0]) & (times < x[1]), x[3], x[2])
    prior = gamma.logpdf(x[2:], RATE_SHAPE, scale=RATE_SCALE).sum() - 2 * math.log(NUM_COUNTS)
    return prior + poisson.logpmf(jnp.asarray(counts, x.dtype), rates).sum()


def change_points(seed: int = 0) -> Fit:
    """Counts at the rate 3, and 6 on (250, 262). A position has both edges and both rates.

    The rates integrate out in each cell of the edges. The shares are those of the left edge's
    lying before, near and after its true place.
    """
    times = np.arange(NUM_COUNTS)
    counts = np.random.default_rng(seed).poisson(np.where((times > 250) & (times < 262), 6, 3))

    def log_marginal(total: np.ndarray, length: np.ndarray) -> np.ndarray:
        shape = RATE_SHAPE + total
        constant = RATE_SHAPE * math.log(RATE_SCALE) + math.lgamma(RATE_SHAPE)
        return special.gammaln(shape) - shape * np.log(1 / RATE_SCALE + length) - constant

    total, length = (np.maximum(x[None] - x[:, None], 0) for x in (np.cumsum(counts), times))
    cells = log_marginal(total, length) + log_marginal(counts.sum() - total, NUM_COUNTS - length)
    constant = special.gammaln(counts + 1).sum() + 2 * math.log(NUM_COUNTS)
    bins, unknown = [245, 255], np.full(4, np.nan)
    return Fit(
        name="change_points",
        logdensity=_change_density,
        args=counts.astype(float),
        start=aimm.Uniform(np.zeros(4), np.array([NUM_COUNTS, NUM_COUNTS, 10.0, 10.0])),
        bounds=(np.zeros(4), np.array([NUM_COUNTS, NUM_COUNTS, np.inf, np.inf])),
        dimension=4,
        log_evidence=float(special.logsumexp(cells) - constant),
        log_evidence_error=0.0,
        mean=unknown,
        sd=unknown,
        mode_of=lambda x: np.digitize(np.asarray(x)[..., 0], bins),
        mode_shares=np.bincount(np.digitize(times, bins), special.softmax(cells).sum(axis=1)),
    )


FAMILIES: dict[str, Callable[[int], Problem]] = {
    "needle": lambda seed: needle((3, -2, 2)),
    "near_needle": lambda seed: needle((1, 1, 1)),
    "curves2": lambda seed: curves((1.0, -1.0)),
    "curves3": lambda seed: curves((2.0, 0.5, -1.0), 5),
    "change_points": change_points,
}
