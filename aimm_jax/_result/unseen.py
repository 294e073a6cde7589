"""Whether a reweighting revives mass where there are no draws.

The search for modes also reaches peaks too faint to get a draw, and a result keeps them. A run that
made no search may hide one draw's worth of mass anywhere that its start reaches. A model's
search reaches only as far as its prior, so a far wider prior may hide anything.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._target.space import Space
from .columns import columns, sources
from .fields import AbstractResult

# A peak is faint if it is due fewer draws than this.
_FEW_DRAWS = 10
# Faint peaks may gain this share of the mass: as much as the search would overlook.
_MOST_GAIN = 0.005
# Without a search, so many points stand in for its peaks, spread this much wider than the start.
_NUM_PROBES, _PROBE_WIDTH = 1024, 1.5
# A component of the mixture marks where the draws are if it has this share of the greatest weight.
_LEAST_WEIGHT = 0.01
# A ratio undoes a normal prior if it cancels this share of its fall, so many sds out on both sides.
# The new prior is then over 2.5 times as wide, and has a tenth of its mass beyond those points.
_UNDONE, _REACH = 0.84, 4
# A parabola is fitted to about this many draws, or to ten for each column if that is more.
_FITTED_DRAWS = 4000

Values = Float[np.ndarray, " n"]
AtDraws = Callable[[PyTree], np.ndarray]


def follow_peaks(
    result: AbstractResult, ratios: Float[np.ndarray, "chain draw"], function: AtDraws | None
) -> tuple[Any, bool]:
    """The result's `peaks` under these log ratios, and whether faint ones revive.

    `function` gives the log ratio at other draws, if the user gave one.
    """
    space, peaks = result.mixture.space, jax.tree.map(np.asarray, result.peaks)
    points, masses = peaks or (np.zeros(0), np.zeros(0))
    if has_searched := np.isfinite(masses).any():
        masses = masses.astype(float)
        total = float(result.log_evidence)
        shares = masses - (total if np.isfinite(total) else np.logaddexp.reduce(masses))
    elif space is not None and space.origin is not None:
        centre, spread = np.asarray(space.origin)
        noise = np.random.default_rng(0).standard_normal((_NUM_PROBES, len(centre)))
        points = (centre + _PROBE_WIDTH * spread * noise).astype(centre.dtype)
        masses = shares = np.full(_NUM_PROBES, -np.log(_NUM_PROBES * ratios.size))
    else:
        return peaks, False
    faint = np.isfinite(shares) & (shares < np.log(_FEW_DRAWS / ratios.size))
    # The draws speak for the other peaks, which keep their shares.
    log_mean = np.logaddexp.reduce(ratios.ravel()) - np.log(ratios.size)
    there = np.full(len(points), log_mean)
    with np.errstate(all="ignore"):
        if faint.any():
            there[faint] = np.add(*_ratios_at(result, points[faint], ratios, function))
        gain = np.sum(np.maximum(np.exp(shares + there - log_mean) - np.exp(shares), 0)[faint])
        peaks = (points, (masses + there).astype(points.dtype)) if has_searched else peaks
    return peaks, not gain <= _MOST_GAIN


def undoes_prior(result: AbstractResult, ratios: np.ndarray, function: AtDraws | None) -> bool:
    """Whether the ratio certainly widens a model's prior far beyond where the search looked."""
    space = result.mixture.space
    if result.log_prior is None or space is None or space.origin is None:
        return False
    if not (lines := [i for i, is_log in sources(result).values() if not is_log]):
        return False
    centre, spread = np.asarray(space.origin)
    steps = _REACH * np.diag(spread)[lines]
    with np.errstate(all="ignore"):
        points = np.vstack([centre, centre + steps, centre - steps])
        values, slack = _ratios_at(result, points, ratios, function)
        rise = (values - slack)[1:].reshape(2, -1).mean(axis=0) - (values + slack)[0]
    return bool(np.any(rise > _UNDONE * _REACH**2 / 2))


def _ratios_at(
    result: AbstractResult, points: np.ndarray, ratios: np.ndarray, function: AtDraws | None
) -> tuple[Values, Values]:
    """The log ratio at flat points, and how far off that may be."""
    table = np.stack(columns(result.draws, 2), axis=2).reshape(ratios.size, -1).astype(float)
    box, known = result.mixture.space.box, sources(result)
    flat = points if box is None else np.asarray(box.constrain(jnp.asarray(points))[0])
    # A column that is not known at a point gets its least value, and then its greatest.
    there = np.repeat([[table.min(axis=0)], [table.max(axis=0)]], len(points), axis=1)
    for column, (coordinate, is_log) in known.items():
        there[:, :, column] = np.exp(flat[:, coordinate]) if is_log else flat[:, coordinate]
    if function is not None:
        leaves, structure = jax.tree.flatten(result.draws)
        draws = Space(structure, tuple(x.shape[2:] for x in leaves)).unflatten(there)
        low, high = function(
            jax.tree.map(lambda x, like: x.astype(like.dtype), draws, result.draws)
        )
        if np.array_equal(low, high):
            return low, np.zeros_like(low)
    finite, used = np.flatnonzero(np.isfinite(ratios)), list(known)
    finite = finite[:: max(len(finite) // max(_FITTED_DRAWS, 10 * len(used)), 1)]
    fitted, misfit = _extrapolate(table[finite][:, used], ratios.ravel()[finite], there[0][:, used])
    # What the fit misses among the draws is taken to grow as the square of the distance.
    mixture = jax.tree.map(np.asarray, result.mixture)
    weights = np.asarray(result.mixture.weights)
    squares = [
        np.sum(((points - mixture.means[k]) @ mixture.inverse_factors[k].T) ** 2, axis=1)
        for k in np.flatnonzero(weights >= _LEAST_WEIGHT * weights.max())
    ]
    return fitted, misfit * np.min(squares, axis=0)


def _extrapolate(x: np.ndarray, y: Values, far: np.ndarray) -> tuple[Values, float]:
    """A parabola in each column, fitted to `y`: its values `far` away, and its residuals' sd."""
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)

    def terms(rows: np.ndarray) -> np.ndarray:
        z = (rows - centre) / scale
        return np.column_stack([np.ones(len(z)), z, z**2])

    coefficients = np.linalg.lstsq(terms(x), y)[0]
    return terms(far) @ coefficients, float(np.std(y - terms(x) @ coefficients))
