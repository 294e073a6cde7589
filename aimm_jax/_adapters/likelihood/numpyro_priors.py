"""NumPyro's distributions as priors: by its own map to the support, scaled to the prior's draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions
from numpyro.distributions import Distribution, biject_to, transforms
from numpyro.distributions import TransformedDistribution as Transformed

from ..._base.programs import bookkeeping
from ..._base.staging import is_eager
from ..._base.trees import float_dtype, is_traced
from ..._diagnostics.agreement import NUM_DRAWS, compare_with_draws
from ..numpyro.site import innermost
from .priors import AbstractPrior, Flat, Placed, inside, like

_PILOT_DRAWS = 1024
# The outer of these quantiles lie two sds from a normal's median. Scaled by them, a standard normal
# covers most of a prior even if that is skewed or has heavy tails.
_LEVELS = (0.023, 0.5, 0.977)
# Draws cannot test a density if over this share of them have been rounded to one extreme value.
_MOST_PILED = 0.005


def read_numpyro(distribution: Distribution) -> AbstractPrior | None:
    """None if the distribution is discrete, or has no map to its support."""
    core = _core(distribution)
    improper = distributions.ImproperUniform | distributions.MaskedDistribution | distributions.Unit
    if isinstance(_unwrapped(distribution)[0], improper):
        raise ValueError("it is not normalised, so there would be no evidence")
    if distribution.is_discrete or isinstance(core, distributions.Delta):
        return None
    if isinstance(core, distributions.Uniform):
        return Flat(*_walls(distribution))
    try:
        prior = _Standardised(distribution, *_measure(distribution))
    except NotImplementedError:
        return None
    if is_eager() and not is_traced(prior) and _differs_from_its_draws(prior):
        raise ValueError(
            "its `log_prob`, on its `support`, is not the normalised density of its `sample`. "
            "Mend one of the three, or write it as a `prior_transform`"
        )
    return prior


def _core(distribution: Distribution) -> Distribution:
    while isinstance(distribution, distributions.Independent | distributions.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _unwrapped(distribution: Distribution) -> tuple[Distribution, list[transforms.Transform]]:
    """A distribution whose `support` can be trusted, and the transforms that lead on from it.

    That of a `TransformedDistribution` is all that its last transform could reach from anywhere.
    """
    core = _core(distribution)
    if not isinstance(core, Transformed) or type(core).support is not Transformed.support:
        return core, []
    base, earlier = _unwrapped(core.base_dist)
    return base, [*earlier, *core.transforms]


def _bijection(distribution: Distribution) -> Any:
    base, steps = _unwrapped(distribution)
    onto = biject_to(base.support)
    return transforms.ComposeTransform([onto, *steps]) if steps else onto


def _walls(distribution: Distribution) -> tuple[Array, Array]:
    base, steps = _unwrapped(distribution)
    if any(step.domain.event_dim or step.codomain.event_dim for step in steps):
        base, steps = distribution, []
    support = innermost(base.support)
    walls = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    low, high = (jnp.broadcast_to(jnp.asarray(x, float), distribution.shape()) for x in walls)
    for step in steps:
        # A bijection of the line is monotone.
        ends = jnp.stack([step(low), step(high)])
        low = jnp.where(jnp.isnan(ends), -jnp.inf, ends).min(axis=0)
        high = jnp.where(jnp.isnan(ends), jnp.inf, ends).max(axis=0)
    return low, high


@bookkeeping
def _measure(distribution: Distribution) -> tuple[Array, Array, Array]:
    """The centre and scale of the unbounded draws, and which elements of a draw vary."""
    draws = distribution.sample(jax.random.key(0, impl="threefry2x32"), (_PILOT_DRAWS,))
    draws = jnp.asarray(draws, float_dtype())
    free = jax.vmap(_bijection(distribution).inv)(draws)
    free = jnp.where(jnp.isfinite(free), free, jnp.nan)
    low, centre, high = jnp.nanquantile(free, jnp.array(_LEVELS), axis=0)
    scale = jnp.maximum(high - centre, centre - low) / 2
    # A correlation matrix has constant elements. A scalar that looks constant is badly rounded.
    varying = (jnp.ptp(draws, axis=0) > 0) | (distribution.event_dim < 2)
    return centre, jnp.where(scale > 0, scale, 1), varying


def _log_prob(distribution: Distribution, x: Array) -> Array:
    return jnp.sum(distribution.log_prob(x)).astype(x.dtype)


class _Standardised(AbstractPrior):
    """x = b(centre + scale z), for NumPyro's bijection b onto the support."""

    distribution: Distribution
    centre: Array
    scale: Array
    is_varying: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def varying(self) -> Array:
        return self.is_varying

    def on_circle(self) -> AbstractPrior:
        return _Reweighted(*_walls(self.distribution), self.distribution)

    def place(self, z: Array) -> Placed:
        centre, scale = like(z, self.centre, self.scale)
        free, transform = centre + scale * z, _bijection(self.distribution)
        x = transform(free)
        log_slope = jnp.sum(transform.log_abs_det_jacobian(free, x)) + jnp.sum(jnp.log(scale))
        x = inside(x, *_walls(self.distribution))
        log_prior = _log_prob(self.distribution, x)
        # Far out, rounding leaves a simplex or a matrix outside its support.
        is_valid = jnp.isfinite(log_prior + log_slope)
        x = jnp.where(is_valid, x, transform(centre))
        return Placed(x, jnp.where(is_valid, log_prior + log_slope, -jnp.inf), log_prior)


def _differs_from_its_draws(prior: _Standardised) -> bool:
    z = np.asarray(_draw(prior))
    is_piled = ~np.isfinite(z) | (z == z.min(axis=0)) | (z == z.max(axis=0))
    if is_piled.mean(axis=0).max(initial=0) > _MOST_PILED:
        return False
    return compare_with_draws(z, lambda z: _log_bases(prior, z)).differs


@bookkeeping
def _draw(prior: _Standardised) -> Array:
    draws = prior.distribution.sample(jax.random.key(1, impl="threefry2x32"), (NUM_DRAWS,))
    inverse = _bijection(prior.distribution).inv
    return jax.vmap(lambda x: (inverse(x) - prior.centre) / prior.scale)(jnp.asarray(draws, float))


@bookkeeping
def _log_bases(prior: _Standardised, z: np.ndarray) -> Array:
    return jax.vmap(prior.place)(jnp.asarray(z)).log_base


class _Reweighted(Flat):
    """A prior on an interval by way of the uniform one, whose map has no cut on a circle."""

    distribution: Distribution

    def place(self, z: Array) -> Placed:
        x, log_base, log_flat = super().place(z)
        log_prior = _log_prob(self.distribution, x)
        return Placed(x, log_base + log_prior - log_flat, log_prior)
