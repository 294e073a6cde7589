"""Fitting the warp's last step, which makes each margin normal."""

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from .._base.numerics import matmul
from .._base.portable import Values, arrays
from .regression import regress
from .warp import KNOT_SPACING, KNOTS, Margins
from .warp_features import curves

# Quantiles are read at these values of z. The gap between two gives the slope there.
_EDGES = np.arange(-3.5, 3.6, 0.25)
# A gap counts if it holds this many effective points.
_LEAST_POINTS = 2
# A term of the log slope must lower its χ² by this much, which noise does once in a thousand.
_PRICE = 11.0
# Beyond this z a slope may not fall: a tail that looks short may only be unexplored.
_TAIL = 2
# A root's tails are stretched, up to twice. They hold much of its variance, are fitted to few
# points, and are where the coupling is least exact, so the proposal should err on the heavy side.
_ROOT_STRETCH = np.interp(np.abs(KNOTS), [_TAIL, _TAIL + 1], [1, 2])
# Slopes are kept within e to this power of one.
_MOST_LOG_SLOPE = 3.0
# A margin whose quantiles the spline misses by this many sds, such as one with two modes, is left
# to the mixture.
_MOST_MISFIT = 0.15


def fit_margins(
    points: Float[Values, "n d"], effective_size: Float[Values, ""], is_root: Bool[Values, " d"]
) -> Margins:
    """Splines that carry a standard normal to each margin of equally weighted points."""
    xp, (n, d) = arrays(), points.shape
    levels = scipy.special.ndtr(_EDGES)
    quantiles = xp.sort(points, axis=0)[np.minimum(levels * n, n - 1).astype(np.int32)]
    slopes = _slopes(xp.diff(quantiles, axis=0), np.diff(levels) * effective_size)
    slopes = xp.where(is_root[:, None], slopes * _ROOT_STRETCH[None], slopes)
    rises = KNOT_SPACING * (slopes[:, 1:] + slopes[:, :-1]) / 2
    values = xp.cumsum(xp.concatenate([xp.zeros_like(rises[:, :1]), rises], axis=1), axis=1)

    bulk = np.abs(_EDGES) < _TAIL
    fitted = Margins(values, slopes).forward(xp.asarray(np.tile(_EDGES[bulk, None], (1, d))))[0]
    misses = quantiles[bulk] - fitted
    sound = (misses.std(axis=0) < _MOST_MISFIT * points.std(axis=0))[:, None]
    values = values + misses.mean(axis=0)[:, None]
    return Margins(xp.where(sound, values, KNOTS[None]), xp.where(sound, slopes, 1))


def _slopes(gaps: Float[Values, "gaps d"], counts: Float[Values, " gaps"]) -> Values:
    """Smooth the log gaps, each of which has a variance of one over its count of points."""
    xp, d = arrays(), gaps.shape[1]

    def columns(z: np.ndarray) -> Values:
        return xp.concatenate([xp.ones((len(z), 1)), curves(xp.asarray(z))], axis=1)

    counted = (counts[:, None] > _LEAST_POINTS) & (gaps > 0)
    log_slopes = xp.log(xp.where(counted, gaps / (_EDGES[1] - _EDGES[0]), 1))
    middles = columns((_EDGES[1:] + _EDGES[:-1]) / 2)
    usable, price = xp.ones((d, middles.shape[1]), bool), xp.full(d, _PRICE)
    weights = xp.where(counted, counts[:, None], 0)
    logs = matmul(columns(KNOTS), regress(middles, log_slopes, weights, usable, price, 2)).T
    inward = (np.abs(KNOTS)[:, None] >= np.abs(KNOTS)) & (np.outer(KNOTS, KNOTS) > 0)
    floors = (inward & (np.abs(KNOTS) >= _TAIL)) | np.eye(len(KNOTS), dtype=bool)
    logs = xp.where(floors[None], logs[:, None], -np.inf).max(axis=2)
    return xp.exp(xp.clip(logs, -_MOST_LOG_SLOPE, _MOST_LOG_SLOPE))
