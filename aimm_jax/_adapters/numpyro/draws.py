"""From a position to the sites of a draw, and to its log prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.staging import replace
from ..prior import Position
from ..seeds import key_of
from .discrete import draw_summed
from .private import own_name
from .site import Site, Trace, is_continuous, is_discrete, latent_values
from .sites import Sites, Values, site_key


def constrain(position: Position, sites: Sites) -> dict[str, Any]:
    trace = sites.trace(sites.expand(position))
    if sites.summed or sites.unread:
        values = {name: site["value"] for name, site in trace.items() if is_continuous(site)}
        trace = complete(sites, values, key_of(position))
    draw = {name: trace[name]["value"] for name in sites.kept}
    for name in (*sites.idle, *sites.unread):
        # The observations say more than the arbitrary values behind them.
        merged = draw.get(name.removesuffix("_unobserved"))
        if name in draw and merged is not None and jnp.shape(merged) == jnp.shape(draw[name]):
            draw[name] = merged
    return draw


def complete(sites: Sites, values: Values, key: PRNGKeyArray) -> Trace:
    """The model at these values, with any discrete sites that they lack drawn given the rest."""
    summed_key, unread_key = jax.random.split(key)
    if not values.keys() >= set(sites.summed):
        values = values | draw_summed(sites, sites.trace_at(values), summed_key)

    def draw(site: Site) -> Array | None:
        if site["type"] != "sample" or site["name"] not in sites.unread:
            return None
        if site["name"] in values or site["name"] not in sites.kept:
            return None
        return site["fn"].sample(site_key(unread_key, site), site["kwargs"]["sample_shape"])

    model = handlers.substitute(replace(sites, unread=()).at({}), values)
    return handlers.trace(handlers.substitute(model, substitute_fn=draw)).get_trace()


def split(position: Position, sites: Sites) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log prior of the continuous sites, constrained, and the position's log Jacobian."""
    free = sites.expand(position)
    trace, summing = sites.trace(free), sites.priors_read_discrete
    log_prior = sites.joint(latent_values(trace), _Priors(sites), summing)
    if summing:
        log_prior -= sites.log_idle_values(trace)
    return log_prior, sites.log_jacobian(free, trace)


class _Priors(Messenger):
    """Drops the observations and the factors, and the discrete sites if no prior reads them."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or own_name(msg) in self.sites.angle_factors:
            return
        if msg["is_observed"] or (is_discrete(msg) and not self.sites.priors_read_discrete):
            msg["fn"], msg["intermediates"] = msg["fn"].mask(False), []
