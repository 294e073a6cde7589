"""Observations outside the support of their distribution.

NumPyro looks for them only while its validation is on, and then names no site.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.distributions import constraints

from .site import Site, Trace, innermost, is_circular, rows_of, samples

# Whether some unmasked observation has a fault, by the site's name and the fault.
Faults = dict[tuple[str, str], Bool[Array, ""]]

_FRACTION, _BELOW, _ABOVE = "are not whole numbers", "are too low", "are too high"
_OTHER = "are no values that it can take"
_ON_WALL = "lie on its edge, where the density is zero or infinite"
_BEYOND_TURN = "lie beyond ±π"


def outside(trace: Trace) -> Faults:
    """Each wall is judged apart, since one may be fixed where the other is a parameter."""
    return {
        (name, fault): _in_any_row(site, flags)
        for name, site in _observed(trace).items()
        for fault, flags in _outside(site).items()
    }


def borderline(trace: Trace, if_not_finite: bool = False) -> Faults:
    """Only the density can judge these: 0 suits an exponential, and not a log-normal."""
    found = {}
    for name, site in _observed(trace).items():
        bare, value = rows_of(site).bare, jnp.asarray(site["value"])
        support = innermost(bare.support)
        walls = (0,) if support is constraints.simplex else _walls(support).values()
        if support.is_discrete or not walls:
            continue
        fault, flags = _ON_WALL, sum(value == wall for wall in walls) > 0
        if is_circular(site):
            fault, flags = _BEYOND_TURN, abs(value) > math.pi
        flags = jnp.any(flags, tuple(range(-bare.event_dim, 0)))
        if if_not_finite:
            flags &= ~jnp.isfinite(bare.log_prob(value))
        found[name, fault] = jnp.any(rows_of(site).mask & flags)
    return found


def refusal(name: str, fault: str) -> ValueError:
    return ValueError(
        f"Site {name!r} has observations outside the support of its distribution: some {fault}. "
        "Labels count from 0, and counts are whole. Mask any rows that are padding. If the formula "
        f"is meant for these values, write `numpyro.factor({name!r}, fn.log_prob(obs))`, and give "
        "`fn` the argument `validate_args=False`."
    )


def _observed(trace: Trace) -> Trace:
    """A support that is not of whole events, as under interval censoring, is not the value's."""

    def has_support(bare: Any) -> bool:
        if bare.support is None or constraints.is_dependent(bare.support):
            return False
        return bare.support.event_dim == bare.event_dim

    return {
        name: site
        for name, site in samples(trace).items()
        if site["is_observed"]
        and math.prod(jnp.shape(site["value"]))
        and rows_of(site).mask is not False
        and has_support(rows_of(site).bare)
    }


def _walls(support: Any) -> dict[str, Any]:
    sides = {_BELOW: "lower_bound", _ABOVE: "upper_bound"} if not support.event_dim else {}
    return {fault: getattr(support, x) for fault, x in sides.items() if hasattr(support, x)}


def _outside(site: Site) -> dict[str, Any]:
    """Flags for each element. A density on the whole line is not finite at NaN or ±∞ as it is."""
    support, value = innermost(rows_of(site).bare.support), jnp.asarray(site["value"])
    if support is constraints.real or is_circular(site):
        return {}
    found = {
        fault: value < wall if fault == _BELOW else value > wall
        for fault, wall in _walls(support).items()
    }
    if not found:
        found[_OTHER] = jnp.expand_dims(~support(value), range(-support.event_dim, 0))
    if support.is_discrete and jnp.issubdtype(value.dtype, jnp.floating):
        found[_FRACTION] = value != jnp.floor(value)
    return found


def _in_any_row(site: Site, flags: Array) -> Bool[Array, ""]:
    rows = rows_of(site)
    return jnp.any(rows.mask & jnp.any(flags, tuple(range(-rows.bare.event_dim, 0))))
