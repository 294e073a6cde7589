"""A result for a nearby density, by resampling the draws with importance weights.

The new density may have mass where there are no draws. The search for modes also reaches peaks too
faint to get a draw, and a result keeps them. A run that made no search may hide one draw's worth of
mass anywhere that its start reaches. A model's search reaches only as far as its prior, so a far
wider prior may hide anything.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._base.staging import replace
from .._diagnostics import verdict
from .._diagnostics.evidence import pareto_k
from .._diagnostics.status import Status, flag
from .._target.space import Space
from .columns import at_each_draw, columns, sources
from .derive import R, at_draws, evidence_under, is_spared, rejudged
from .fields import AbstractResult, require_draws

# Past this Pareto k the weights have no variance. They are not smoothed, and the errors that a
# result states rest on that variance, so the usual 0.7 would be too kind.
_MOST_PARETO_K = 0.5
# Pareto k sees only the shape of the tail, and counts once a weight is this many times the mean.
_NOTABLE_WEIGHT = 2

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

Ratios = Float[np.ndarray, " n"]
# A function of one draw, or its value at each.
LogRatio = Callable[[PyTree], ArrayLike] | ArrayLike
AtDraws = Callable[[PyTree], np.ndarray]


def reweight(result: R, log_ratio: LogRatio) -> R:
    """Draws in proportion to w = exp(log ratio), whose density has the evidence Z mean(w)."""
    require_draws(result, "reweight")
    ratios, num_nan = _read(result, log_ratio)
    log_mean = ratios.max() + np.log(np.exp(ratios - ratios.max()).mean())
    weights = np.exp(ratios - log_mean)

    # Systematic resampling keeps the order, so a heavy draw is a run of copies, as a rejection is
    # in a chain, and the usual diagnostics count both.
    chosen = np.searchsorted(np.cumsum(weights), np.arange(weights.size) + 0.5)
    fields = at_draws(result, chosen := chosen.reshape(weights.shape))
    for name in "logdensity", "log_likelihood":
        if fields[name] is not None:
            fields[name] = (fields[name] + ratios.ravel()[chosen]).astype(fields[name].dtype)

    k = pareto_k(ratios.ravel()).item()
    function = functools.partial(_at_other_draws, log_ratio) if callable(log_ratio) else None
    peaks, revives = _follow_peaks(result, ratios, function)
    revives = revives or _undoes_prior(result, ratios, function)
    status = np.asarray(result.status) | flag(Status.MODE_REVIVED, revives)
    status |= flag(Status.HEAVY_WEIGHTS, k > _MOST_PARETO_K and weights.max() > _NOTABLE_WEIGHT)
    status |= flag(Status.LOW_ESS, weights.size / np.mean(weights**2) < verdict.LEAST_ESS)
    fields |= evidence_under(result, ratios)
    fields |= {
        "peaks": peaks,
        "pareto_k": np.fmax(k, float(result.pareto_k)) if result.labels.is_reweighted else k,
        "num_nan": int(result.num_nan) + num_nan,
        "labels": replace(result.labels, is_reweighted=True),
    }
    return rejudged(result, "reweighted draws", not is_spared(result), status=status, **fields)


def _at_other_draws(log_ratio: Callable[[PyTree], ArrayLike], draws: PyTree) -> np.ndarray:
    return _nan_is_zero(at_each_draw(lambda draw, _: log_ratio(draw), draws))


def _nan_is_zero(log_ratios: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(log_ratios), -np.inf, log_ratios).astype(float)


def _read(
    result: AbstractResult, log_ratio: LogRatio
) -> tuple[Float[np.ndarray, "chain draw"], int]:
    """The log ratio at each draw, and how many were NaN."""
    shape = result.logdensity.shape
    if callable(log_ratio):
        try:
            values = at_each_draw(lambda draw, _: log_ratio(draw), result.draws)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX cannot trace `log_ratio`. Pass its values instead, as an array with a value "
                "for each of `result.samples()`."
            ) from error
        if not isinstance(values, np.ndarray) or values.shape != shape:
            got = jax.tree.map(lambda x: x.shape[2:], values)
            raise ValueError(f"`log_ratio` must return a scalar; it gave the shape {got}.")
    else:
        values = np.asarray(log_ratio)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"`log_ratio` must be a function of a draw, or its real values; got {values.dtype}. "
            "For a cut, write `jnp.where(inside, 0.0, -jnp.inf)`."
        )
    if values.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"`log_ratio` needs a value for each draw, {shape}; got {values.shape}.")
    values, num_nan = _nan_is_zero(values).reshape(shape), int(np.isnan(values).sum())
    if values.max() == np.inf:
        raise ValueError("`log_ratio` is +inf at some draws, but a density must be finite.")
    if values.max() == -np.inf:
        raise ValueError("`log_ratio` is -inf or NaN at every draw. Sample the new density itself.")
    return values, num_nan


def _follow_peaks(
    result: AbstractResult, ratios: Float[np.ndarray, "chain draw"], function: AtDraws | None
) -> tuple[tuple[np.ndarray, np.ndarray] | None, bool]:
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


def _undoes_prior(result: AbstractResult, ratios: np.ndarray, function: AtDraws | None) -> bool:
    """Whether the ratio certainly widens a model's prior far beyond where the search looked."""
    space = result.mixture.space
    if result.log_prior is None or space is None or space.origin is None:
        return False
    if not (linear := [i for i, is_log in sources(result).values() if not is_log]):
        return False
    centre, spread = np.asarray(space.origin)
    steps = _REACH * np.diag(spread)[linear]
    with np.errstate(all="ignore"):
        points = np.vstack([centre, centre + steps, centre - steps])
        values, slack = _ratios_at(result, points, ratios, function)
        rise = (values - slack)[1:].reshape(2, -1).mean(axis=0) - (values + slack)[0]
    return bool(np.any(rise > _UNDONE * _REACH**2 / 2))


def _ratios_at(
    result: AbstractResult, points: np.ndarray, ratios: np.ndarray, function: AtDraws | None
) -> tuple[Ratios, Ratios]:
    """The log ratio at flat points, and how far off that may be.

    The user's function gives it, unless it reads a column that is not known there. Otherwise it is
    extrapolated from the draws.
    """
    table = np.stack(columns(result.draws, 2), axis=2).reshape(ratios.size, -1).astype(float)
    box, known = result.mixture.space.box, sources(result)
    flat = points if box is None else np.asarray(box.constrain(jnp.asarray(points))[0])
    # A column that is not known at a point gets its least value, and then its greatest.
    there = np.repeat([[table.min(axis=0)], [table.max(axis=0)]], len(points), axis=1)
    for column, (coordinate, is_log) in known.items():
        there[:, :, column] = np.exp(flat[:, coordinate]) if is_log else flat[:, coordinate]
    if function is not None:
        draws = Space.of_batch(result.draws, 2).unflatten(there)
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


def _extrapolate(x: np.ndarray, y: Ratios, far: np.ndarray) -> tuple[Ratios, float]:
    """A parabola in each column, fitted to `y`: its values `far` away, and its residuals' sd."""
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)

    def terms(rows: np.ndarray) -> np.ndarray:
        z = (rows - centre) / scale
        return np.column_stack([np.ones(len(z)), z, z**2])

    coefficients = np.linalg.lstsq(terms(x), y)[0]
    return terms(far) @ coefficients, float(np.std(y - terms(x) @ coefficients))
