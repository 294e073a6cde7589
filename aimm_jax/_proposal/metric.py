"""The metric of Hamiltonian moves: the normal that is nearest to some points in Fisher divergence.
It is dense or, in many dimensions, low rank plus diagonal."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import cholesky, loop, matmul, xp
from .._base.staging import AbstractCarried, replace
from .._base.trees import float_dtype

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


# A scale matrix that is diagonal but for a few directions, so that its cost is linear in d.

# Past this dimension the default spares itself all that costs d² a gradient, or d³ a round.
MOST_DENSE = 160
# The directions that are not diagonal, and the steps of subspace iteration that find them.
_RANK, _ITERATIONS = 48, 3


def is_large(dimension: int) -> bool:
    return dimension > MOST_DENSE


class LowRank(eqx.Module):
    """The factor diag(`scale`) (I + B (`root` − I) Bᵀ), for the orthonormal `basis` B."""

    scale: Float[Array, " d"]
    basis: Float[Array, "d rank"]
    root: Float[Array, "rank rank"]

    @classmethod
    def identity(cls, dimension: int) -> "LowRank":
        shapes, dtype = ((dimension, _RANK), (_RANK, _RANK)), float_dtype()
        fields: Any = np.ones(dimension, dtype), *(np.eye(*x, dtype=dtype) for x in shapes)
        return cls(*fields)

    def __call__(self, z: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The factor times each row."""
        inner = matmul(z, self.basis)
        return self.scale[None] * (z + matmul(matmul(inner, self.root.T) - inner, self.basis.T))

    def _excess(self) -> Float[Array, "d rank"]:
        """E, where the scale matrix is I + E Bᵀ in units of `scale`."""
        return matmul(self.basis, matmul(self.root, self.root.T)) - self.basis

    def variances(self) -> Float[Array, " d"]:
        """The diagonal of the scale matrix F Fᵀ, for this factor F."""
        return self.scale**2 * (1 + xp.sum(self._excess() * self.basis, axis=1))

    def cholesky(self) -> Float[Array, "d d"]:
        """The dense Cholesky factor of F Fᵀ."""
        scaled = xp.eye(len(self.scale)) + matmul(self._excess(), self.basis.T)
        return self.scale[:, None] * cholesky(scaled)


def low_rank_fit(
    offsets: Float[Array, "n d"], gradients: Float[Array, "n d"]
) -> tuple[LowRank, Float[Array, ""]]:
    """As `fit_rows`, which is made only along the directions that the diagonal fit serves worst.

    Those are the leading eigenvectors of C − G. The points' own noise is in both, and cancels.
    """
    scale = diagonal_fit(xp.sum(offsets**2, axis=0), xp.sum(gradients**2, axis=0))
    u, h = offsets / scale[None], gradients * scale[None]

    def iterate(_: Array, basis: Array) -> Array:
        return xp.linalg.qr(matmul(u.T, matmul(u, basis)) - matmul(h.T, matmul(h, basis)))[0]

    first: Any = np.random.default_rng(0).normal(size=(len(scale), _RANK)).astype(float_dtype())
    basis = loop(_ITERATIONS, iterate, first)
    root, widest = fit_rows(matmul(u, basis), matmul(h, basis))
    return LowRank(scale, basis, root), widest


# A square root of the inverse mass matrix. A dense one is its Cholesky factor.
Factor = Float[Array, "d d"] | LowRank


class Metric(AbstractCarried):
    """The factor, and the widest sd in its units."""

    factor: Factor
    widest: Float[Array, ""]

    @classmethod
    def unit(cls, dimension: int) -> "Metric":
        one: Any = np.ones((), float_dtype())
        return cls(identity(dimension), one)


def identity(dimension: int) -> Any:
    if is_large(dimension):
        return LowRank.identity(dimension)
    return np.eye(dimension, dtype=float_dtype())


def diagonal(sds: Float[Array, " d"]) -> Factor:
    return replace(identity(len(sds)), scale=sds) if is_large(len(sds)) else xp.diag(sds)


def fit(offsets: Float[Array, "n d"], gradients: Float[Array, "n d"]) -> tuple[Factor, Array]:
    """The Fisher fit's factor, dense or low rank as the dimension asks, and the widest sd in its
    units."""
    return (low_rank_fit if is_large(offsets.shape[1]) else fit_rows)(offsets, gradients)


def of_component(factor: Float[Array, "d d"], inverse: Float[Array, "d d"]) -> Factor:
    """The factor for a component's scale matrix L Lᵀ, from L and L⁻¹: L itself, or in many
    dimensions the Fisher fit to that normal."""
    return low_rank_fit(factor.T, inverse)[0] if is_large(len(factor)) else factor


def variances(factor: Factor) -> Float[Array, " d"]:
    """The diagonal of F Fᵀ, for the factor F."""
    return factor.variances() if isinstance(factor, LowRank) else xp.sum(factor**2, axis=1)


def dense(factor: Factor) -> Float[Array, "d d"]:
    """The Cholesky factor of F Fᵀ, as a matrix."""
    return factor.cholesky() if isinstance(factor, LowRank) else factor
