"""Every benchmark problem by name, and how far an answer lies from the known one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax import targets
from aimm_jax.targets import Problem

from .derived import DerivedProblem
from .hierarchical import HIERARCHICAL
from .multimodal import FAMILIES
from .posteriordb import MODELS, load

LOG_TWO_PI = math.log(2 * math.pi)

# A mode that holds less than this fraction of its true share counts as missed, unless that share is
# under the second figure: even exact draws might then have none of it.
MISSED_FRACTION, NEGLIGIBLE_SHARE = 0.01, 0.001


def _in_box(x: Array, low: float, high: float, log_likelihood: Array) -> Array:
    inside = jnp.all((x >= low) & (x <= high))
    return jnp.where(inside, log_likelihood - x.size * math.log(high - low), -jnp.inf)


@functools.cache
def eggbox() -> Problem:
    """A uniform prior on [0, 10π]² and the log-likelihood (2 + cos(x / 2) cos(y / 2))⁵."""
    side = 10 * math.pi

    def logdensity(x: Float[Array, " 2"]) -> Float[Array, ""]:
        return _in_box(x, 0.0, side, (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5)

    # Peaks lie at 2π (i, j) with i + j even. An edge of the box halves a peak.
    peaks = np.array([(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0])
    masses = np.where(peaks % 5 == 0, 0.5, 1.0).prod(axis=1)

    def mode_of(draws: Float[np.ndarray, "*batch 2"]) -> Int[np.ndarray, "*batch"]:
        scaled = np.asarray(draws) / (2 * math.pi)
        return np.argmax(scaled @ peaks.T - 0.5 * np.sum(peaks**2, axis=1), axis=-1)

    nodes, weights = special.roots_legendre(800)
    grid = (nodes + 1) * side / 2
    likelihood = np.exp((2 + np.outer(np.cos(grid / 2), np.cos(grid / 2))) ** 5)
    marginal = weights * (likelihood @ weights) / 4
    return Problem(
        name="eggbox",
        logdensity=logdensity,
        start=aimm.Uniform(np.zeros(2), side),
        dimension=2,
        log_evidence=math.log(marginal.sum()),
        log_evidence_error=0.0,
        mean=np.full(2, side / 2),
        sd=np.full(2, math.sqrt(np.average((grid - side / 2) ** 2, weights=marginal))),
        mode_of=mode_of,
        mode_shares=masses / masses.sum(),
    )


@functools.cache
def shells(dimension: int) -> Problem:
    """A uniform prior on [-6, 6]^d times Σ N(‖x - c‖; 2, 0.1²) over c = (±3.5, 0, ...)."""
    offset, radius, width, edge = 3.5, 2.0, 0.1, 6.0

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        rest = jnp.sum(x[1:] ** 2)
        left, right = (
            -0.5 * ((jnp.sqrt((x[0] - centre) ** 2 + rest) - radius) / width) ** 2
            for centre in (-offset, offset)
        )
        both = jnp.logaddexp(left, right) - (math.log(width) + LOG_TWO_PI / 2)
        return _in_box(x, -edge, edge, both)

    # The box cuts off under a millionth of a shell, which these radial integrals ignore.
    r, spacing = np.linspace(0, 2 * radius, 401, retstep=True)
    radial = r ** (dimension - 1) * stats.norm.pdf(r, radius, width) * spacing
    log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
    variances = np.full(dimension, np.average(r**2, weights=radial) / dimension)
    variances[0] += offset**2
    return Problem(
        name=f"shells{dimension}",
        logdensity=logdensity,
        start=aimm.Uniform(np.full(dimension, -edge), edge),
        dimension=dimension,
        log_evidence=math.log(2 * radial.sum()) + log_sphere - dimension * math.log(2 * edge),
        log_evidence_error=0.0,
        mean=np.zeros(dimension),
        sd=np.sqrt(variances),
        mode_of=lambda draws: (np.asarray(draws)[..., 0] > 0).astype(int),
        mode_shares=np.full(2, 0.5),
    )


@functools.cache
def rosenbrock10() -> Problem:
    """Five pairs (a, b) with the prior N(0, 3²) and log-likelihood -10 (a² - b)² - (a - 1)²."""

    def logdensity(x: Float[Array, " 10"]) -> Float[Array, ""]:
        a, b = x.reshape(5, 2).T
        terms = 10 * (a**2 - b) ** 2 + (a - 1) ** 2 + (a**2 + b**2) / 18
        return -jnp.sum(terms) - 5 * (LOG_TWO_PI + math.log(9))

    # Given a, b is normal, with mean `shrink` a² and variance `shrink` / 20.
    a, spacing = np.linspace(-6, 6, 1201, retstep=True)
    shrink = 9 / 9.05
    marginal = stats.norm.pdf(a, 0, 3) * np.exp(-((a - 1) ** 2)) * spacing
    marginal *= math.sqrt(math.pi / 10) * stats.norm.pdf(a**2, 0, math.sqrt(9.05))
    pair = np.array([a, shrink * a**2])
    mean = np.average(pair, axis=1, weights=marginal)
    variance = np.average(pair**2, axis=1, weights=marginal) - mean**2 + [0, shrink / 20]
    return Problem(
        name="rosenbrock10",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(10), 3.0),
        dimension=10,
        log_evidence=5 * math.log(marginal.sum()),
        log_evidence_error=0.0,
        mean=np.tile(mean, 5),
        sd=np.tile(np.sqrt(variance), 5),
    )


@functools.cache
def funnel10() -> Problem:
    """Neal's funnel: v ~ N(0, 3²) and nine x ~ N(0, e^v).

    It is judged on v and x e^(-v / 2). The kurtosis of x is 3 e⁹, so even 10,000 exact draws
    miss its sd by tens of per cent.
    """

    def logdensity(x: Float[Array, " 10"]) -> Float[Array, ""]:
        v, constant = x[0], math.log(3) + 5 * LOG_TWO_PI
        return -0.5 * (v**2 / 9 + 9 * v + jnp.exp(-v) * jnp.sum(x[1:] ** 2)) - constant

    return DerivedProblem(
        name="funnel10",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(10), 3.0),
        dimension=10,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=np.zeros(10),
        sd=np.r_[3, np.full(9, math.exp(9 / 4))],
        derive=lambda x: jnp.append(x[0], x[1:] * jnp.exp(-x[0] / 2)),
        derived_mean=np.zeros(10),
        derived_sd=np.r_[3, np.ones(9)],
    )


@functools.cache
def gaussian(dimension: int) -> Problem:
    """Mean 1, and a fixed random rotation of sds spaced geometrically from 0.1 to 10."""
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))
    scales = np.geomspace(0.1, 10, dimension)
    whiten = rotation / scales
    constant = float(-np.log(scales).sum() - dimension / 2 * LOG_TWO_PI)

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        z = jnp.matmul(x - 1, whiten.astype(x.dtype), precision=jax.lax.Precision.HIGHEST)
        return constant - 0.5 * jnp.sum(z**2)

    return Problem(
        name=f"gaussian{dimension}",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(dimension), 2.0),
        dimension=dimension,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=np.ones(dimension),
        sd=np.linalg.norm(rotation * scales, axis=1),
    )


@functools.cache
def _posterior(name: str, folder: Path) -> Problem:
    model, mean, sd = load(name, folder)
    unknown = np.full(model.dimension, np.nan)
    return DerivedProblem(
        name=name,
        logdensity=model.logdensity,
        start=model.start,
        dimension=model.dimension,
        log_evidence=math.nan,
        log_evidence_error=math.nan,
        mean=unknown,
        sd=unknown,
        derive=model.constrain,
        derived_mean=mean,
        derived_sd=sd,
    )


@functools.cache
def _first_of_family(name: str) -> Problem:
    """The family's fit to its first data set, as a function of the position alone."""
    fit = FAMILIES[name](0)
    return dataclasses.replace(
        fit, name=name, logdensity=lambda x: fit.logdensity(x, fit.args), args=None
    )


