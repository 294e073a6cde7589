"""A scale matrix that is diagonal but for a few directions, so that its cost is linear in d."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import cholesky, loop, matmul, xp
from .._base.trees import float_dtype
from .fisher import diagonal_fit, fit_rows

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
        return self.scale**2 * (1 + xp.sum(self._excess() * self.basis, axis=1))

    def cholesky(self) -> Float[Array, "d d"]:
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

    def iterate(_: Any, basis: Array) -> Array:
        return xp.linalg.qr(matmul(u.T, matmul(u, basis)) - matmul(h.T, matmul(h, basis)))[0]

    first: Any = np.random.default_rng(0).normal(size=(len(scale), _RANK)).astype(float_dtype())
    basis = loop(_ITERATIONS, iterate, first)
    root, widest = fit_rows(matmul(u, basis), matmul(h, basis))
    return LowRank(scale, basis, root), widest
