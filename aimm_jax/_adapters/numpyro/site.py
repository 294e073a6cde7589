"""What one site of a NumPyro trace is, and the mistakes that its shapes and data can show.

The first six functions are all that is read of NumPyro's private names. Each has a test.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Int
from numpyro.distributions import constraints, transforms

from ..._base.trees import is_traced

Site = dict[str, Any]
Trace = dict[str, Site]
Values = dict[str, Array]
Mask = Bool[Array, "..."] | bool
# Whether some unmasked observation has a fault, by the site's name and the fault.
Faults = dict[tuple[str, str], Bool[Array, ""]]

_FRACTION, _BELOW, _ABOVE = "are not whole numbers", "are too low", "are too high"
_OTHER = "are no values that it can take"
_ON_WALL = "lie on its edge, where the density is zero or infinite"
_BEYOND_TURN = "lie beyond ±π"


def mask_of(masked: dist.MaskedDistribution) -> Mask:
    """That of a `MaskedDistribution`: True, False or an array."""
    return masked._mask


def scan_step(site: Site) -> Int[Array, ""] | int | None:
    """The step of the `scan` that is running the site, or None."""
    return site["infer"].get("_scan_current_index")


def is_scanned(site: Site) -> bool:
    """Whether the site holds all the steps of a finished `scan`, on its first axis."""
    return bool(site.get("_control_flow_done"))


def own_name(site: Site) -> str:
    """An enumerated `scan` runs its first steps apart, under prefixed names."""
    name = site["name"]
    while name.startswith("_PREV_"):
        name = name.removeprefix("_PREV_")
    return name


def is_jacobian_of(name: str, latent: str) -> bool:
    """Whether `potential_energy` would so name that site's Jacobian. Scopes add to the front."""
    return name.endswith(f"_{latent}_log_det")


def circular_factor(name: str) -> str | None:
    """If `CircularReparam` may have made this site, the name of the factor that has its density."""
    stem = name.removesuffix("_unwrapped")
    return None if stem == name else f"{stem}_factor"


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def is_discrete(site: Site) -> bool:
    return is_latent(site) and site["fn"].support.is_discrete


def samples(trace: Trace) -> Trace:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def latent_values(trace: Trace) -> Values:
    return {name: site["value"] for name, site in trace.items() if is_latent(site)}


def shape_of(site: Site) -> tuple[int, ...]:
    """Of the value that the site would draw."""
    return (*site["kwargs"]["sample_shape"], *site["fn"].shape())


def log_terms(site: Site) -> Array:
    """The site's part of the log density, row by row."""
    terms = site["fn"].log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


class Rows(NamedTuple):
    """A distribution without its masks, and which rows of its batch they leave in the density.

    `mask` is True, False, or an array that broadcasts against the batch of `bare`.
    """

    bare: dist.Distribution
    mask: Mask

    @property
    def has_array(self) -> bool:
        return not isinstance(self.mask, bool)

    def shape(self, value: ArrayLike) -> tuple[int, ...]:
        return jnp.shape(value)[: jnp.ndim(value) - self.bare.event_dim]

    def select(self, value: ArrayLike, kept: ArrayLike, otherwise: ArrayLike) -> Array:
        """`kept` in the unmasked rows of `value`'s site. Both have rows on their leading axes."""
        kept = jnp.asarray(kept)
        if self.mask is True:
            return kept
        rows = self.shape(value)
        mask = jnp.broadcast_to(self.mask, rows).reshape(rows + (1,) * (kept.ndim - len(rows)))
        return jnp.where(mask, kept, otherwise)


def rows_of(site: Site) -> Rows:
    """A row is an event of the innermost distribution, the least that a mask can remove."""
    fn = inner = site["fn"]
    masks = []
    while isinstance(inner, dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent):
        if isinstance(inner, dist.MaskedDistribution):
            masks.append((mask_of(inner), inner.event_dim))
        inner = inner.base_dist
    combined = True
    for mask, event_dim in masks:
        axes = (..., *[None] * (event_dim - inner.event_dim))
        combined = combined & (mask if isinstance(mask, bool) else mask[axes])
    return Rows(inner.expand(fn.shape()[: len(fn.shape()) - inner.event_dim]), combined)


def family(site: Site) -> type:
    bare = rows_of(site).bare
    return type(bare.base_dist if isinstance(bare, dist.ExpandedDistribution) else bare)


def bijection(site: Site) -> Any:
    """From real numbers onto the support, row by row.

    It is a `Transform`, whose own annotations do not say that it maps an array to an array.
    """
    try:
        return transforms.biject_to(rows_of(site).bare.support)
    except NotImplementedError as error:
        raise ValueError(
            f"NumPyro has no map from real numbers onto the support of site {site['name']!r}, "
            f"{site['fn'].support}. Reparameterise it with `numpyro.handlers.reparam`."
        ) from error


def by_row(site: Site, terms: Array) -> Array:
    """Sum over each row's own axes."""
    num_batch = len(rows_of(site).shape(site["value"]))
    return jnp.sum(terms, tuple(range(num_batch, jnp.ndim(terms))))


