"""The metric of Hamiltonian moves: dense or, in many dimensions, low rank plus diagonal."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import xp
from .._base.staging import AbstractCarried, replace
from .._base.trees import float_dtype
from .._proposal.fisher import fit_rows
from .._proposal.low_rank import LowRank, is_large, low_rank_fit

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
    return (low_rank_fit if is_large(offsets.shape[1]) else fit_rows)(offsets, gradients)


def of_component(factor: Float[Array, "d d"], inverse: Float[Array, "d d"]) -> Factor:
    return low_rank_fit(factor.T, inverse)[0] if is_large(len(factor)) else factor


def variances(factor: Factor) -> Float[Array, " d"]:
    return factor.variances() if isinstance(factor, LowRank) else xp.sum(factor**2, axis=1)


def dense(factor: Factor) -> Float[Array, "d d"]:
    return factor.cholesky() if isinstance(factor, LowRank) else factor
