"""Finding the idle rows of masked latent sites, and taking them out of the position."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpyro.infer.util import compute_log_probs

from ..._base.staging import replace
from ..prior import Flags
from .pilot import pilot_points
from .programs import of_sites
from .site import bijection, is_discrete, latent_values, num_values, rows_of, samples
from .sites import Sites, Values
from .survey import Survey

# A flat row that goes unread at one point is already improper. More points guard against a draw
# at which the density saturates.
_TRIAL_POINTS = 8


def with_idle_rows(sites: Sites, survey: Survey, flags: Flags, has_values: bool) -> Sites:
    """Without values, only the rows that `obs_mask` makes are known to be idle, and they stay."""
    fixed = [name for name, is_fixed in survey.masked.items() if is_fixed]
    idle = [name for name in fixed if name.endswith("_unobserved")]
    if not has_values or not fixed:
        return replace(sites, idle=tuple(idle))
    if doubtful := [name for name in fixed if name not in idle]:
        points = pilot_points(sites, flags, _TRIAL_POINTS)
        read = {name for point in points for name in _read_at(sites, doubtful, point)}
        idle += [name for name in doubtful if name not in read]
    masks = jax.device_get(array_masks(sites))
    rows = {
        name: np.flatnonzero(masks[name]).astype(np.int32)
        for name in idle
        if name in survey.latent and not masks[name].all()
    }
    if all(name in rows and not len(rows[name]) for name in survey.latent):
        raise ValueError(f"Every row of {list(rows)} is masked, so there is nothing to sample.")
    return replace(sites, idle=tuple(idle), rows=rows)


@of_sites
def array_masks(sites: Sites) -> dict[str, Bool[Array, "..."]]:
    """One flag for each row of each site that is masked by an array."""
    masks = {}
    for name, site in samples(sites.trace({})).items():
        if (rows := rows_of(site)).has_array:
            shape = np.broadcast_shapes(rows.shape(site["value"]), rows.bare.batch_shape)
            masks[name] = jnp.broadcast_to(rows.mask, shape)
    return masks


def _read_at(sites: Sites, names: list[str], simulated: Values) -> set[str]:
    """The sites whose masked rows change some term when they move.

    One program gives the terms before and after, so that rounding cannot pass for a change.
    """
    values, moved = _move_masked_rows(sites, dict.fromkeys(names), simulated)
    before = jax.device_get(_terms(sites, values))

    def is_read(name: str) -> bool:
        after = jax.device_get(_terms(sites, values | {name: moved[name]}))
        return not all(np.array_equal(before[n], after[n], equal_nan=True) for n in before)

    return set(filter(is_read, names))


@of_sites
def _move_masked_rows(
    sites: Sites, names: dict[str, None], simulated: Values
) -> tuple[Values, Values]:
    trace, moved = sites.trace(*sites.separate(simulated)), {}
    for name in names:
        site, value = trace[name], trace[name]["value"]
        if is_discrete(site):
            other = (value + 1) % num_values(site)
        else:
            other = bijection(site)(simulated[name] + 1)
        moved[name] = rows_of(site).select(value, value, other)
    return latent_values(trace), moved


@of_sites
def _terms(sites: Sites, values: Values) -> Values:
    return compute_log_probs(sites.run, (), {}, values, sum_log_prob=False)[0]
