"""Weighted least squares with forward selection, for many responses at once."""

import numpy as np
from jaxtyping import Bool, Float

from .._base.numerics import matmul
from .._base.portable import Values, arrays, ratio
from .._base.staging import is_eager, repeat

# Features for each response: enough for a spline in each of two roots, and their product.
_MOST_TERMS = 14
# The features already chosen must leave this share of a new one, which float32 can resolve.
_LEAST_NOVELTY = 1e-4
# Features are about one in size, and one bears on a point where it exceeds this. At the foot of a
# hinge it would take a huge coefficient to matter, which would wreck all that lies beyond.
_LEAST_SIZE = 0.15


def regress(
    columns: Float[Values, "n features"],
    responses: Float[Values, "n d"],
    weights: Float[Values, "n d"],
    usable: Bool[Values, "d features"],
    price: Float[Values, " d"],
    least_support: int,
) -> Float[Values, "features d"]:
    """Coefficients for each response. The first column is a constant, which each one gets.

    It then takes the feature that most lowers its weighted sum of squares, while that falls by
    over `price`. This is a pivoted Cholesky factorisation of each response's own Gram matrix.
    A feature must bear on `least_support` points, or it would extrapolate from their noise.
    """
    dtype = responses.dtype
    support = matmul((weights > 0).astype(dtype).T, (abs(columns) > _LEAST_SIZE).astype(dtype))
    usable = usable & (support >= least_support)
    if not is_eager():
        return _select(columns, responses, weights, usable, price)
    kept, coefficients = usable.any(axis=0), np.zeros(usable.T.shape)
    kept[0] = True
    coefficients[kept] = _select(columns[:, kept], responses, weights, usable[:, kept], price)
    return coefficients


def _select(
    columns: Values, responses: Values, weights: Values, usable: Values, price: Values
) -> Values:
    xp, dtype = arrays(), responses.dtype
    index = np.arange(columns.shape[1], dtype=np.int32)[None]
    terms = np.arange(_MOST_TERMS, dtype=np.int32)[:, None, None]
    squares = matmul(weights.T, columns**2)

    def add(carry: tuple) -> tuple:
        term, _, left, overlaps, factors, bases, coefficients = carry
        gains = xp.where(usable & (left > _LEAST_NOVELTY * squares), ratio(overlaps**2, left), 0)
        best = xp.where(term == 0, 0, gains.argmax(axis=1).astype(np.int32))
        wanted = (term == 0) | (gains.max(axis=1) > price)
        chosen = (index == best[:, None]).astype(dtype)
        norm = xp.sqrt(xp.maximum((left * chosen).sum(axis=1), 0))
        scale = ratio(wanted.astype(dtype), norm)[:, None]
        known = (factors * chosen[None]).sum(axis=2, keepdims=True)
        gram = matmul((weights * columns[:, best]).T, columns)
        factor = scale * (gram - (known * factors).sum(axis=0))
        basis = scale * (chosen - (known * bases).sum(axis=0))
        size = scale * (overlaps * chosen).sum(axis=1, keepdims=True)
        factors = xp.where(terms == term, factor[None], factors)
        bases = xp.where(terms == term, basis[None], bases)
        left, overlaps = left - factor**2, overlaps - size * factor
        return term + 1, wanted.any(), left, overlaps, factors, bases, coefficients + size * basis

    zeros = xp.zeros((_MOST_TERMS, *usable.shape), dtype)
    overlaps = matmul((weights * responses).T, columns)
    first: Values = np.int32(0), np.True_, squares, overlaps, zeros, zeros, zeros[0]
    return repeat(lambda carry: carry[1] & (carry[0] < _MOST_TERMS), add, first)[-1].T
