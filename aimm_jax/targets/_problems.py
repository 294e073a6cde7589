"""The problems of the paper, and the galaxy models."""

import dataclasses
import functools
import math
from collections.abc import Callable
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._target.starts import AbstractStart, Normal, Uniform
from ._velocities import VELOCITIES

_LOG_TWO_PI = math.log(2 * math.pi)

# Neal (1999): log Z and its standard error, by (components, equal variances).
_GALAXY_EVIDENCE = {
    (2, True): (-239.764, 0.005),
    (3, True): (-226.80, 0.04),
    (3, False): (-226.79, 0.09),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A target, where to start, and what is known of the answer. NaN marks what is not known.

    Attributes:
        name: A short label.
        logdensity: Maps an array of shape `(dimension,)` to a scalar of the same dtype.
        start: The defensive distribution Q0.
        dimension: The length of a position.
        log_evidence: The log of the density's integral, prior included.
        log_evidence_error: Its standard error; 0 where it is exact.
        mean: The mean of each coordinate.
        sd: The standard deviation of each coordinate.
        mode_of: Maps draws to the indices of their modes, in NumPy. None if there is one mode.
        mode_shares: The mass of each mode. None if there is one mode.
    """

    name: str
    logdensity: Callable[[Float[Array, " d"]], Float[Array, ""]]
    start: AbstractStart
    dimension: int
    log_evidence: float
    log_evidence_error: float
    mean: Float[np.ndarray, " d"]
    sd: Float[np.ndarray, " d"]
    mode_of: Callable[[Float[np.ndarray, "*batch d"]], Int[np.ndarray, "*batch"]] | None = None
    mode_shares: Float[np.ndarray, " modes"] | None = None

    def __post_init__(self) -> None:
        # Problems are cached, so a change in place would reach every other caller.
        for name in ("mean", "sd", "mode_shares"):
            if getattr(self, name) is not None:
                values = np.array(getattr(self, name), dtype=float)
                values.flags.writeable = False
                object.__setattr__(self, name, values)


@functools.cache
def trimodal() -> Problem:
    """The paper's π1: ¼ N(-10, 1) + ½ N(0, 0.1) + ¼ N(10, 1), started from N(0, 10)."""
    components = ((0.25, -10.0, 1.0), (0.5, 0.0, 0.1), (0.25, 10.0, 1.0))
    shares, means, variances = np.array(components).T

    def logdensity(x: Float[Array, " 1"]) -> Float[Array, ""]:
        x = _position(x, 1)
        return _log_sum(
            [
                math.log(share / math.sqrt(2 * math.pi * variance))
                - (x[0] - mean) ** 2 * (0.5 / variance)
                for share, mean, variance in components
            ]
        )

    return Problem(
        name="trimodal",
        logdensity=logdensity,
        start=Normal(np.zeros(1), math.sqrt(10)),
        dimension=1,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=np.zeros(1),
        sd=np.sqrt([shares @ (means**2 + variances)]),
        mode_of=lambda draws: np.digitize(np.asarray(draws)[..., 0], [-5, 5]),
        mode_shares=shares,
    )


def banana(dimension: int) -> Problem:
    """The paper's π2: N(x1; 0, 100) N(x2 + 0.1 x1² - 10; 0, 1) N(rest; 0, I).

    The start is the paper's uniform box in two dimensions, and a wide normal in more.
    """
    return _banana(_integer(dimension, "dimension", minimum=2))


@functools.cache
def _banana(dimension: int) -> Problem:
    constant = -math.log(10) - dimension / 2 * _LOG_TWO_PI

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        x = _position(x, dimension)
        straightened = x[1] + 0.1 * x[0] ** 2 - 10
        return constant - 0.5 * (0.01 * x[0] ** 2 + straightened**2 + jnp.sum(x[2:] ** 2))

    rest = np.ones(dimension - 2)
    if dimension == 2:
        start = Uniform(np.array([-50.0, -100.0]), np.array([50.0, 20.0]))
    else:
        start = Normal(np.r_[0, -10, 0 * rest], np.r_[30, 50, 5 * rest])
    return Problem(
        name=f"banana{dimension}",
        logdensity=logdensity,
        start=start,
        dimension=dimension,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=np.zeros(dimension),
        sd=np.r_[10, math.sqrt(201), rest],
    )


@functools.cache
def ridge() -> Problem:
    """The paper's π3: a normal prior times N(g(x); m, r²), g = (∏ xi, x2 x4, x1 / x5, x3 x6).

    The paper leaves out the constants. These are those of the same example in the public code
    mfasiolo/LIMIS. The start is the prior.
    """
    prior_mean = np.array([6, 0.5, 5.5, 0.15, 3, 0.6])
    prior_sd = np.array([1.3, 0.14, 0.289, 0.029, 0.04, 0.1])
    observed, noise = (7, 0.0525, 2, 4), (0.5, 0.00144, 0.01, 0.01)
    constant = float(-np.log(prior_sd).sum() - np.log(noise).sum() - 5 * _LOG_TWO_PI)

    def logdensity(x: Float[Array, " 6"]) -> Float[Array, ""]:
        x = _position(x, 6)
        x1, x2, x3, x4, x5, x6 = x
        predicted = (x1 * x2 * x3 * x4 * x5 * x6, x2 * x4, x1 / x5, x3 * x6)
        misfit = sum(((g - m) / r) ** 2 for g, m, r in zip(predicted, observed, noise, strict=True))
        standard = (x - prior_mean.astype(x.dtype)) / prior_sd.astype(x.dtype)
        return constant - 0.5 * (jnp.sum(standard**2) + misfit)

    return Problem(
        name="ridge",
        logdensity=logdensity,
        start=Normal(prior_mean, prior_sd),
        dimension=6,
        log_evidence=-17.951,
        log_evidence_error=0.003,
        mean=np.array([6.1077, 0.4137, 5.6106, 0.13619, 3.0502, 0.7147]),
        sd=np.array([0.0845, 0.0808, 0.2657, 0.02545, 0.0395, 0.0341]),
    )


def bimodal(dimension: int) -> Problem:
    """The paper's π4: a uniform prior on [-3, 12]^d times ½ N(0, R(-0.95)) + ½ N(9, R(0.95)).

    R(ρ) has entries ρ^|i - j|. The start is the prior.
    """
    return _bimodal(_integer(dimension, "dimension", minimum=1))


@functools.cache
def _bimodal(dimension: int) -> Problem:
    low, high, far, correlation = -3.0, 12.0, 9.0, 0.95
    innovation = 1 - correlation**2
    log_prior = -dimension * math.log(high - low)
    constant = -0.5 * (dimension * _LOG_TWO_PI + (dimension - 1) * math.log(innovation))

    def log_kernel(z: Float[Array, " d"], rho: float) -> Float[Array, ""]:
        # R(ρ) is the covariance of a first-order autoregression, so no matrix is needed.
        return -0.5 * (z[0] ** 2 + jnp.sum((z[1:] - rho * z[:-1]) ** 2) / innovation)

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        x = _position(x, dimension)
        both = _log_sum([log_kernel(x, -correlation), log_kernel(x - far, correlation)])
        inside = jnp.all((x >= low) & (x <= high))
        return jnp.where(inside, both + (log_prior + constant - math.log(2)), -jnp.inf)

    moments = 0.5 * np.array(
        [
            _boxed_moments(dimension, centre, rho, low, high)
            for centre, rho in ((0.0, -correlation), (far, correlation))
        ]
    )
    mass, first, second = moments.sum(axis=0)
    return Problem(
        name=f"bimodal{dimension}",
        logdensity=logdensity,
        start=Uniform(np.full(dimension, low), high),
        dimension=dimension,
        log_evidence=log_prior + math.log(mass[0]),
        log_evidence_error=0.0,
        mean=first / mass,
        sd=np.sqrt(second / mass - (first / mass) ** 2),
        mode_of=lambda draws: (np.asarray(draws).mean(axis=-1) > far / 2).astype(int),
        mode_shares=moments[:, 0, 0] / mass[0],
    )


def _boxed_moments(
    dimension: int, centre: float, rho: float, low: float, high: float
) -> Float[np.ndarray, "3 d"]:
    """∫ xi^p N(x; centre, R(ρ)) dx over the box for p = 0, 1, 2, one coordinate at a time."""
    # 128 nodes lie half an innovation's standard deviation apart, at most.
    nodes, weights = np.polynomial.legendre.leggauss(128)
    x = low + (high - low) * (nodes + 1) / 2
    z, variance = x - centre, 1 - rho**2
    weights = weights * (high - low) / (2 * math.sqrt(2 * math.pi))
    step = np.exp(-0.5 * (z - rho * z[:, None]) ** 2 / variance) * weights / math.sqrt(variance)
    stays = [np.ones_like(x)]
    for _ in range(dimension - 1):
        stays.append(step @ stays[-1])
    # The autoregression is reversible, so `stays` serves for earlier and later coordinates alike.
    marginals = weights * np.exp(-0.5 * z**2) * np.array(stays) * np.array(stays[::-1])
    return np.array([marginals @ x**power for power in range(3)])


def galaxies(num_components: int = 3, equal_variances: bool = False) -> Problem:
    """Chib's (1995) normal mixture for the velocities of 82 galaxies, in 1000 km/s.

    The data are from Postman, Huchra and Geller (1986). The priors are N(20, 100) for a mean,
    inverse-gamma(3, 20) for a variance and Dirichlet(1) for the weights. A position holds the k
    means, then the log variances (one, or k), then k - 1 logits against the last weight. The k!
    orders of the means are modes of equal mass. Neal (1999) gives log Z for two and three
    components with equal variances, and for three with unequal ones.
    """
    return _galaxies(_integer(num_components, "num_components", minimum=1), bool(equal_variances))


@functools.cache
def _galaxies(k: int, equal_variances: bool) -> Problem:
    velocities = np.array(VELOCITIES) / 1000
    num_variances = 1 if equal_variances else k
    sizes = (k, num_variances, k - 1)
    dimension = sum(sizes)
    constant = (
        -k * (math.log(10) + _LOG_TWO_PI / 2)
        + num_variances * (3 * math.log(20) - math.lgamma(3))
        + math.lgamma(k)
        - len(velocities) * _LOG_TWO_PI / 2
    )

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        x = _position(x, dimension)
        means, log_variances, logits = jnp.split(x, [k, k + num_variances])
        logits = jnp.pad(logits, (0, 1))
        log_weights = logits - _log_sum(list(logits))
        precisions = jnp.exp(-log_variances)
        # The prior includes the Jacobians: a variance for its log, ∏ weights for the logits.
        log_prior = (
            -0.005 * jnp.sum((means - 20) ** 2)
            - jnp.sum(3 * log_variances + 20 * precisions)
            + jnp.sum(log_weights)
        )
        heights = log_weights - 0.5 * log_variances
        y = velocities.astype(x.dtype)
        terms = [
            heights[j] - 0.5 * precisions[j % num_variances] * (y - means[j]) ** 2 for j in range(k)
        ]
        return constant + log_prior + jnp.sum(_log_sum(terms))

    def mode_of(draws: Float[np.ndarray, "*batch d"]) -> Int[np.ndarray, "*batch"]:
        """The lexicographic index of the means' order, by its Lehmer code."""
        means = np.asarray(draws)[..., :k]
        digits = [np.sum(means[..., j + 1 :] < means[..., j, None], axis=-1) for j in range(k)]
        return np.sum([math.factorial(k - 1 - j) * digits[j] for j in range(k)], axis=0)

    log_evidence, error = _GALAXY_EVIDENCE.get((k, equal_variances), (math.nan, math.nan))
    names = {(2, True): "galaxies2", (3, False): "galaxies"}
    num_modes = math.factorial(k)
    return Problem(
        name=names.get((k, equal_variances), f"galaxies{k}{'e' if equal_variances else 'u'}"),
        logdensity=logdensity,
        start=Normal(np.repeat([20.0, 2.0, 0.0], sizes), np.repeat([10.0, 1.0, 2.0], sizes)),
        dimension=dimension,
        log_evidence=log_evidence,
        log_evidence_error=error,
        mean=np.repeat([np.nan, np.nan, 0.0], sizes),
        sd=np.full(dimension, np.nan),
        mode_of=mode_of if k > 1 else None,
        mode_shares=np.full(num_modes, 1 / num_modes) if k > 1 else None,
    )


def _log_sum(terms: list[Array]) -> Array:
    """log Σ exp, elementwise over a short list, which fuses better than a reduction's axis."""
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    largest = jnp.maximum(largest, jnp.finfo(largest.dtype).min)
    return largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))


def _position(x: Array, dimension: int) -> Float[Array, " d"]:
    x = jnp.asarray(x)
    if x.shape != (dimension,):
        raise ValueError(f"This target takes a position of shape ({dimension},); got {x.shape}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _integer(value: int, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}; got {value!r}.")
    return int(value)
