"""Carrying a mixture's components through a change of variables."""

from jaxtyping import Float

from .._base.portable import Values, arrays, choose, in_numpy
from .._base.staging import replace
from .mixture import Mixture, Warped
from .warp import Warp


def landmarks(mixture: Mixture) -> Float[Values, "slots points d"]:
    """Each component's mean, and the points one sd to either side of it along each axis."""
    xp = arrays()
    axes = xp.swapaxes(mixture.cholesky_factors, 1, 2)
    offsets = xp.concatenate([xp.zeros_like(axes[:, :1]), axes, -axes], axis=1)
    return mixture.means[:, None] + offsets


def linearised(mixture: Mixture, images: Float[Values, "slots points d"]) -> Mixture:
    """The components whose `landmarks` are nearest to `images`.

    One whose images are not finite keeps its place and shape.
    """
    xp, d = arrays(), mixture.dimension
    axes = xp.swapaxes(mixture.cholesky_factors, 1, 2)
    sound = mixture.active & xp.isfinite(images).all(axis=(1, 2))
    axes = xp.where(sound[:, None, None], (images[:, 1 : d + 1] - images[:, d + 1 :]) / 2, axes)
    # Rᵀ R is the new scale matrix, and QR finds R without squaring the condition number.
    upper = xp.linalg.qr(axes, mode="r")
    diagonals = xp.diagonal(upper, axis1=1, axis2=2)
    sound = (sound & (diagonals != 0).all(axis=1))[:, None, None]
    factors = xp.swapaxes(upper * xp.sign(diagonals)[..., None], 1, 2)
    factors = xp.where(sound, factors, mixture.cholesky_factors)
    return replace(
        mixture,
        means=xp.where(sound[:, 0], images[:, 0], mixture.means),
        cholesky_factors=factors,
        inverse_factors=xp.tril(xp.linalg.inv(factors)),
    )


@in_numpy
def unwarped(mixture: Mixture, warp: Warp) -> Mixture:
    """A mixture on warped points, as a distribution of unwarped ones."""
    points = landmarks(mixture)
    images = warp.forward(points.reshape(-1, mixture.dimension))[0].reshape(points.shape)
    plain = choose(warp.active, linearised(mixture, images), mixture)
    return replace(plain, warped=Warped(warp, mixture))
