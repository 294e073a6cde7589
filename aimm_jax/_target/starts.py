"""The starts: distributions with independent coordinates that say where to look first."""

import abc
import math
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base.random import normal, uniform
from .._base.trees import as_arrays, broadcast_trees, is_traced, meeting_points, require


class Distribution(Protocol):
    """What a user's own start must have. `log_prob` is normalised."""

    def sample(self, key: PRNGKeyArray, /) -> PyTree: ...

    def log_prob(self, position: PyTree, /) -> ArrayLike: ...


class AbstractStart(eqx.Module):
    """A distribution over positions whose parameters are pytrees that broadcast together.

    The static methods describe one coordinate, in standard units: `(x - loc) / scale`.
    """

    @abc.abstractmethod
    def parameters(self) -> tuple[PyTree, ...]:
        """Location, scale and any shape parameter, each broadcast to the position."""

    @staticmethod
    @abc.abstractmethod
    def draw(key: PRNGKeyArray, like: Array, *shape: Array) -> Array:
        """Standard variates with the shape of `like`."""

    @staticmethod
    @abc.abstractmethod
    def log_pdf(z: Array, *shape: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def cdf(z: Array, *shape: Array) -> Array: ...

    def sample(self, key: PRNGKeyArray) -> PyTree:
        """Draw one position."""
        parameters = self.parameters()
        structure = jax.tree.structure(parameters[0])
        keys = structure.unflatten(jax.random.split(key, structure.num_leaves))

        def one(key: PRNGKeyArray, loc: Array, scale: Array, *shape: Array) -> Array:
            return loc + scale * self.draw(key, loc, *shape)

        return jax.tree.map(one, keys, *parameters)

    def log_prob(self, position: PyTree) -> Float[Array, ""]:
        """The normalised log density at one position."""

        def one(x: Array, loc: Array, scale: Array, *shape: Array) -> Array:
            terms = self.log_pdf(jnp.divide(x - loc, scale), *shape) - jnp.log(scale)
            return jnp.sum(jnp.where(scale > 0, terms, jnp.log((x == loc).astype(terms.dtype))))

        terms = jax.tree.map(one, as_arrays(position, "position"), *self.parameters())
        return jnp.asarray(sum(jax.tree.leaves(terms)))


def _is_positive(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x) & (x > 0)


class Normal(AbstractStart):
    """Independent normals. `loc` and `scale` are pytrees that broadcast to the position."""

    loc: PyTree
    scale: PyTree

    def __check_init__(self) -> None:
        loc, scale = self.parameters()
        require(np.isfinite, loc, "Normal's `loc` must be finite")
        require(_is_positive, scale, "Normal's `scale` must be positive and finite")

    def parameters(self) -> tuple[PyTree, ...]:
        return broadcast_trees(loc=self.loc, scale=self.scale)

    @staticmethod
    def draw(key: PRNGKeyArray, like: Array, *shape: Array) -> Array:
        return normal(key, like.shape)

    @staticmethod
    def log_pdf(z: Array, *shape: Array) -> Array:
        return -0.5 * (z**2 + math.log(2 * math.pi))

    @staticmethod
    def cdf(z: Array, *shape: Array) -> Array:
        return special.ndtr(z)


class StudentT(AbstractStart):
    """Independent Student t's. `df`, `loc` and `scale` broadcast to the position."""

    df: PyTree
    loc: PyTree
    scale: PyTree

    def __check_init__(self) -> None:
        loc, scale, df = self.parameters()
        require(_is_positive, df, "StudentT's `df` must be positive and finite")
        require(np.isfinite, loc, "StudentT's `loc` must be finite")
        require(_is_positive, scale, "StudentT's `scale` must be positive and finite")

    def parameters(self) -> tuple[PyTree, ...]:
        return broadcast_trees(loc=self.loc, scale=self.scale, df=self.df)

    @staticmethod
    def draw(key: PRNGKeyArray, like: Array, *shape: Array) -> Array:
        # Bailey's (1994) polar form needs no rejection loop, unlike `jax.random.t`.
        df = jnp.broadcast_to(shape[0], like.shape)
        radius, angle = uniform(key, (2, *like.shape))
        return jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log1p(-radius))) * jnp.cos(2 * math.pi * angle)

    @staticmethod
    def log_pdf(z: Array, *shape: Array) -> Array:
        df = shape[0]
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2)
        return constant - 0.5 * jnp.log(math.pi * df) - (df + 1) / 2 * jnp.log1p(z**2 / df)

    @staticmethod
    def cdf(z: Array, *shape: Array) -> Array:
        df = shape[0]
        tail = 0.5 * special.betainc(df / 2, jnp.full_like(df, 0.5), df / (df + z**2))
        return jnp.where(z < 0, tail, 1 - tail)


class Uniform(AbstractStart):
    """A uniform box. It does not cut off the target: only `bounds` and the density do.

    A coordinate with `low == high` is the exception: it is held fixed at that value.
    """

    low: PyTree
    high: PyTree

    def __check_init__(self) -> None:
        low, width = self.parameters()
        require(np.isfinite, low, "Uniform's `low` must be finite")
        met = meeting_points(self.low, self.high, low)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(met)):
            width = jax.tree.map(lambda w, m: w if is_traced(w) else w[np.isnan(m)], width, met)
        expectation = (
            "Uniform's `high` - `low` must be positive and finite, or 0 to fix some coordinates"
        )
        require(_is_positive, width, expectation)

    def parameters(self) -> tuple[PyTree, ...]:
        low, high = broadcast_trees(low=self.low, high=self.high)
        return low, jax.tree.map(lambda a, b: b - a, low, high)

    @staticmethod
    def draw(key: PRNGKeyArray, like: Array, *shape: Array) -> Array:
        return uniform(key, like.shape)

    @staticmethod
    def log_pdf(z: Array, *shape: Array) -> Array:
        return jnp.where((z >= 0) & (z <= 1), jnp.zeros_like(z), -jnp.inf)

    @staticmethod
    def cdf(z: Array, *shape: Array) -> Array:
        return jnp.clip(z, 0, 1)
