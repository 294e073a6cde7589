"""Whether a density is the normalised density of some draws.

Let p be the law of the draws, q the density claimed for them, and r a density fitted to other
draws. If q = p, then for any set A

    E_p[1_A min(1, r / q)] = E_r[1_A min(1, q / r)],

which is the identity behind bridge sampling (Meng and Wong, 1996). The whole space tests q's
constant, and half-spaces test its shape. Both sides are means of numbers in [0, 1], so no heavy
tail can raise a false alarm. Where r is far from p both are near 0, and only a gross error shows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.programs import bookkeeping
from .._base.staging import is_eager
from .._base.trees import float_dtype
from .defensive import Foreign
from .fitted import Fit, as_rows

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


@dataclasses.dataclass(frozen=True)
class Agreement:
    """`differs` is a finding. Its absence is one only if the test `has_power`."""

    differs: bool
    has_power: bool


def compare_with_draws(
    draws: Float[np.ndarray, "n *shape"], log_density: Callable[[np.ndarray], Any]
) -> Agreement:
    """Test `log_density`, which maps an array like `draws` to one value for each row.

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
    leaves, structure = jax.tree.flatten(_draw(held))
    ends = np.cumsum([leaf[0].size for leaf in map(np.asarray, leaves)])

    def log_density(rows: np.ndarray) -> Array:
        parts = zip(np.split(rows, ends[:-1], axis=1), leaves, strict=True)
        return _log_prob(held, structure.unflatten([p.reshape(x.shape) for p, x in parts]))

    if compare_with_draws(as_rows(leaves).astype(float_dtype()), log_density).differs:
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
