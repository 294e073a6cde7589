"""The log-likelihood of each observation at one draw, for cross-validation."""

import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Int
from numpyro.primitives import Messenger

from .masks import array_masks
from .private import own_name
from .site import Site, batch_shape, family, rows_of, samples
from .sites import Sites, Values
from .survey import Survey


def log_likelihood(read: Sites | None, survey: Survey, draw: Values, sites: Sites) -> Values:
    """Masked rows are no observations, and are left out if `read`, the concrete sites, is given."""
    values = {name: jnp.asarray(draw[name]) for name in survey.latent}
    trace = sites.trace_at(values)
    terms = {}
    for name, site in samples(trace).items():
        if not holds_observations(sites, site):
            continue
        if name in survey.discrete_readers:
            terms[name] = _given_the_rest(sites, values, site)
        else:
            terms[name] = site["fn"].log_prob(site["value"])
        if read is not None and survey.masked_data.get(name):
            terms[name] = unmasked(terms[name], read, name)
    return {name: x for name, x in terms.items() if x.size}


def holds_observations(sites: Sites, site: Site) -> bool:
    """A factor with a value for each row is a likelihood, and a single one a penalty."""
    if site["name"] in (*sites.unread, *sites.angle_factors):
        return False
    is_penalty = family(site) is dist.Unit and not batch_shape(site)
    return site["is_observed"] and rows_of(site).mask is not False and not is_penalty


def unmasked(values: Array, read: Sites, name: str, event_dim: int = 0) -> Array:
    """The rows that the site's mask leaves, on one axis unless that is all of them."""
    with jax.core.eval_context():
        mask = np.asarray(array_masks(read)[name])
    batch, event = values.shape[: values.ndim - event_dim], values.shape[values.ndim - event_dim :]
    mask = mask.reshape(*batch, -1).any(axis=-1)
    return values if mask.all() else values.reshape(-1, *event)[np.flatnonzero(mask)]


def _given_the_rest(sites: Sites, values: Values, site: Site) -> Array:
    """log p(y_i | the other observations), with the discrete sites summed out.

    Where each row has a discrete site of its own, as in a mixture, this is log p(y_i). Where rows
    share them, as in a hidden Markov model, it is what leaving one out calls for.
    """
    shape = batch_shape(site)
    size = math.prod(shape)
    # The last index is no row's, and gives the whole density.
    joints = jax.lax.map(
        lambda index: sites.joint(values, _Without(site["name"], index)), jnp.arange(size + 1)
    )
    return (joints[-1] - joints[:-1]).reshape(shape)


class _Without(Messenger):
    """Masks one row of a site. Rows are counted on through the pieces of a `scan`."""

    def __init__(self, name: str, index: Int[Array, ""]) -> None:
        self.name, self.index, self.seen = name, index, 0
        super().__init__()

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and own_name(msg) == self.name:
            value = jnp.shape(msg["value"])
            plates = [(f.size, *[1] * (-f.dim - 1)) for f in msg["cond_indep_stack"] if f.dim]
            own = () if family(msg) is dist.Unit else value[: len(value) - msg["fn"].event_dim]
            shape = np.broadcast_shapes(own, *plates)
            rows = self.seen + np.arange(math.prod(shape)).reshape(shape)
            self.seen += rows.size
            msg["fn"] = msg["fn"].mask(self.index != rows)
