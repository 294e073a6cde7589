"""Planets from radial velocities: the EPRV3 evidence challenge, 51 Pegasi and K2-24.

The data are not shipped: each problem reads them from `folder`. The challenge is that of Nelson
et al. (arXiv:1806.04683), 51 Pegasi's velocities come with kima, and K2-24's with radvel.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

import aimm_jax as aimm

from .multimodal import LOG_TWO_PI, Fit

# The priors: log-uniform in the period, 1 + K and 1 + jitter; Rayleigh in e; uniform in the offset.
BROAD_PERIODS = (1.25, 1e4)
MOST_AMPLITUDE, MOST_JITTER, ECCENTRICITY_SCALE, MOST_OFFSET = 999.0, 99.0, 0.2, 1000.0
# The challenge gives mean anomalies at this time.
EPOCH = 300.0

# The challenge's log10 Z for sets 1 to 6, by the number of planets and the prior on periods.
_NO_PLANET = (-211.977, -197.110, -169.645, -161.622, -167.026, -179.855)
PUBLISHED = {
    (0, "narrow"): _NO_PLANET,
    (0, "broad"): _NO_PLANET,
    (1, "narrow"): (-191.785, -165.385, -161.849, -159.180, -162.922, -169.286),
    (1, "broad"): (-193.68, *[math.nan] * 5),
}
# How well the teams agreed, in log10 Z, by the number of planets.
PUBLISHED_ERROR = {0: 0.001, 1: 0.02}

K2_24_PERIODS, K2_24_TRANSITS = (20.885258, 42.363011), (2072.79438, 2082.62516)
K2_24_EPOCH, K2_24_LOG_EVIDENCE = 2420.0, -103.345
# Normal priors on the two log K, the slope, the curvature and the jitter itself.
K2_24_PRIOR = (math.log(5), math.log(5), 0.0, 0.0, math.log(3)), (10.0, 10.0, 1.0, 0.1, 0.5)


@jax.custom_jvp
def kepler(mean_anomaly: Array, e: Array) -> tuple[Array, Array]:
    """sin E and cos E, where E - e sin E = M: Markley's (1995) cubic, then one fifth-order step."""
    m = mean_anomaly - 2 * math.pi * jnp.round(mean_anomaly / (2 * math.pi))
    alpha = (3 * math.pi**2 + 1.6 * math.pi * (math.pi - jnp.abs(m)) / (1 + e)) / (math.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q, r = 2 * alpha * d * (1 - e) - m**2, 3 * alpha * d * (d - 1 + e) * m + m**3
    w = jnp.exp(2 / 3 * jnp.log(jnp.abs(r) + jnp.sqrt(q**3 + r**2)))
    guess = (2 * r * w / (w**2 + w * q + q**2) + m) / d

    sine, cosine = jnp.sin(guess), jnp.cos(guess)
    error, slope, second, third = guess - e * sine - m, 1 - e * cosine, e * sine, e * cosine
    step = -error / (slope - error * second / (2 * slope))
    step = -error / (slope + step * (second / 2 + step * third / 6))
    step = -error / (slope + step * (second / 2 + step * (third / 6 - step * second / 24)))
    # The step is under 0.001, so short series turn the guess by it, and no sine is taken twice.
    along, across = 1 - step**2 / 2, step - step**3 / 6
    return sine * along + cosine * across, cosine * along - sine * across


@kepler.defjvp
def _kepler_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (mean_anomaly, e), (d_mean, d_e) = primals, tangents
    sine, cosine = kepler(mean_anomaly, e)
    d_anomaly = (d_mean + sine * d_e) / (1 - e * cosine)
    return (sine, cosine), (cosine * d_anomaly, -sine * d_anomaly)


class Survey(NamedTuple):
    """Velocities at times from the epoch, and the range of each planet's log period.

    The noise without jitter has these `variances` along the rows of `rotation`, or along the
    observations themselves if that is None.
    """

    times: Any
    velocities: Any
    variances: Any
    rotation: Any
    log_periods: Any


def _signal(u: Float[Array, "planets 5"], survey: Survey) -> Float[Array, " times"]:
    period, amplitude, eccentricity, periastron, anomaly = u.T[:, :, None]
    low, high = survey.log_periods.T[:, :, None]
    frequency = jnp.exp(-low - period * (high - low))
    amplitude = jnp.expm1(amplitude * math.log1p(MOST_AMPLITUDE))
    below_one = -math.expm1(-0.5 / ECCENTRICITY_SCALE**2)
    e = ECCENTRICITY_SCALE * jnp.sqrt(-2 * jnp.log1p(-eccentricity * below_one))
    e = jnp.minimum(e, 1 - jnp.finfo(e.dtype).eps)
    omega, root = 2 * math.pi * periastron, jnp.sqrt(1 - e**2)
    sine, cosine = kepler(2 * math.pi * (anomaly + frequency * survey.times[None]), e)
    # K [cos(f + ω) + e cos ω], with the true anomaly f written in terms of E.
    a, b = amplitude * root**2 * jnp.cos(omega), amplitude * root * jnp.sin(omega)
    return jnp.sum((a * cosine - b * sine) / (1 - e * cosine), axis=0)


def _keplerian_density(u: Float[Array, " d"], survey: Survey) -> Float[Array, ""]:
    survey = jax.tree.map(lambda part: jnp.asarray(part, u.dtype), survey)
    jitter, offset = jnp.expm1(u[0] * math.log1p(MOST_JITTER)), MOST_OFFSET * (2 * u[1] - 1)
    residuals = survey.velocities - offset - _signal(u[2:].reshape(-1, 5), survey)
    if survey.rotation is not None:
        residuals = jnp.matmul(survey.rotation, residuals, precision=jax.lax.Precision.HIGHEST)
    variances = survey.variances + jitter**2
    value = -0.5 * jnp.sum(residuals**2 / variances + jnp.log(variances) + LOG_TWO_PI)
    return jnp.where(jnp.all((u >= 0) & (u <= 1)), value, -jnp.inf)


def periods(fit: Fit, draws: Float[ArrayLike, "*batch d"]) -> Float[np.ndarray, "*batch planets"]:
    """The periods, in days, at points of the unit cube."""
    low, high = fit.args.log_periods.T
    return np.exp(low + np.asarray(draws)[..., 2::5] * (high - low))


def _labelling(draws: Float[np.ndarray, "*batch d"]) -> Int[np.ndarray, "*batch"]:
    """The order of the periods, as one of k! numbers."""
    period = np.asarray(draws)[..., 2::5]
    return sum(
        math.factorial(i) * np.sum(period[..., :i] > period[..., i, None], axis=-1)
        for i in range(period.shape[-1])
    )


def _keplerian(
    name: str, survey: Survey, log_evidence: float = math.nan, error: float = math.nan
) -> Fit:
    """A position, on the unit cube, has the jitter, the offset, and P, K, e, ω, M for each planet.

    Planets with one prior can swap labels, and those labellings are the modes that are known.
    """
    num_planets = len(survey.log_periods)
    dimension, num_orders = 2 + 5 * num_planets, math.factorial(num_planets)
    swaps = num_planets > 1 and np.all(survey.log_periods == survey.log_periods[0])
    return Fit(
        name=name,
        logdensity=_keplerian_density,
        args=survey,
        start=aimm.Uniform(np.zeros(dimension), 1.0),
        bounds=(0.0, 1.0),
        periodic=np.array([False, False] + [False, False, False, True, True] * num_planets),
        dimension=dimension,
        log_evidence=log_evidence,
        log_evidence_error=error,
        mean=np.full(dimension, np.nan),
        sd=np.full(dimension, np.nan),
        mode_of=_labelling if swaps else None,
        mode_shares=np.full(num_orders, 1 / num_orders) if swaps else None,
    )


def eprv3(folder: str | Path, number: int, num_planets: int, priors: str = "narrow") -> Fit:
    """Set 1 to 6 of the challenge, with 0 to 3 planets and "narrow" or "broad" periods."""
    if number not in range(1, 7) or num_planets not in range(4):
        raise ValueError(f"Choose set 1 to 6 and 0 to 3 planets; got {number} and {num_planets}.")
    if priors not in ("narrow", "broad"):
        raise ValueError(f'`priors` must be "narrow" or "broad"; got {priors!r}.')
    times, velocities, errors = np.loadtxt(Path(folder, f"rvs_{number:04}.txt"), unpack=True)
    ranges = np.tile(BROAD_PERIODS, (3, 1))
    if priors == "narrow":
        path = Path(folder, f"prior_bounds_{number:04}.txt")
        ranges = np.loadtxt(path, delimiter=",", usecols=(2, 3), ndmin=2)
    lags = times[:, None] - times
    activity = 3 * np.exp(-0.5 * (np.sin(math.pi * lags / 20) ** 2 / 0.25 + lags**2 / 2500))
    variances, axes = np.linalg.eigh(activity + np.diag(errors**2))
    survey = Survey(times - EPOCH, velocities, variances, axes.T, np.log(ranges[:num_planets]))
    log10 = PUBLISHED.get((num_planets, priors), [math.nan] * 6)[number - 1]
    error = PUBLISHED_ERROR.get(num_planets, math.nan)
    name = f"eprv3-{number}-{num_planets}-{priors}"
    return _keplerian(name, survey, log10 * math.log(10), error * math.log(10))


def pegasi51(folder: str | Path) -> Fit:
    """One planet, of period 4.231 days, under the challenge's broad priors and white noise."""
    times, velocities, errors = np.loadtxt(Path(folder, "51Peg.rv"), unpack=True)
    survey = Survey(times - times.mean(), velocities, errors**2, None, np.log([BROAD_PERIODS]))
    return _keplerian("pegasi51", survey)


def _k2_24_density(x: Float[Array, " 5"], data: tuple[Any, Any, Any]) -> Float[Array, ""]:
    design, velocities, variances = (jnp.asarray(part, x.dtype) for part in data)
    coefficients = jnp.concatenate([jnp.exp(x[:2]), x[2:4]])
    residuals = velocities - jnp.sum(design * coefficients[:, None], axis=0)
    precisions = 1 / (variances + x[4] ** 2)
    total = jnp.sum(precisions)
    # Integrating the offset under a flat prior centres the residuals and leaves √(2π / total).
    residuals -= jnp.sum(precisions * residuals) / total
    deviance = jnp.sum(precisions * residuals**2 - jnp.log(precisions) + LOG_TWO_PI)
    loc, scale = jnp.asarray(K2_24_PRIOR, x.dtype)
    log_prior = jnp.sum(jax.scipy.stats.norm.logpdf(x, loc, scale))
    return log_prior - 0.5 * (deviance + jnp.log(total) - LOG_TWO_PI)


def k2_24(folder: str | Path) -> Fit:
    """radvel's tutorial fit: the log K of two circular orbits, slope, curvature and jitter."""
    path = Path(folder, "epic203771098.csv")
    _, errors, times, velocities = np.loadtxt(path, delimiter=",", skiprows=1).T
    orbits = [
        -np.sin(2 * math.pi * (times - transit) / period)
        for period, transit in zip(K2_24_PERIODS, K2_24_TRANSITS, strict=True)
    ]
    lags = times - K2_24_EPOCH
    return Fit(
        name="k2_24",
        logdensity=_k2_24_density,
        args=(np.array([*orbits, lags, lags**2]), velocities.copy(), errors**2),
        start=aimm.Normal(*np.array(K2_24_PRIOR)),
        dimension=5,
        log_evidence=K2_24_LOG_EVIDENCE,
        log_evidence_error=0.005,
        mean=np.full(5, np.nan),
        sd=np.full(5, np.nan),
    )
