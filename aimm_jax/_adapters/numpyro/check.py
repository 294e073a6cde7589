"""Our density against the potential energy that NumPyro gives NUTS, at a few draws of the start."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from ..._base.staging import Partitioned
from ..._base.traced import trace as trace_afresh
from ..._base.trees import float_dtype
from ..prior import Flags, Position
from .outside import Faults, borderline, outside, refusal
from .pilot import pilot_points
from .private import is_jacobian_of
from .programs import of_sites
from .site import Site, Trace, is_latent, log_jacobian, log_terms, rows_of, samples
from .sites import Sites, Values
from .survey import depends

_POINTS = 5


def check_density(sites: Sites, flags: Flags) -> list[str]:
    """Refuse a model on whose joint density we differ, or whose data are impossible.

    Returns the sites whose Jacobians differ: NUTS masks and scales them along with the prior.
    """
    simulated = pilot_points(sites, flags, _POINTS)
    points = [sites.separate(point)[0] for point in simulated]
    measured = [jax.device_get(_measure(sites, point)) for point in points]
    found = jax.tree.map(lambda *values: np.array(values), *measured)
    if names := [name for name, has_nan in found["has_nan"].items() if has_nan.all()]:
        raise ValueError(
            f"The observations of {names} hold NaN. Drop those rows, or pass "
            "`obs_mask=~np.isnan(obs)` to impute them."
        )
    if suspects := [fault for fault, is_found in found["faults"].items() if is_found.all()]:
        _refuse_fixed(sites, suspects, simulated[0])
    is_finite = np.isfinite(found["joint"]).any(axis=0)
    if not is_finite.any():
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


def _refuse_fixed(sites: Sites, suspects: list[tuple[str, str]], simulated: Values) -> None:
    """A wall that is a parameter is no fault, though few draws of a prior may clear the data."""

    def tests(sites: Sites, simulated: Values) -> Faults:
        trace = sites.trace(*sites.separate(simulated))
        return outside(trace) | borderline(trace)

    varies = {}
    trace_afresh(
        lambda pair: varies.update(depends(functools.partial(tests, pair[0]), pair[1])),
        Partitioned((sites, simulated)),
    )
    for fault in suspects:
        if not varies[fault]:
            raise refusal(*fault)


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


@of_sites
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
        "faults": outside(trace) | borderline(trace, if_not_finite=True),
    }


def _has_nan(site: Site) -> Array:
    rows, value = rows_of(site), jnp.asarray(site["value"])
    return jnp.any(rows.mask & jnp.isnan(value).any(tuple(range(-rows.bare.event_dim, 0))))


@of_sites
def _measure_sites(sites: Sites, free: Position) -> dict[str, Any]:
    ours, theirs = samples(sites.trace(free)), _as_nuts(sites, free)[1]
    return {n: [jnp.sum(log_terms(t[n])) for t in (ours, theirs)] for n in ours if n in theirs}
