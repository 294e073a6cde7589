"""Hierarchical, skewed and curved problems, each generated from a seed with its truth computed.

Scales are sampled as logarithms, and the start is N(0, 2²) unless a problem says otherwise.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .derived import DerivedProblem

_LOG_TWO_PI = math.log(2 * math.pi)


def _log_normal(x: Array | np.ndarray, log_sd: Array | float) -> Array:
    """The summed log density of centred normals."""
    return -jnp.sum((x * jnp.exp(-log_sd)) ** 2 / 2 + log_sd + _LOG_TWO_PI / 2)


def _log_half_normal(log_scale: Array | np.ndarray) -> Array | np.ndarray:
    """The density of the log of a scale that is half-normal(2)."""
    return log_scale - math.e ** (2 * log_scale) / 8 - _LOG_TWO_PI / 2


def _grid(*ranges: tuple[float, float, int]) -> tuple[list[np.ndarray], float]:
    """Each axis of a grid as a column, and the log of a cell's volume."""
    axes = [np.linspace(*bounds) for bounds in ranges]
    columns = [axis.reshape(-1, 1) for axis in np.meshgrid(*axes)]
    return columns, sum(math.log(axis[1] - axis[0]) for axis in axes)


def _from_grid(
    name: str,
    logdensity: Callable[[Array], Array],
    log_masses: Float[np.ndarray, " cells"],
    means: Float[np.ndarray, "cells d"],
    variances: Float[np.ndarray, "cells d"],
) -> Problem:
    """A problem from the mass of each cell of its hyperparameters, and the moments given it."""
    weights = special.softmax(log_masses)
    mean = weights @ means
    return Problem(
        name=name,
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(len(mean)), 2.0),
        dimension=len(mean),
        log_evidence=float(np.logaddexp.reduce(log_masses)),
        log_evidence_error=0.0,
        mean=mean,
        sd=np.sqrt(weights @ ((means - mean) ** 2 + variances)),
    )


def _random_intercepts(
    name: str,
    design: Float[np.ndarray, "rows p"],
    group: Int[np.ndarray, " rows"],
    y: Float[np.ndarray, " rows"],
    centred: bool,
) -> Problem:
    """y ~ N(design·β + τ z[group], σ²) on (β, log τ, log σ, z), or with β0 + τ z in place of z."""
    rows, p = design.shape

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        beta, log_scales, effects = x[:p], x[p : p + 2], x[p + 2 :]
        offsets = effects - beta[0] if centred else effects * jnp.exp(log_scales[0])
        prior = _log_normal(offsets, log_scales[0]) if centred else _log_normal(effects, 0.0)
        prior += _log_normal(beta, math.log(5)) + jnp.sum(_log_half_normal(log_scales))
        fitted = jnp.sum(design.astype(x.dtype) * beta[None], axis=1) + offsets[group]
        return prior + _log_normal(y.astype(x.dtype) - fitted, log_scales[1])

    (log_tau, log_sigma), log_cell = _grid((-14, 2, 321), (-1, 1, 101))
    members = np.eye(group.max() + 1)[group]
    sizes, sums, totals = members.sum(axis=0), members.T @ design, members.T @ y
    noise, tau = np.exp(2 * log_sigma), np.exp(log_tau)
    # Given β, an offset has mean `shrink` times its group's residual sum, and variance `shrink` σ².
    shrink = tau**2 / (noise + sizes * tau**2)
    explained = np.einsum("cj,ja,jb->cab", shrink, sums, sums, optimize=True)
    covariance = np.linalg.inv((design.T @ design - explained) / noise[..., None] + np.eye(p) / 25)
    pull = (design.T @ y - shrink * totals @ sums) / noise
    beta = np.einsum("cab,cb->ca", covariance, pull)
    log_masses = (
        log_cell
        + (_log_half_normal(log_tau) + _log_half_normal(log_sigma) - rows * log_sigma)[:, 0]
        - (rows * _LOG_TWO_PI + np.log1p(sizes * tau**2 / noise).sum(axis=1)) / 2
        + (np.linalg.slogdet(covariance / 25)[1] + np.sum(pull * beta, axis=1)) / 2
        - (y @ y - shrink @ totals**2) / noise[:, 0] / 2
    )
    loadings = centred * np.eye(p)[0] - shrink[..., None] * sums
    unit = 1 if centred else tau
    effects = (shrink * totals + np.einsum("cja,ca->cj", loadings, beta)) / unit
    spread = (shrink * noise + np.sum(loadings @ covariance * loadings, axis=2)) / unit**2
    means = np.hstack([beta, log_tau, log_sigma, effects])
    variances = np.hstack([np.einsum("caa->ca", covariance), 0 * tau, 0 * tau, spread])
    return _from_grid(name, logdensity, log_masses, means, variances)


