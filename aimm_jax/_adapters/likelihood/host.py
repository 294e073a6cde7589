"""A map written in NumPy, as a JAX function with a derivative."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The step of a forward difference, in prior sds. A gradient only steers proposals, so it may be
# rough, and a step this long bears the noise of a quantile that is found by iteration.
_STEP = 1e-6

Rows = Callable[[Float[np.ndarray, "n k"]], np.ndarray]


def call_on_host(
    function: Rows, z: Float[Array, " k"], shape: tuple[int, ...], elementwise: bool
) -> Array:
    """`function` maps float64 rows like z to arrays of this shape, a whole `vmap` at a time.

    If it is `elementwise`, its last axis is z's, and one difference gives all the slopes.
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