def log_jacobian(site: Site, free: Array) -> Array:
    """log |dx/dy| of each row, for the site's value x and its unconstrained form y."""
    return by_row(site, bijection(site).log_abs_det_jacobian(free, site["value"]))


def num_values(site: Site) -> int:
    return len(site["fn"].enumerate_support(expand=False))


def innermost(constraint: constraints.Constraint | None) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def walls_of(constraint: constraints.Constraint | None) -> tuple[ArrayLike, ArrayLike]:
    """Of each element, as far as they are constants of the model."""
    found = innermost(constraint)
    if isinstance(found, type(constraints.simplex)):
        return 0.0, 1.0
    low, high = getattr(found, "lower_bound", -np.inf), getattr(found, "upper_bound", np.inf)
    return -np.inf if is_traced(low) else low, np.inf if is_traced(high) else high


def is_circular(site: Site) -> bool:
    return innermost(rows_of(site).bare.support) is constraints.circular


def batch_shape(site: Site) -> tuple[int, ...]:
    """Of the site's terms in the density."""
    value = jnp.shape(site["value"])
    return np.broadcast_shapes(value[: len(value) - site["fn"].event_dim], site["fn"].batch_shape)


def why_no_sampler(fn: dist.Distribution) -> str:
    """A clause for a warning; empty if the distribution can be drawn from."""
    try:
        fn.sample(jax.random.key(0))
    except NotImplementedError:
        return "has no sampler"
    except ImportError:
        return "has a sampler that needs another package"
    return ""


def loose_axes(site: Site) -> list[int]:
    """The axes of the batch that are in no plate and no `scan`, counted from the right."""
    batch, plates = batch_shape(site), {frame.dim for frame in site["cond_indep_stack"]}
    axes = list(enumerate(batch, -len(batch)))[is_scanned(site) :]
    return [axis for axis, size in axes if size > 1 and axis not in plates]


def check_shapes(trace: Trace) -> None:
    """Refuse a value that does not fit its distribution, and observations that count many times."""
    for name, site in samples(trace).items():
        value, own = jnp.shape(site["value"]), tuple(site["fn"].shape())
        if any(a != b and 1 not in (a, b) for a, b in zip(value[::-1], own[::-1], strict=False)):
            raise ValueError(
                f"Site {name!r} has a value of shape {value}, but a distribution of shape {own}."
            )
        if not site["is_observed"] or rows_of(site).mask is False:
            continue
        event_dim = site["fn"].event_dim
        weights = (*jnp.shape(1 if site["scale"] is None else site["scale"]), *[1] * event_dim)
        whole = np.broadcast_shapes(value, own, weights)
        if family(site) is dist.Unit:
            value, own, whole, event_dim = value[:-1], own[:-1], whole[:-1], 0
        if _repeats(site, value, whole, event_dim):
            raise ValueError(
                f"Site {name!r} has observations of shape {value} and a distribution of shape "
                f"{own}. With any scale they broadcast to {whole}, so each observation counts many "
                "times. Give them one shape. If that is meant, give every axis a plate, or write "
                "the repeats out with `jnp.broadcast_to`."
            )


def _repeats(site: Site, value: tuple[int, ...], whole: tuple[int, ...], event_dim: int) -> bool:
    """Unless plates declare every axis. A single value, such as `obs=0`, is meant for all.

    So is one at each step of a `scan`, unless it meets as many values as there are steps.
    """
    is_by_step = is_scanned(site) and math.prod(value[1:]) == 1 and whole[0] not in whole[1:]
    if math.prod(value) == 1 or is_by_step:
        return False
    padded = (1,) * (len(whole) - len(value)) + value
    is_declared = not loose_axes(site) and whole[: len(whole) - event_dim] == batch_shape(site)
    axes = range(-event_dim if is_declared else -len(whole), 0)
    return any(padded[axis] < whole[axis] for axis in axes)


def outside(trace: Trace) -> Faults:
    """Observations outside their support, which NumPyro seeks only while it validates.

    Each wall is judged apart, since one may be fixed where the other is a parameter.
    """
    return {
        (name, fault): in_any_row(site, flags)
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
        rows = ~jnp.isfinite(bare.log_prob(value)) if if_not_finite else True
        found[name, fault] = in_any_row(site, flags, rows)
    return found


def _observed(trace: Trace) -> Trace:
    """A support that is not of whole events, as under interval censoring, is not the value's."""

    def has_support(bare: dist.Distribution) -> bool:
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


def _walls(support: constraints.Constraint) -> dict[str, ArrayLike]:
    sides = {_BELOW: "lower_bound", _ABOVE: "upper_bound"} if not support.event_dim else {}
    return {fault: getattr(support, x) for fault, x in sides.items() if hasattr(support, x)}


def _outside(site: Site) -> dict[str, Bool[Array, "..."]]:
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


def in_any_row(site: Site, flags: Array | bool, among: Array | bool = True) -> Bool[Array, ""]:
    """Whether an element is flagged in a row that is unmasked, and `among` those given."""
    bare, mask = rows_of(site)
    return jnp.any(mask & among & jnp.any(flags, tuple(range(-bare.event_dim, 0))))