SELF_CONTAINED: dict[str, Callable[[], Problem]] = {
    "trimodal": targets.trimodal,
    **{f"banana{d}": functools.partial(targets.banana, d) for d in (2, 10, 40)},
    "ridge": targets.ridge,
    **{f"bimodal{d}": functools.partial(targets.bimodal, d) for d in (4, 10)},
    "galaxies2": functools.partial(targets.galaxies, 2, equal_variances=True),
    "galaxies3e": functools.partial(targets.galaxies, 3, equal_variances=True),
    "galaxies": targets.galaxies,
    "eggbox": eggbox,
    **{f"shells{d}": functools.partial(shells, d) for d in (2, 10)},
    "rosenbrock10": rosenbrock10,
    "funnel10": funnel10,
    **{f"gaussian{d}": functools.partial(gaussian, d) for d in (50, 100)},
    **HIERARCHICAL,
    **{name: functools.partial(_first_of_family, name) for name in FAMILIES},
}
NAMES = (*SELF_CONTAINED, *MODELS)
NEEDS_FLOAT64 = ("lotka_volterra", "gp")


def get(name: str, posteriordb: str | Path | None = None) -> Problem:
    """One of `NAMES`. `posteriordb` is the folder that holds the real posteriors' files."""
    if name in SELF_CONTAINED:
        return SELF_CONTAINED[name]()
    if name not in MODELS:
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(NAMES)}.")
    if posteriordb is None:
        raise ValueError(f"The problem {name} needs `posteriordb`, the folder with its data.")
    return _posterior(name, Path(posteriordb))