@functools.cache
def groups(size: int, centred: bool = False, seed: int = 0) -> Problem:
    """`size` group means ~ N(μ, τ²), with one to six rows each, on (μ, log τ, log σ, effects)."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(size), rng.integers(1, 7, size))
    y = rng.normal(rng.normal(1, 0.5, size)[group])
    name = f"groups{size}{'_centred' * centred}"
    return _random_intercepts(name, np.ones((len(y), 1)), group, y, centred)


@functools.cache
def race(size: int, seed: int = 0) -> Problem:
    """y = a + b t + τ z[group] + σ ε, with ten rows a group, on (a, b, log τ, log σ, z)."""
    rng = np.random.default_rng(seed)
    group = np.append(np.arange(size), rng.integers(size, size=9 * size))
    design = np.column_stack([np.ones(len(group)), rng.normal(size=len(group))])
    y = rng.normal(design @ [1, 0.6] + rng.normal(0, 0.4, size)[group])
    return _random_intercepts(f"race{size}", design, group, y, centred=False)


@functools.cache
def counts(size: int, seed: int = 0) -> Problem:
    """One Poisson count for each of `size` log rates ~ N(μ, τ²), on (μ, log τ, log rates)."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(rng.normal(1, 0.8, size)))
    log_factorials = float(special.gammaln(y + 1).sum())

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        prior = _log_normal(x[0], math.log(2)) + _log_normal(x[1], 0.0)
        likelihood = jnp.sum(y.astype(x.dtype) * x[2:] - jnp.exp(x[2:])) - log_factorials
        return prior + _log_normal(x[2:] - x[0], x[1]) + likelihood

    (mu, log_tau), log_cell = _grid((-1, 3, 81), (-4, 1.2, 105))
    nodes, spacing = np.linspace(-8, 8, 401, retstep=True)
    log_rates = mu + np.exp(log_tau) * nodes
    rates, log_nodes = np.exp(log_rates), stats.norm.logpdf(nodes) + math.log(spacing)

    def moments(count: int) -> np.ndarray:
        terms = count * log_rates - rates + log_nodes
        weights = special.softmax(terms, axis=1)
        mean = np.sum(weights * log_rates, axis=1)
        variance = np.sum(weights * log_rates**2, axis=1) - mean**2
        return np.stack([terms.max(axis=1) - np.log(weights.max(axis=1)), mean, variance])

    known = {count: moments(count) for count in set(y)}
    log_likelihoods, means, variances = np.stack([known[count] for count in y], axis=2)
    log_prior = (stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(log_tau))[:, 0]
    log_masses = log_cell + log_prior + log_likelihoods.sum(axis=1) - log_factorials
    means, variances = np.hstack([mu, log_tau, means]), np.hstack([0 * mu, 0 * mu, variances])
    return _from_grid(f"counts{size}", logdensity, log_masses, means, variances)


@functools.cache
def neck(size: int, seed: int = 0) -> Problem:
    """`size` effects ~ N(0, τ²), each seen once with unit noise. The data let τ collapse."""
    y = np.random.default_rng(seed).normal(0, 1.1, size)

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        prior = _log_normal(x[0], math.log(2)) + _log_normal(x[1:], x[0])
        return prior + _log_normal(y.astype(x.dtype) - x[1:], 0.0)

    (log_tau,), log_cell = _grid((-16, 4, 1001))
    shrink = special.expit(2 * log_tau)
    likelihood = stats.norm.logpdf(y, 0, np.sqrt(1 + np.exp(2 * log_tau))).sum(axis=1)
    log_masses = log_cell + stats.norm.logpdf(log_tau[:, 0], 0, 2) + likelihood
    means, variances = np.hstack([log_tau, shrink * y]), np.hstack([0 * shrink, shrink + 0 * y])
    return _from_grid(f"neck{size}", logdensity, log_masses, means, variances)


@functools.cache
def necks(number: int, size: int) -> Problem:
    """Several scale parameters: independent necks side by side, each with data of its own."""
    parts = [neck(size, seed) for seed in range(number)]

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        pairs = zip(parts, x.reshape(number, -1), strict=True)
        return jnp.sum(jnp.stack([part.logdensity(own) for part, own in pairs]))

    return Problem(
        name=f"necks{number}x{size}",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(number * (size + 1)), 2.0),
        dimension=number * (size + 1),
        log_evidence=sum(part.log_evidence for part in parts),
        log_evidence_error=0.0,
        mean=np.concatenate([part.mean for part in parts]),
        sd=np.concatenate([part.sd for part in parts]),
    )


