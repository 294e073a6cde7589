"""The skew and the tails of each of the flow's margins, from standardised residuals y."""

import functools
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from .._base.arrays import assign, matmul, ndtri, solve, take, xp
from .curved import MEAN_ROOT

# The limits of a margin's skew, and of the reciprocal of its tail index.
_MOST_SKEW, _MOST_TAIL = 0.8, 0.4
# A residual counts as at most so many sds, and a stretch lies between the other two.
_MOST_SDS, _LEAST_STRETCH, _MOST_STRETCH = 4, 0.3, 3.0

Rows = Float[Array, "n d"]


def _shapes(z: Any, xp: Any = xp) -> Any:
    """What an offset, a stretch, a skew and each tail add to a margin, to first order."""
    cubes = z**2 * z / 4
    left, right = xp.where(z < 0, cubes, 0), xp.where(z < 0, 0, cubes)
    return xp.stack([xp.ones_like(z), z, xp.sqrt(z**2 + 2) - MEAN_ROOT, left, right], axis=1)


@functools.cache
def _information() -> np.ndarray:
    """Fisher's, of the `_shapes` of a standard normal: the mean of φ φᵀ + φ′ φ′ᵀ."""
    z = scipy.special.ndtri((np.arange(4096) + 0.5) / 4096)
    shapes = _shapes(z, np)
    slopes = (_shapes(z + 1e-6, np) - shapes) / 1e-6
    return (shapes.T @ shapes + slopes.T @ slopes) / len(z)


def fit_margins(
    y: Rows, h: Rows, log_weights: Float[Array, " n"], is_child: Bool[Array, " d"], slots: int
) -> tuple[Array, ...]:
    """Each margin's offset, stretch, skew and tails: a child's by a Newton step on its scores, and
    a parent's from its weighted quantiles, since warm-up pushes it into its tails."""
    (n, d), information = y.shape, xp.asarray(_information(), float)
    shapes, errors = (
        _shapes(xp.clip(y.T, -_MOST_SDS, _MOST_SDS)),
        xp.clip(y + h, -_MOST_SDS, _MOST_SDS).T * is_child[:, None].astype(float),
    )
    sums = information[None, 1] + matmul(shapes, errors[..., None])[..., 0] / n
    grams = xp.broadcast_to(information, (d, *information.shape))

    ranks = xp.argsort(y[:, :slots].T, axis=1)
    masses = take(xp.exp(log_weights - xp.max(log_weights)), ranks)
    masses /= xp.sum(masses, axis=1, keepdims=True)
    shapes = _shapes(ndtri(xp.clip(xp.cumsum(masses, axis=1) - masses / 2, 1e-6, 1 - 1e-6)))
    ordered = xp.take_along_axis(y[:, :slots].T, ranks, axis=1)[..., None]
    by_rank = matmul(shapes, xp.concatenate([xp.swapaxes(shapes, 1, 2), ordered], axis=2)) / n
    both = xp.concatenate([grams, sums[..., None]], axis=2)
    both = assign(both, slice(slots), xp.where(is_child[:slots, None, None], both[:slots], by_rank))

    # No tail is lighter than a normal's, so the other three make up for one that would be.
    free = solve(both[..., :5], both[..., 5:])
    cubes = xp.clip(free[:, 3:], 0, _MOST_TAIL * xp.abs(free[:, 1:2]))
    rest = both[:, :3, 5:] - matmul(both[:, :3, 3:5], cubes)
    offset, stretch, lean = solve(both[:, :3, :3], rest)[..., 0].T
    stretch = xp.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)
    skew = xp.clip(lean / stretch, -_MOST_SKEW, _MOST_SKEW)
    slopes = stretch[None] * xp.stack([1 - skew, 1 + skew])
    return offset, stretch, skew, xp.minimum(cubes[..., 0].T / slopes, _MOST_TAIL)


def without_margins(y: Rows, errors: Rows) -> Rows:
    """What is left of the `errors` in the scores, once each margin's own shape has explained what
    it can. That shape is no reason to make a coordinate a parent."""
    shapes = _shapes(xp.clip(y.T, -_MOST_SDS, _MOST_SDS))
    gram = matmul(shapes, xp.swapaxes(shapes, 1, 2)) + xp.eye(shapes.shape[1])[None]
    own = solve(gram, matmul(shapes, errors.T[..., None]))
    return errors - matmul(xp.swapaxes(own, 1, 2), shapes)[:, 0].T
