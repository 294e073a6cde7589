"""A start fitted to draws, whose density is that of its own draws by construction.

Coordinates that are strongly correlated are whitened. Each coordinate is then a small mixture of
Student t's, which follows skew, heavy tails and separate modes. The fit is in NumPy, so it compiles
nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._base.random import branch, uniform
from .._base.trees import broadcast_trees, float_dtype
from .space import Space
from .starts import AbstractStart, StudentT

# A component for each half of the bulk and one for each tail, where a rare mode would lie.
_COMPONENTS = 4
# Near the logistic, which is a uniform prior unconstrained. Odd, so the density needs no `pow`.
_DF = 7
_LOG_PEAK = math.lgamma((_DF + 1) / 2) - math.lgamma(_DF / 2) - math.log(math.pi * _DF) / 2
# The fit sees this many order statistics, dense in the tails, and makes this many steps of EM.
_KNOTS, _EM_STEPS = 64, 20
# A weaker correlation costs under 0.05 nats to ignore, and may be noise.
_LEAST_CORRELATION = 0.3
# A covariance needs this many draws for each coordinate.
_DRAWS_PER_COORDINATE = 4
# The share of each tail that is left out of a coordinate's centre and spread.
_TRIM = 0.01

A = TypeVar("A", Array, np.ndarray)


class Marginals(AbstractStart):
    """Independent mixtures. `components` has their weights, then centres, then widths."""

    loc: PyTree
    scale: PyTree
    components: tuple[PyTree, ...]

    def parameters(self) -> tuple[PyTree, ...]:
        return tuple(broadcast_trees(p=p)[0] for p in (self.loc, self.scale, *self.components))

    @staticmethod
    def draw(key: PRNGKeyArray, like: Array, *shape: Array) -> Array:
        pick_key, own_key = branch(key)
        level = uniform(pick_key, like.shape)
        noise = StudentT.draw(own_key, like, jnp.full_like(like, _DF))
        z = noise
        for weight, centre, width in _triples(shape):
            z = jnp.where(level >= 0, centre + width * noise, z)
            level -= weight
        return z

    @staticmethod
    def log_pdf(z: Array, *shape: Array) -> Array:
        return _log_mixture(jnp, z, shape)

    @staticmethod
    def cdf(z: Array, *shape: Array) -> Array:
        df = jnp.full_like(z, _DF)
        return jnp.asarray(sum(w * StudentT.cdf((z - c) / s, df) for w, c, s in _triples(shape)))


def _triples(components: Sequence[A]) -> list[Sequence[A]]:
    """Each component's weight, centre and width."""
    return [components[k::_COMPONENTS] for k in range(_COMPONENTS)]


def _log_mixture(xp: ModuleType, z: A, components: Sequence[A]) -> A:
    """log Σ w t((z − centre) / width) / width, for the Student t density t."""
    triples, power = _triples(components), (_DF + 1) // 2
    bases = [1 + ((z - centre) / width) ** 2 / _DF for _, centre, width in triples]
    least = functools.reduce(xp.minimum, bases)
    total = sum(w / s * (least / b) ** power for (w, _, s), b in zip(triples, bases, strict=True))
    return _LOG_PEAK + xp.log(total) - power * xp.log(least)


class Correlated(eqx.Module):
    """`loc` plus flat `residuals`, of which those at `linked` are first multiplied by `factor`."""

    loc: PyTree
    residuals: Marginals
    linked: Int[np.ndarray, " k"]
    factor: Float[np.ndarray, "k k"]

    def sample(self, key: PRNGKeyArray) -> PyTree:
        (loc, unravel), z = ravel_pytree(self.loc), jnp.asarray(self.residuals.sample(key))
        mixed = jnp.matmul(self.factor, z[self.linked], precision="highest")
        return unravel(loc + z.at[self.linked].set(mixed))

    def log_prob(self, position: PyTree) -> Float[Array, ""]:
        x = ravel_pytree(position)[0] - ravel_pytree(self.loc)[0]
        white = jax.scipy.linalg.solve_triangular(self.factor, x[self.linked], lower=True)
        log_determinant = jnp.sum(jnp.log(jnp.diag(self.factor)))
        return self.residuals.log_prob(x.at[self.linked].set(white)) - log_determinant


