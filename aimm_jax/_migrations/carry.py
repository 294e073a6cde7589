"""A mixture of version 2 on warped points, as a distribution of unwarped ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.numerics import finite, select
from .._base.staging import replace
from .._proposal.mixture import Mixture
from .warp import Warp


class Warped(eqx.Module):
    """The distribution of T(z), for z drawn from `mixture`."""

    warp: Warp
    mixture: Mixture

    def log_prob(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        z, log_jacobian = self.warp.inverse(points)
        return finite(self.mixture.log_prob(z) - log_jacobian, -jnp.inf)

    def sample(self, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
        warp = jax.tree.map(jnp.asarray, self.warp)
        return warp.forward(self.mixture.sample(key, num))[0]


def landmarks(mixture: Mixture) -> Float[Array, "slots points d"]:
    """Each component's mean, and the points one sd to either side of it along each axis."""
    axes = jnp.swapaxes(mixture.cholesky_factors, 1, 2)
    offsets = jnp.concatenate([jnp.zeros_like(axes[:, :1]), axes, -axes], axis=1)
    return mixture.means[:, None] + offsets


def linearised(mixture: Mixture, images: Float[Array, "slots points d"]) -> Mixture:
    """The components whose `landmarks` are nearest to `images`.

    One whose images are not finite keeps its place and shape.
    """
    d = mixture.dimension
    axes = jnp.swapaxes(mixture.cholesky_factors, 1, 2)
    sound = mixture.active & jnp.isfinite(images).all(axis=(1, 2))
    axes = jnp.where(sound[:, None, None], (images[:, 1 : d + 1] - images[:, d + 1 :]) / 2, axes)
    # Rᵀ R is the new scale matrix, and QR finds R without squaring the condition number.
    upper = jnp.linalg.qr(axes, mode="r")
    diagonals = jnp.diagonal(upper, axis1=1, axis2=2)
    sound = (sound & (diagonals != 0).all(axis=1))[:, None, None]
    factors = jnp.swapaxes(upper * jnp.sign(diagonals)[..., None], 1, 2)
    factors = jnp.where(sound, factors, mixture.cholesky_factors)
    return replace(
        mixture,
        means=jnp.where(sound[:, 0], images[:, 0], mixture.means),
        cholesky_factors=factors,
        inverse_factors=jnp.tril(jnp.linalg.inv(factors)),
    )


@jax.jit
def unwarped(mixture: Mixture, warp: Warp) -> Mixture:
    points = landmarks(mixture)
    images = warp.forward(points.reshape(-1, mixture.dimension))[0].reshape(points.shape)
    plain = select(warp.active, linearised(mixture, images), mixture)
    return replace(plain, warped=Warped(warp, mixture))
