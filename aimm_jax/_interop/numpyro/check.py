"""Our density against the potential energy that NumPyro gives NUTS, at a few draws of the start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import constraints

from ..._base.programs import bookkeeping
from ..._base.trees import float_dtype
from ..prior import Flags, Position, warn
from .pilot import pilot_points
from .private import is_jacobian_of
from .site import Site, Trace, is_latent, log_jacobian, log_terms, rows_of, samples
from .sites import Sites
from .survey import Survey

_POINTS = 5
_FIXED_SUPPORTS = tuple(
    type(getattr(constraints, name))
    for name in ("positive", "nonnegative", "unit_interval", "simplex")
)


def check_density(sites: Sites, survey: Survey, flags: Flags) -> list[str]:
    """Refuse a model on whose joint density we differ, or whose data make it NaN.

    Returns the sites whose Jacobians differ: NUTS masks and scales them along with the prior.
    """
    points = [sites.separate(point)[0] for point in pilot_points(sites, flags, _POINTS)]
    measured = [jax.device_get(_measure(sites, point)) for point in points]
    found = jax.tree.map(lambda *values: np.array(values), *measured)
    # A discrete site is 0 at these points, so they say nothing of a support that it sets.
    outside = found["is_outside"].items()
    if names := [n for n, x in outside if x.all() and n not in survey.discrete_readers]:
        warn(
            f"Some observations of {names} lie outside the support of their distribution. Labels "
            "must count from 0, and counts be whole."
        )
    is_finite = np.isfinite(found["joint"]).any(axis=0)
    if not is_finite.any():
        if names := [name for name, has_nan in found["has_nan"].items() if has_nan.all()]:
            raise ValueError(
                f"The observations of {names} hold NaN. Drop those rows, or pass "
                "`obs_mask=~np.isnan(obs)` to impute them."
            )
        return []
    size = sum(np.abs(theirs) for _, theirs in found["jacobians"].values())
    if _differ(*found["joint"], size=size):
        terms = jax.device_get(_measure_sites(sites, points[is_finite.argmax()]))
        names = [name for name, pair in terms.items() if _differ(*pair)]
        raise ValueError(
            f"Two evaluations of the model at one point disagree, at {names or list(terms)}. A "
            "model must be a pure function of its arguments and sites: look for random numbers "
            "from NumPy, or for state that it changes."
        )
    return [n for n, pair in found["jacobians"].items() if n not in sites.idle and _differ(*pair)]


def _differ(ours: Any, theirs: Any, *, size: Any = 0.0) -> bool:
    """At most points where either is finite: at one, the density may have lost all its digits."""
    with np.errstate(invalid="ignore"):
        slack = np.sqrt(np.finfo(float_dtype()).eps) * (1 + size + np.fmin(abs(ours), abs(theirs)))
        close = np.abs(ours - theirs) <= slack
    return bool(2 * np.sum(close) < np.sum(np.isfinite(ours) | np.isfinite(theirs)))


def _as_nuts(sites: Sites, free: Position) -> tuple[Array, Trace]:
    with handlers.trace() as trace:
        energy = sites.potential_energy(free)
    return -energy, samples(trace)


@bookkeeping
def _measure(sites: Sites, free: Position) -> dict[str, Any]:
    """Pairs of our value and NumPyro's."""
    (joint, trace), (total, their_trace) = sites.evaluate(free), _as_nuts(sites, free)
    observed = {name: site for name, site in samples(trace).items() if not is_latent(site)}
    theirs = dict.fromkeys(free, jnp.zeros(()))
    for name, site in their_trace.items():
        if owners := [n for n in free if name not in trace and is_jacobian_of(name, n)]:
            theirs[max(owners, key=len)] += jnp.sum(log_terms(site))
    return {
        "joint": (joint, total - sum(theirs.values())),
        "jacobians": {n: (jnp.sum(log_jacobian(trace[n], x)), theirs[n]) for n, x in free.items()},
        "has_nan": {name: _has_nan(site) for name, site in observed.items()},
        "is_outside": {name: _is_outside(site) for name, site in observed.items()},
    }


def _has_nan(site: Site) -> Array:
    rows, value = rows_of(site), jnp.asarray(site["value"])
    return jnp.any(rows.mask & jnp.isnan(value).any(tuple(range(-rows.bare.event_dim, 0))))


def _is_outside(site: Site) -> Array:
    """Walls that are parameters are passed over, since few draws of a prior may clear the data."""
    rows, value = rows_of(site), jnp.asarray(site["value"])
    support = rows.bare.support
    if support is None or constraints.is_dependent(support) or not value.size:
        return jnp.asarray(False)
    if not support.is_discrete and not isinstance(support, _FIXED_SUPPORTS):
        return jnp.asarray(False)
    return jnp.any(rows.mask & ~support(value)) & ~_has_nan(site)


@bookkeeping
def _measure_sites(sites: Sites, free: Position) -> dict[str, Any]:
    ours, theirs = samples(sites.trace(free)), _as_nuts(sites, free)[1]
    return {n: [jnp.sum(log_terms(t[n])) for t in (ours, theirs)] for n in ours if n in theirs}
