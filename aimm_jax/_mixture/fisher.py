"""The normal that is nearest to some points in Fisher divergence, from their gradients."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import matmul

# Added to both covariances, in units where they are about equal, to give them full rank.
_RIDGE = 1e-5


def diagonal_fit(
    offsets: Float[Array, "n d"], gradients: Float[Array, "n d"]
) -> Float[Array, " d"]:
    """The sds of the fit, were S diagonal."""
    spread, pull = (jnp.sqrt(jnp.sum(x**2, axis=0)) for x in (offsets, gradients))
    # A coordinate that is flat between walls has no gradient, and takes its own spread.
    return jnp.sqrt(spread / jnp.where(pull > 0, pull, 1 / spread))


def fisher_fit(
    offsets: Float[Array, "n d"], gradients: Float[Array, "n d"]
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The Cholesky factor of the S that solves S G S = C, and the widest sd in its units.

    C and G are the covariances of the points and of their gradients, given as rows whose products
    sum to them. S is exact for a normal target from d + 1 points, however they lie. It is NaN if
    the fit fails.
    """
    unit = diagonal_fit(offsets, gradients)[None]
    u, h, ridge = offsets / unit, gradients * unit, _RIDGE * jnp.eye(unit.size)
    own = jnp.where(jnp.all(h == 0, axis=0), jnp.sum(u**2, axis=0), 0)
    root = jnp.linalg.cholesky(matmul(u.T, u) + ridge)
    scores = matmul(h.T, h) + ridge + jnp.diag(own)
    whitened = matmul(matmul(root.T, scores), root)
    # Not every device's eigensolver returns from a matrix that is not finite.
    is_sound = jnp.all(jnp.isfinite(whitened))
    values, vectors = jnp.linalg.eigh(jnp.where(is_sound, whitened, ridge))
    values = jnp.where(is_sound, values, jnp.nan)
    values = jnp.maximum(values, float(jnp.finfo(values.dtype).eps) * values[-1])
    axes = matmul(root, vectors) * values[None] ** -0.25
    return unit.T * jnp.linalg.cholesky(matmul(axes, axes.T)), values[-1] ** 0.25