@dataclasses.dataclass(frozen=True)
class Errors:
    """How far an answer lies from the known one. NaN marks what is not known.

    Attributes:
        mean: The worst error of a mean, in true standard deviations.
        sd: The worst relative error of a standard deviation.
        mode_share: The worst error of a mode's share.
        modes_missed: How many modes hold next to none of the draws.
        log_evidence: The estimate of log Z minus the truth.
    """

    mean: float
    sd: float
    mode_share: float
    modes_missed: int
    log_evidence: float


def errors(
    problem: Problem,
    draws: Float[ArrayLike, "chain draw d"],
    log_evidence: float | None = None,
    weights: Float[ArrayLike, "chain draw"] | None = None,
) -> Errors:
    """Judge draws, weighted or not. Draws that are not finite give infinite errors."""
    points = np.asarray(draws, dtype=float)
    if points.shape[-1:] != (problem.dimension,):
        raise ValueError(f"`draws` must end in an axis of {problem.dimension}; got {points.shape}.")
    points = points.reshape(-1, problem.dimension)
    weights = np.ones(len(points)) if weights is None else np.ravel(weights).astype(float)
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
    evidence_error = (
        math.nan if log_evidence is None else float(log_evidence) - problem.log_evidence
    )

    values, true_mean, true_sd = points, problem.mean, problem.sd
    if isinstance(problem, DerivedProblem):
        values = np.asarray(jax.jit(jax.vmap(problem.derive))(points), dtype=float)
        true_mean, true_sd = problem.derived_mean, problem.derived_sd
    if not (len(values) and np.isfinite(values).all()):
        return Errors(math.inf, math.inf, math.inf, 0, evidence_error)
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)

    share_error, missed = math.nan, 0
    if problem.mode_of is not None and problem.mode_shares is not None:
        shares = np.bincount(problem.mode_of(points), weights, len(problem.mode_shares))
        share_error = float(np.abs(shares - problem.mode_shares).max())
        starved = shares < MISSED_FRACTION * problem.mode_shares
        missed = int(np.sum(starved & (problem.mode_shares > NEGLIGIBLE_SHARE)))
    return Errors(
        mean=float(np.fmax.reduce(np.abs(mean - true_mean) / true_sd)),
        sd=float(np.fmax.reduce(np.abs(sd / true_sd - 1))),
        mode_share=share_error,
        modes_missed=missed,
        log_evidence=evidence_error,
    )
