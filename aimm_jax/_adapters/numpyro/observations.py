"""A model's observed values, and new ones drawn at each draw of the posterior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._result.batches import at_each_draw
from ..._target.model import AbstractObservations
from .draws import complete
from .pointwise import holds_observations, unmasked
from .site import Site, Trace, batch_shape, family, latent_values, samples
from .sites import Sites, Values, site_key
from .survey import Survey, depends, why_no_sampler


@dataclasses.dataclass(frozen=True, eq=False)
class Observations(AbstractObservations):
    """Each site has the rows that its pointwise log-likelihood has."""

    sites: Sites
    survey: Survey

    def data(self) -> dict[str, np.ndarray]:
        def observed(values: Values, sites: Sites) -> Values:
            found = _observed(sites, sites.trace_at(values))
            return {name: self._rows(site, site["value"]) for name, site in found.items()}

        @jax.jit
        def fixed(sites: Sites) -> Values:
            values = latent_values(sites.trace({}))
            # A residual that is given as `obs` is no datum.
            varies = depends(lambda values: observed(values, sites), values)
            return {name: x for name, x in observed(values, sites).items() if not varies[name]}

        return {name: np.array(x) for name, x in fixed(self.sites).items() if x.size}

    def predict(self, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
        def one(numbered: tuple[Values, Array], sites: Sites) -> Values:
            values, number = numbered
            key = jax.random.fold_in(jax.random.key(np.uint32(seed), impl="threefry2x32"), number)
            return {
                name: self._rows(site, fn.sample(site_key(key, site)))
                for name, site in _observed(sites, complete(sites, values, key)).items()
                if not why_no_sampler(fn := site["fn"].expand(batch_shape(site)))
            }

        names = (*self.survey.latent, *self.sites.summed)
        values = {name: draws[name] for name in names if name in draws}
        shape = next(iter(values.values())).shape[:2]
        numbers = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
        return {n: x for n, x in at_each_draw(one, (values, numbers), self.sites).items() if x.size}

    def _rows(self, site: Site, value: Array) -> Array:
        event = tuple(site["fn"].event_shape)
        value = jnp.broadcast_to(value, batch_shape(site) + event)
        if not self.survey.masked_data.get(site["name"]):
            return value
        return unmasked(value, self.sites, site["name"], len(event))


def _observed(sites: Sites, trace: Trace) -> Trace:
    return {
        name: site
        for name, site in samples(trace).items()
        if holds_observations(sites, site) and family(site) is not dist.Unit
    }
