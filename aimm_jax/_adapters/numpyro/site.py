"""What one site of a NumPyro trace is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from ..._base.trees import is_traced
from ..._target.model import Support, support_of
from .private import Site, mask_of

Trace = dict[str, Site]

_LINKS: dict[type, str] = {transforms.IdentityTransform: "identity", transforms.ExpTransform: "log"}


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def is_discrete(site: Site) -> bool:
    return is_latent(site) and site["fn"].support.is_discrete


def samples(trace: Trace) -> Trace:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def latent_values(trace: Trace) -> dict[str, Array]:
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

    bare: Any
    mask: Any

    @property
    def has_array(self) -> bool:
        return not isinstance(self.mask, bool)

    def shape(self, value: Any) -> tuple[int, ...]:
        return jnp.shape(value)[: jnp.ndim(value) - self.bare.event_dim]

    def select(self, value: Any, kept: Any, otherwise: Any) -> Array:
        """`kept` in the unmasked rows of `value`'s site. Both have rows on their leading axes."""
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
    combined: Any = True
    for mask, event_dim in masks:
        axes = (..., *[None] * (event_dim - inner.event_dim))
        combined = combined & (mask if isinstance(mask, bool) else mask[axes])
    return Rows(inner.expand(fn.shape()[: len(fn.shape()) - inner.event_dim]), combined)


def family(site: Site) -> type:
    bare = rows_of(site).bare
    return type(bare.base_dist if isinstance(bare, dist.ExpandedDistribution) else bare)


def bijection(site: Site) -> Any:
    """From real numbers onto the support, row by row."""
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
    return by_row(site, bijection(site).log_abs_det_jacobian(free, site["value"]))


def num_values(site: Site) -> int:
    return len(site["fn"].enumerate_support(expand=False))


def link(site: Site) -> str | None:
    found = bijection(site)
    while isinstance(found, transforms.IndependentTransform):
        found = found.base_transform
    return _LINKS.get(type(found))


def innermost(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def walls_of(constraint: Any) -> tuple[Any, Any]:
    """Of each element, as far as they are constants of the model."""
    found = innermost(constraint)
    if isinstance(found, type(constraints.simplex)):
        return 0.0, 1.0
    low, high = getattr(found, "lower_bound", -np.inf), getattr(found, "upper_bound", np.inf)
    return -np.inf if is_traced(low) else low, np.inf if is_traced(high) else high


def is_circular(site: Site) -> bool:
    return innermost(rows_of(site).bare.support) is constraints.circular


def is_interval(site: Site) -> bool:
    return isinstance(innermost(rows_of(site).bare.support), constraints.interval)


def support(site: Site) -> Support:
    walls = walls_of(rows_of(site).bare.support)
    return support_of(site["name"], jnp.shape(site["value"]), walls, is_circular(site))


def batch_shape(site: Site) -> tuple[int, ...]:
    """Of the site's terms in the density."""
    value = jnp.shape(site["value"])
    return np.broadcast_shapes(value[: len(value) - site["fn"].event_dim], site["fn"].batch_shape)


def dims(site: Site) -> tuple[str, ...]:
    """Each axis takes the name of its plate, if it has one."""
    shape = jnp.shape(site["value"])
    names = [f"{site['name']}_dim_{i}" for i in range(len(shape))]
    num_batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for frame in site.get("cond_indep_stack", ()):
        axis = -1 if frame.dim is None else num_batch + frame.dim
        if axis >= 0 and shape[axis] == frame.size:
            names[axis] = frame.name
    return tuple(names)
