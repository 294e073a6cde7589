"""Priors as maps from standard normal coordinates z to the user's parameters.

The sampler then sees the same easy prior whatever the user's is, with no walls.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PyTree

# Within this many sds of the middle, a uniform value is measured from there and not from a wall.
_MIDDLE = 0.7
# The step of a forward difference, in prior sds. A gradient only steers proposals, so it may be
# rough, and a step this long bears the noise of a quantile that is found by iteration.
_STEP = 1e-6

Rows = Callable[[Float[np.ndarray, "n k"]], np.ndarray]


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

    def ends(self) -> tuple[ArrayLike, ...]:
        """The two ends of the interval on which each element lies, whatever the others are."""
        return -np.inf, np.inf

    def on_circle(self) -> "AbstractPrior":
        """This prior in a form whose density in Φ(z) has no gap where its finite `ends` meet."""
        return self

    def varying(self) -> Array | bool:
        """Which elements of the value are not constants."""
        return True


def log_normal(z: Array) -> Float[Array, ""]:
    return -0.5 * jnp.sum(z**2 + math.log(2 * math.pi))


def like(z: Array, *parameters: ArrayLike) -> tuple[Array, ...]:
    return tuple(jnp.asarray(parameter).astype(z.dtype) for parameter in parameters)


def inside(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Rounding and overflow would otherwise reach a wall, where a likelihood may fail."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    low, high = (jnp.broadcast_to(wall, x.shape) for wall in like(x, low, high))
    low, high = jax.lax.stop_gradient((low, high))
    floor = jnp.maximum(jnp.nextafter(low, jnp.inf), low + tiny)
    return jnp.clip(x, floor, jnp.minimum(jnp.nextafter(high, -jnp.inf), high - tiny))


def flatten(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def rounding_of(value: PyTree, varying: PyTree) -> tuple[Array, Array]:
    """Values with their spacing as floats, or with none where they are not `varying`."""
    steps = jax.tree.map(
        lambda x, on: jnp.where(on, float(jnp.finfo(x.dtype).eps) * jnp.abs(x), 0), value, varying
    )
    return flatten(value), flatten(steps)


class Flat(AbstractPrior):
    """x = low + (high − low) Φ(z), computed from the nearest of the walls and the middle."""

    low: Array | np.ndarray
    high: Array | np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def ends(self) -> tuple[ArrayLike, ...]:
        return self.low, self.high

    def place(self, z: Array) -> Placed:
        low, high = like(z, self.low, self.high)
        half, t = (high - low) / 2, z / math.sqrt(2)
        gap = half * special.erfc(jnp.abs(t))
        outer = jnp.where(z < 0, low + gap, high - gap)
        x = jnp.where(jnp.abs(z) < _MIDDLE, (low + half) + half * special.erf(t), outer)
        return Placed(inside(x, low, high), log_normal(z), -jnp.sum(jnp.log(high - low)))


def call_on_host(
    function: Rows, z: Float[Array, " k"], shape: tuple[int, ...], elementwise: bool
) -> Array:
    """A map written in NumPy, as a JAX function with a derivative by forward differences.

    `function` maps float64 rows like z to arrays of this shape, a whole `vmap` at a time. If it is
    `elementwise`, its last axis is z's, and one difference gives all the slopes.
    """
    dtype = z.dtype

    def slopes(rows: np.ndarray) -> np.ndarray:
        size = rows.shape[1]
        steps = _STEP * (np.ones((1, size)) if elementwise else np.eye(size))
        base = function(rows)
        found = np.stack([function(rows + step) - base for step in steps], axis=-1) / _STEP
        return np.where(np.abs(found) <= np.finfo(dtype).max, found, 0)

    def call(work: Rows, z: Array, shape: tuple[int, ...]) -> Array:
        def on_batch(words: Array) -> np.ndarray:
            batch = np.asarray(words, order="C").view(dtype)
            rows = batch.reshape(-1, batch.shape[-1]).astype(np.float64)
            # Padding and rejections make many rows alike, and a climb that fails leaves NaNs.
            rows, places = np.unique(np.nan_to_num(rows), axis=0, return_inverse=True)
            with np.errstate(all="ignore"):
                found = np.ascontiguousarray(work(rows)[places.ravel()], dtype)
            return found.reshape(*batch.shape[:-1], -1).view(np.uint32)

        # A callback's thread knows nothing of `with jax.enable_x64()`, and would round floats.
        like = jax.ShapeDtypeStruct((math.prod(shape) * dtype.itemsize // 4,), np.uint32)
        words = jax.pure_callback(on_batch, like, z.view(np.uint32), vmap_method="expand_dims")
        return words.view(dtype).reshape(shape)

    @jax.custom_jvp
    def mapped(z: Array) -> Array:
        return call(function, z, shape)

    @mapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (z,), (dz,) = primals, tangents
        # A Hessian thus leaves out the map's own curvature, as Gauss-Newton's does.
        found = call(slopes, jax.lax.stop_gradient(z), (*shape, 1 if elementwise else len(z)))
        if elementwise:
            return mapped(z), found[..., 0] * jnp.broadcast_to(dz, shape)
        return mapped(z), jnp.sum(found * jnp.broadcast_to(dz, found.shape), axis=-1)

    return mapped(z)
