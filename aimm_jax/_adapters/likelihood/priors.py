"""Priors as maps from standard normal coordinates z to the user's parameters.

The sampler then sees the same easy prior whatever the user's is, with no walls.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, PyTree

from ..._base.arrays import matmul

# Within this many sds of the middle, a uniform value is measured from there and not from a wall.
_MIDDLE = 0.7


class Placed(NamedTuple):
    """The value at some z. The prior gives z the density `log_base`, and the value `log_prior`."""

    value: PyTree
    log_base: Float[Array, ""]
    log_prior: Float[Array, ""]


class AbstractPrior(eqx.Module):
    """The prior of one named parameter."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of z, which may have fewer elements than the value."""

    @abc.abstractmethod
    def place(self, z: Array) -> Placed:
        """The value is strictly inside the support, unless `log_base` is -inf."""

    def on_circle(self) -> "AbstractPrior | None":
        """This prior with z = ±∞ at the ends of an interval; None if it has no such ends."""
        return None

    def varying(self) -> Any:
        """Which elements of the value are not constants."""
        return True


def log_normal(z: Array) -> Float[Array, ""]:
    return -0.5 * jnp.sum(z**2 + math.log(2 * math.pi))


def like(z: Array, *parameters: Any) -> tuple[Array, ...]:
    return tuple(jnp.asarray(parameter).astype(z.dtype) for parameter in parameters)


def inside(x: Array, low: Any, high: Any) -> Array:
    """Rounding and overflow would otherwise reach a wall, where a likelihood may fail."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    low, high = (jnp.broadcast_to(wall, x.shape) for wall in like(x, low, high))
    low, high = jax.lax.stop_gradient((low, high))
    floor = jnp.maximum(jnp.nextafter(low, jnp.inf), low + tiny)
    return jnp.clip(x, floor, jnp.minimum(jnp.nextafter(high, -jnp.inf), high - tiny))


class Gaussian(AbstractPrior):
    loc: Array | np.ndarray
    scale: Array | np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def place(self, z: Array) -> Placed:
        loc, scale = like(z, self.loc, self.scale)
        return Placed(loc + scale * z, log_normal(z), log_normal(z) - jnp.sum(jnp.log(scale)))


class Flat(AbstractPrior):
    low: Array | np.ndarray
    high: Array | np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def on_circle(self) -> AbstractPrior:
        return self

    def place(self, z: Array) -> Placed:
        low, high = like(z, self.low, self.high)
        half, t = (high - low) / 2, z / math.sqrt(2)
        gap = half * special.erfc(jnp.abs(t))
        outer = jnp.where(z < 0, low + gap, high - gap)
        x = jnp.where(jnp.abs(z) < _MIDDLE, (low + half) + half * special.erf(t), outer)
        return Placed(inside(x, low, high), log_normal(z), -jnp.sum(jnp.log(high - low)))


class Exponentiated(AbstractPrior):
    """A value between `low` and `high` whose logarithm has the prior `exponent`."""

    exponent: AbstractPrior
    low: np.ndarray
    high: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.exponent.shape

    def on_circle(self) -> AbstractPrior | None:
        return self.exponent.on_circle() and self

    def place(self, z: Array) -> Placed:
        y, log_base, log_prior = self.exponent.place(z)
        x = jnp.exp(jnp.minimum(y, math.log(jnp.finfo(z.dtype).max) - 1))
        return Placed(inside(x, self.low, self.high), log_base, log_prior - jnp.sum(y))


class Correlated(AbstractPrior):
    """`loc + factor @ y`, for a triangular factor and a vector y with the prior `spherical`."""

    spherical: AbstractPrior
    loc: np.ndarray
    factor: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spherical.shape

    def place(self, z: Array) -> Placed:
        y, log_base, log_prior = self.spherical.place(z)
        loc, factor = like(z, self.loc, self.factor)
        log_volume = jnp.sum(jnp.log(jnp.diag(factor)))
        return Placed(loc + matmul(factor, y), log_base, log_prior - log_volume)


class SphericalT(AbstractPrior):
    """Given those before it, element i is a scaled t with df + i degrees of freedom: `parts[i]`."""

    parts: AbstractPrior
    degrees: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape

    def place(self, z: Array) -> Placed:
        t, log_base, log_prior = self.parts.place(z)
        (degrees,) = like(z, self.degrees)
        growth = jnp.cumsum(jnp.log1p(t[:-1] ** 2 / degrees[:-1]))
        log_scales = (jnp.log(degrees[0] / degrees) + jnp.pad(growth, (1, 0))) / 2
        return Placed(t * jnp.exp(log_scales), log_base, log_prior - jnp.sum(log_scales))


class BrokenStick(AbstractPrior):
    """A point of the simplex, whose elements each take a share of what those before have left."""

    shares: AbstractPrior

    @property
    def shape(self) -> tuple[int, ...]:
        return self.shares.shape

    def place(self, z: Array) -> Placed:
        shares, log_base, log_prior = self.shares.place(z)
        log_left = jnp.pad(jnp.cumsum(jnp.log1p(-shares)), (1, 0))
        x = jnp.exp(log_left) * jnp.pad(shares, (0, 1), constant_values=1)
        return Placed(inside(x, 0, 1), log_base, log_prior - jnp.sum(log_left[:-1]))