@functools.cache
def log_gamma(dimension: int) -> Problem:
    """Beaujean and Caldwell's four modes, with half of the other coordinates skewed."""
    scale, skewed = 1 / 30, dimension // 2 + 1

    def log_skewed(x: Array) -> Array:
        return x / scale - jnp.exp(x / scale) - math.log(scale)

    def logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
        first = jnp.logaddexp(log_skewed(x[0] - 1 / 3), log_skewed(x[0] - 2 / 3))
        second = jnp.logaddexp(*(_log_normal(x[1] - c, math.log(scale)) for c in (1 / 3, 2 / 3)))
        normals = _log_normal(x[skewed:] - 2 / 3, math.log(scale))
        return first + second - math.log(4) + jnp.sum(log_skewed(x[2:skewed] - 2 / 3)) + normals

    index = np.arange(dimension)
    is_skewed, has_modes = (index != 1) & (index < skewed), index < 2
    return Problem(
        name=f"log_gamma{dimension}",
        logdensity=logdensity,
        start=aimm.Uniform(np.zeros(dimension), 1.0),
        dimension=dimension,
        log_evidence=0.0,
        log_evidence_error=0.0,
        mean=np.where(has_modes, 1 / 2, 2 / 3) - is_skewed * np.euler_gamma * scale,
        sd=np.sqrt(np.where(is_skewed, math.pi**2 / 6, 1) * scale**2 + has_modes / 36),
        mode_of=lambda draws: (np.asarray(draws)[..., :2] > [0.42, 0.5]) @ np.array([2, 1]),
        mode_shares=np.full(4, 0.25),
    )


def _judged_on(
    name: str, derive: Callable[[Array], Array], plain: Problem, log_jacobian: float = 0.0
) -> Problem:
    """The problem whose positions `derive` carries to those of `plain`."""
    unknown = np.full(plain.dimension, np.nan)
    return DerivedProblem(
        name=name,
        logdensity=lambda x: plain.logdensity(derive(x)) + log_jacobian,
        start=plain.start,
        dimension=plain.dimension,
        log_evidence=plain.log_evidence,
        log_evidence_error=0.0,
        mean=unknown,
        sd=unknown,
        derive=derive,
        derived_mean=plain.mean,
        derived_sd=plain.sd,
    )


def _rotated(name: str, plain: Problem, seed: int) -> Problem:
    shape = plain.dimension, plain.dimension
    rotation, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=shape))

    def derive(x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.matmul(rotation.astype(x.dtype), x, precision=jax.lax.Precision.HIGHEST)

    return _judged_on(name, derive, plain)


@functools.cache
def rotated_neck(size: int, seed: int = 0) -> Problem:
    """A neck in randomly rotated axes, so that no coordinate is its scale."""
    return _rotated(f"rotated_neck{size}", neck(size, seed), seed)


@functools.cache
def rotated_banana(dimension: int, seed: int = 0) -> Problem:
    """The paper's banana in randomly rotated axes, so that it curves along none."""
    plain = dataclasses.replace(
        aimm.targets.banana(dimension), start=aimm.Normal(np.zeros(dimension), 2.0)
    )
    return _rotated(f"rotated_banana{dimension}", plain, seed)


@functools.cache
def bends(dimension: int) -> Problem:
    """Curvature that no few coordinates explain: each is N(1.5 cos of the one before, 0.7²)."""
    zeros = np.zeros(dimension)

    def innovations(x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.append(x[0], x[1:] - 1.5 * jnp.cos(x[:-1])) / 0.7

    standard = _from_grid(
        "", lambda x: _log_normal(x, 0.0), zeros[:1], zeros[None], zeros[None] + 1
    )
    return _judged_on(f"bends{dimension}", innovations, standard, -dimension * math.log(0.7))


HIERARCHICAL: dict[str, Callable[[], Problem]] = {
    **{f"groups{size}": functools.partial(groups, size) for size in (20, 50, 90)},
    **{f"groups{size}_centred": functools.partial(groups, size, True) for size in (20, 50)},
    "race80": functools.partial(race, 80),
    "counts40": functools.partial(counts, 40),
    "neck29": functools.partial(neck, 29),
    "necks3x9": functools.partial(necks, 3, 9),
    "log_gamma30": functools.partial(log_gamma, 30),
    "rotated_neck19": functools.partial(rotated_neck, 19),
    "rotated_banana10": functools.partial(rotated_banana, 10),
    "bends16": functools.partial(bends, 16),
}