@dataclasses.dataclass(frozen=True)
class Fit:
    """The fitted distribution on flat points, in NumPy."""

    loc: Float[np.ndarray, " d"]
    linked: Int[np.ndarray, " k"]
    factor: Float[np.ndarray, "k k"]
    scale: Float[np.ndarray, " d"]
    components: Float[np.ndarray, "parameters d"]

    @classmethod
    def of(cls, draws: Float[np.ndarray, "n d"], independent: bool = False) -> "Fit":
        loc, scale = _centre_and_spread(draws)
        x = draws - loc
        linked, factor = (np.arange(0), np.eye(0)) if independent else _dependence(x / scale)
        factor = scale[linked, None] * factor
        x = _whiten(x, linked, factor)
        scale = _centre_and_spread(x)[1]
        return cls(loc, linked, factor, scale, _fit_mixtures(x / scale))

    def sample(self, rng: np.random.Generator, num: int) -> Float[np.ndarray, "num d"]:
        weights, centres, widths = np.split(self.components, 3)
        columns = np.arange(len(self.loc))
        picks = np.sum(rng.random((num, 1, len(columns))) > np.cumsum(weights[:-1], 0), axis=1)
        noise = rng.standard_t(_DF, picks.shape)
        x = self.scale * (centres[picks, columns] + widths[picks, columns] * noise)
        x[:, self.linked] = x[:, self.linked] @ self.factor.T
        return self.loc + x

    def log_terms(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """They sum to the log density, and are each coordinate's own if none is `linked`."""
        z = _whiten(points - self.loc, self.linked, self.factor) / self.scale
        terms = _log_mixture(np, z, list(self.components)) - np.log(self.scale)
        terms[:, self.linked] -= np.log(np.diag(self.factor))
        return terms


def fit_start(draws: PyTree) -> Marginals | Correlated:
    """A start like `draws`: a position whose leaves are finite and have a leading axis."""
    fit, space, dtype = Fit.of(as_rows(draws)), Space.of_batch(draws, 1), float_dtype()

    def position(flat: np.ndarray) -> PyTree:
        return space.unflatten(flat.astype(dtype))

    loc = position(fit.loc)
    if not len(fit.linked):
        return Marginals(loc, position(fit.scale), tuple(map(position, fit.components)))
    scale, components = fit.scale.astype(dtype), tuple(fit.components.astype(dtype))
    residuals = Marginals(np.zeros_like(scale), scale, components)
    return Correlated(loc, residuals, fit.linked, fit.factor.astype(dtype))


def as_rows(draws: PyTree) -> Float[np.ndarray, "n d"]:
    return np.hstack([np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(draws)])


def _centre_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trimmed = np.clip(draws, *np.quantile(draws, [_TRIM, 1 - _TRIM], axis=0))
    return trimmed.mean(0), np.where(np.ptp(trimmed, axis=0) > 0, trimmed.std(0), 1)


def _whiten(x: np.ndarray, linked: np.ndarray, factor: np.ndarray) -> np.ndarray:
    x = x.copy()
    if len(linked):
        white = scipy.linalg.solve_triangular(factor, x.T[linked], lower=True, check_finite=False)
        x[:, linked] = white.T
    return x


def _dependence(z: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that are correlated with another, and their correlation's Cholesky factor."""
    n, d = z.shape
    if n < _DRAWS_PER_COORDINATE * d:
        return np.arange(0), np.eye(0)
    # Shrinking whole rows tames heavy tails, and keeps every linear relation.
    z = z / np.sqrt(1 + np.mean(z**2, axis=1, keepdims=True))
    # The jitter keeps a constant or repeated coordinate from making the matrix singular.
    scatter = z.T @ z / n + np.finfo(np.float32).eps * np.eye(d)
    correlation = scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    linked = np.flatnonzero(np.sum(np.abs(correlation) > _LEAST_CORRELATION, axis=1) > 1)
    return linked, np.linalg.cholesky(correlation[np.ix_(linked, linked)])


def _fit_mixtures(z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "parameters d"]:
    """EM for normal components, since those must cover every draw, where t's could ignore some."""
    n = len(z)
    levels = scipy.special.expit(np.linspace(-1, 1, _KNOTS) * math.log(2 * n))
    ranks = np.unique((levels * n).astype(int))
    knots = np.sort(z, axis=0)[ranks]
    masses = np.diff(np.r_[-0.5, (ranks[1:] + ranks[:-1]) / 2, n - 0.5])[:, None] / n
    # A knot is as wide as the gap to its nearest neighbour, so that no component is a point.
    gaps = np.pad(np.diff(knots, axis=0), ((1, 1), (0, 0)), mode="edge")
    blur = np.minimum(gaps[1:], gaps[:-1]) ** 2 / 12 + np.finfo(np.float32).eps

    groups = np.arange(len(ranks)) * _COMPONENTS // len(ranks)
    shares = np.equal.outer(np.arange(_COMPONENTS), groups)[..., None] * np.ones_like(knots)

    def moments(shares: np.ndarray) -> tuple[np.ndarray, ...]:
        held = masses * shares + np.finfo(np.float32).tiny
        weights = held.sum(1, keepdims=True)
        centres = np.sum(held * knots, 1, keepdims=True) / weights
        squares = (knots - centres) ** 2 + blur
        return weights, centres, np.sum(held * squares, 1, keepdims=True) / weights, squares

    for _ in range(_EM_STEPS):
        weights, _, variances, squares = moments(shares)
        shares = scipy.special.softmax(
            np.log(weights / variances**0.5) - squares / variances / 2, 0
        )
    weights, centres, variances, _ = moments(shares)
    return np.concatenate([weights, centres, np.sqrt(variances * (_DF - 2) / _DF)])[:, 0]
