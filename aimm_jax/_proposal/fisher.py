"""The normal that is nearest to some points in Fisher divergence, from their gradients."""

from jaxtyping import Array, Float

from .._base.arrays import cholesky, matmul, xp

# Added to both covariances, in units where they are about equal, to give them full rank.
_RIDGE = 1e-5


def diagonal_fit(spread: Float[Array, " d"], scores: Float[Array, " d"]) -> Float[Array, " d"]:
    """The sds of the fit, were S diagonal, from the variances of the points and their gradients."""
    # A coordinate that is flat between walls has no gradient, and takes its own spread.
    return xp.where(scores > 0, xp.sqrt(xp.sqrt(spread) / xp.sqrt(scores)), xp.sqrt(spread))


def fisher_fit(
    spread: Float[Array, "d d"], scores: Float[Array, "d d"]
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The Cholesky factor of the S that solves S G S = C, and the widest sd in its units.

    C is the covariance of the points, their `spread`, and G that of their `scores`. S is exact for
    a normal target from d + 1 points, however they lie. It is NaN if the fit fails.
    """
    unit = diagonal_fit(xp.diagonal(spread), xp.diagonal(scores))
    ridge, own = _RIDGE * xp.eye(len(unit)), xp.diag(xp.where(xp.diagonal(scores) > 0, 0.0, 1.0))
    root = cholesky(spread / unit[:, None] / unit[None] + ridge)
    whitened = matmul(matmul(root.T, scores * unit[:, None] * unit[None] + ridge + own), root)
    # Not every device's eigensolver returns from a matrix that is not finite.
    is_sound = xp.all(xp.isfinite(whitened))
    values, vectors = xp.linalg.eigh(xp.where(is_sound, whitened, ridge))
    values = xp.where(is_sound, values, xp.nan)
    values = xp.maximum(values, float(xp.finfo(values.dtype).eps) * values[-1])
    axes = matmul(root, vectors) * values[None] ** -0.25
    return unit[:, None] * cholesky(matmul(axes, axes.T)), values[-1] ** 0.25


def fit_rows(
    offsets: Float[Array, "n d"], gradients: Float[Array, "n d"]
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """`fisher_fit`, from rows whose products sum to the covariances."""
    return fisher_fit(matmul(offsets.T, offsets), matmul(gradients.T, gradients))
