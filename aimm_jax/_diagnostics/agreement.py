"""Tests of agreement: between a density and its draws, and between runs of one target."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from scipy import special

from .._base.programs import bookkeeping
from .._base.staging import is_eager
from .._base.trees import float_dtype
from .._target.defensive import Foreign
from .._target.fitted import Fit, as_rows
from .._target.space import Space

# Enough to see an error of a few percent in the constant of a density in a few dimensions.
NUM_DRAWS = 4096
# The share of the draws to which r is fitted. The rest test it.
_TRAINING_SHARE = 0.25
# Standard errors that count as a mismatch: thousands of sets are then safe to try.
_ALARM = 6.0
# Each coordinate is cut at these quantiles.
_CUTS = (0.1, 0.5, 0.9)
# With fewer finite draws than this, nothing can be fitted.
_LEAST_DRAWS = 64
# If the two sides are below this, an error of a factor of two could pass.
_LEAST_OVERLAP = 0.1

# A run's log densities, then its draws, in units of their spread.
Table = Float[np.ndarray, "draws columns"]

# Runs disagree if one's log evidence lies this many of its errors from the others'.
_MOST_ERRORS = 4.5
# Runs of one target are taken for runs of two with this chance.
_FALSE_ALARM = 1e-5
# A run's moments get their errors from this many stretches of its draws.
_STRETCHES = 64
# Products are compared among so many columns; among the rest, only squares.
_MOST_PAIRED = 32
# Draws count as the same within this share of their spread, since two programs round differently.
_SAME = 1e-4
# Runs share draws if theirs coincide more often than by chance, by this many errors.
_SHARING_ERRORS = 6


@dataclasses.dataclass(frozen=True)
class Agreement:
    """`differs` is a finding. Its absence is one only if the test `has_power`."""

    differs: bool
    has_power: bool


def compare_with_draws(
    draws: Float[np.ndarray, "n *shape"], log_density: Callable[[np.ndarray], ArrayLike]
) -> Agreement:
    """Test `log_density`, which maps an array like `draws` to one value for each row.

    Let p be the law of the draws, q the density claimed for them, and r a density fitted to other
    draws. If q = p, then for any set A

        E_p[1_A min(1, r / q)] = E_r[1_A min(1, q / r)],

    which is the identity behind bridge sampling (Meng and Wong, 1996). The whole space tests q's
    constant, and half-spaces test its shape. Both sides are means of numbers in [0, 1], so no heavy
    tail can raise a false alarm. Where r is far from p both are near 0, and only a gross error
    shows.

    Each row may have a law of its own, as a variable has given its parents. If the elements of a
    row are independent, return a value for each: the test is then sharp in any dimension. A draw
    that is not finite counts as one outside the space.
    """
    rows, own = as_rows(draws), as_rows(log_density(draws))
    split, is_elementwise = int(_TRAINING_SHARE * len(rows)), own.shape == rows.shape
    training = rows[:split][np.isfinite(rows[:split]).all(axis=1)]
    if len(training) < _LEAST_DRAWS:
        return Agreement(differs=False, has_power=False)
    fit = Fit.of(training, independent=is_elementwise)
    others = fit.sample(np.random.default_rng(0), len(rows)).astype(draws.dtype)

    def log_odds(points: np.ndarray, claimed: np.ndarray) -> np.ndarray:
        terms = fit.log_terms(points[split:])
        fitted = terms if is_elementwise else terms.sum(axis=1, keepdims=True)
        return np.where(np.isnan(claimed[split:]), -np.inf, claimed[split:]) - fitted

    claimed = as_rows(log_density(others.reshape(draws.shape)))
    with np.errstate(all="ignore"):
        left = np.nan_to_num(np.exp(np.minimum(-log_odds(rows, own), 0)))
        right = np.nan_to_num(np.exp(np.minimum(log_odds(others, claimed), 0)))
    gaps = [left - right, np.mean(left - right, axis=1, keepdims=True)]
    for cut in np.quantile(training, _CUTS, axis=0):
        gaps.append(left * (rows[split:] < cut) - right * (others[split:] < cut))
    return Agreement(any(map(_is_off_zero, gaps)), bool(np.mean(left) > _LEAST_OVERLAP))


def _is_off_zero(gaps: Float[np.ndarray, "n sets"]) -> bool:
    # One more term of the largest size stands for the rare ones that the sample has missed.
    error = np.sqrt(len(gaps) * gaps.var(axis=0) + 1)
    return bool(np.any(np.abs(gaps.sum(axis=0)) > _ALARM * error))


def check_start(held: Foreign) -> None:
    """Refuse a user's start whose `log_prob` is not the normalised density of its `sample`.

    Under `jit` or `vmap` there are no values to look at. The default method proposes from a
    stand-in, so only the paper's methods then depend on it.
    """
    if not is_eager():
        return
    draws = _draw(held)
    rows, unflatten = as_rows(draws).astype(float_dtype()), Space.of_batch(draws, 1).unflatten
    if compare_with_draws(rows, lambda rows: _log_prob(held, unflatten(rows))).differs:
        raise ValueError(
            "`start.log_prob` is not the normalised density of `start.sample`, which would "
            "mislead the run. Check its constant, and that it is -inf wherever "
            "`sample` cannot go. Or start from aimm.Normal, aimm.StudentT or aimm.Uniform."
        )


def pilot_keys(num: int = NUM_DRAWS) -> PRNGKeyArray:
    """Fixed, so that a verdict does not depend on the run. Some samplers need Threefry."""
    return jax.random.split(jax.random.key(0, impl="threefry2x32"), num)


@bookkeeping
def _draw(start: Foreign) -> PyTree:
    return jax.vmap(start.draw)(jax.random.key_data(pilot_keys()))


@bookkeeping
def _log_prob(start: Foreign, positions: PyTree) -> Float[Array, " n"]:
    def one(position: PyTree) -> Array:
        terms, is_inside = start.log_terms(position)
        return jnp.where(is_inside, jnp.sum(terms), -jnp.inf)

    return jax.vmap(one)(positions)


def sharing_draws(tables: list[Table]) -> tuple[int, int] | None:
    """The first two runs that have some of the same draws."""
    pairs = itertools.combinations(enumerate(map(_cells, tables)), 2)
    return next(((i, j) for (i, one), (j, other) in pairs if _share_draws(one, other)), None)


def _cells(table: Table) -> np.ndarray:
    """In order, a coarse key for each draw that is no repeat of the one before."""
    mixed = table[:, 1:] @ np.random.default_rng(0).uniform(1, 2, table.shape[1] - 1)
    keys = np.round(table[:, 0] / _SAME) + 1j * np.round(mixed / _SAME)
    return np.sort(keys[np.r_[True, keys[1:] != keys[:-1]]])


def _share_draws(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether draws coincide more often between two runs than within either, as by rounding."""

    def matches(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.searchsorted(among, keys, "right") - np.searchsorted(among, keys, "left")

    few, many = sorted((first, second), key=len)
    between, within = matches(few, many), matches(many, many) - 1
    chance = max(within.mean(), (matches(few, few) - 1).mean() * len(many) / len(few))
    error = np.sqrt(between.var() / len(few) + within.var() / len(many))
    return bool(between.mean() - chance > _SHARING_ERRORS * error)


def moments_differ(tables: list[Table]) -> bool:
    """Whether a first or second moment of one run is not that of the others, by a t test.

    The columns are squashed, so that the moments exist however heavy the tails.
    """

    def moments(stretch: Table) -> np.ndarray:
        x = np.tanh(stretch)
        paired = x[:, :_MOST_PAIRED]
        products = (paired.T @ paired)[np.triu_indices(paired.shape[1], 1)] / len(x)
        return np.concatenate([x.mean(axis=0), (x**2).mean(axis=0), products])

    tables = [x for x in tables if len(x) >= _STRETCHES]
    if len(tables) < 2:
        return False
    found = np.array([list(map(moments, np.array_split(x, _STRETCHES))) for x in tables])
    means, variances = found.mean(axis=1), found.var(axis=1, ddof=1) / _STRETCHES
    sizes = np.array([len(x) for x in tables], float)
    others = sizes * (1 - np.eye(len(sizes)))
    others /= others.sum(axis=1, keepdims=True)
    # A run that never met a rare mode shows less variance than it has; the others show how much.
    own = np.maximum(variances, others @ (variances * sizes[:, None]) / sizes[:, None])
    errors = np.sqrt(own + others**2 @ variances) + np.finfo(np.float32).eps
    most = -special.stdtrit(_STRETCHES - 1, _FALSE_ALARM / (2 * means.size))
    return bool(np.any(np.abs(means - others @ means) > most * errors))


def pool_evidence(
    values: np.ndarray, errors: np.ndarray, lengths: np.ndarray
) -> tuple[Any, np.floating, bool]:
    """The log of the mean evidence, its error, and whether the values disagree. If they do, the
    error takes in their scatter.

    The mean is by length. A run that meets no heavy weight states both a low evidence and a small
    error, so a mean by precision would be too low, however many runs it had.
    """
    values, errors = values.astype(float), np.maximum(errors, np.finfo(errors.dtype).eps)
    weighted = values + np.log(lengths / lengths.sum())
    mean = special.logsumexp(weighted)
    variance = np.sum((np.exp(weighted - mean) * errors) ** 2)
    shares = errors**-2 / np.sum(errors**-2)
    misses = (values - values[0] - shares @ (values - values[0])) ** 2
    disagree = bool(np.any(misses > (_MOST_ERRORS * errors) ** 2 * np.maximum(1 - shares, 1e-3)))
    return mean, np.sqrt(variance + disagree * misses.mean()), disagree
