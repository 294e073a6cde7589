"""A model's prior as a start on the unconstrained scale, its check, and what users are told of it.

Each site is drawn from its prior given the sites before it. Where that cannot be done, a normal on
the unconstrained scale stands in. Either way the product over sites is a normalised density.
"""

import abc
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._diagnostics.status import SamplingWarning
from .._target.agreement import Agreement, compare_with_draws, pilot_keys

Position = dict[str, Array]
# Whether each site that has a sampler is drawn from its prior. Any other gets the stand-in.
Flags = dict[str, Any]

STAND_IN_SCALE = 2.0
_PILOT_DRAWS = 256
# A prior is too vague to start from if over this share of its draws lie more than e to this power
# from the typical one, or round to one value: Gamma(0.001, 0.001) puts half its mass under 1e-300.
_VAGUE_SHARE = 0.05
_VAGUE_LOG_RANGE = 20.0


class AbstractSites(eqx.Module):
    """A model's continuous latent sites, with its data."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, flags: Flags) -> Position: ...

    @abc.abstractmethod
    def log_start(self, position: Position, flags: Flags) -> Float[Array, ""]:
        """The density of `draw`."""

    @abc.abstractmethod
    def log_jacobians(self, position: Position) -> dict[str, Array]:
        """The log Jacobian determinant of each site's map to its support."""


class Prior(eqx.Module):
    sites: AbstractSites
    flags: Flags

    @classmethod
    def of(cls, sites: AbstractSites, drawable: Iterable[str], bounded: Iterable[str]) -> "Prior":
        """Use the prior of every `drawable` site, but for the `bounded` ones that prove vague."""
        flags: Flags = dict.fromkeys(drawable, np.ones((), bool))
        doubtful = {name: flags[name] for name in bounded if name in flags}
        return cls(sites, flags | (_pilot(cls(sites, flags), doubtful) if doubtful else {}))

    def sample(self, key: PRNGKeyArray) -> Position:
        return self.sites.draw(key, self.flags)

    def log_prob(self, position: Position) -> Float[Array, ""]:
        return self.sites.log_start(position, self.flags)


def _pilot(prior: Prior, doubtful: Flags) -> Flags:
    draws = jax.vmap(prior.sample)(pilot_keys(_PILOT_DRAWS))
    log_jacobians = jax.vmap(prior.sites.log_jacobians)(draws)
    return {name: ~_is_vague(draws[name], log_jacobians[name]) for name in doubtful}


def _is_vague(draws: Float[Array, "n *site"], log_jacobians: Array) -> Bool[Array, ""]:
    draws = draws.reshape(len(draws), -1)
    sizes = jnp.sum(log_jacobians.reshape(len(draws), -1), axis=1) / draws.shape[1]
    far = ~(jnp.abs(sizes - jnp.mean(sizes)) < _VAGUE_LOG_RANGE)
    clipped = (draws == draws.min(0, keepdims=True)) | (draws == draws.max(0, keepdims=True))
    shares = jnp.append(jnp.mean(clipped.astype(float), axis=0), jnp.mean(far.astype(float)))
    return jnp.max(shares) > _VAGUE_SHARE


def draw_stand_in(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return STAND_IN_SCALE * jax.random.normal(key, shape)


def log_stand_in(value: Array) -> Array:
    """The stand-in's density, element by element."""
    return jax.scipy.stats.norm.logpdf(value, scale=STAND_IN_SCALE)


def check_sites(
    draws: Mapping[str, Any],
    log_densities: Callable[[dict[str, np.ndarray]], Mapping[str, Any]],
    names: Iterable[str],
) -> dict[str, Agreement]:
    """Test the density of each named site, given its parents, against the site's own draws.

    `draws` are joint draws on the unconstrained scale, `agreement.NUM_DRAWS` along a leading axis.
    `log_densities` maps such a batch to each site's log density, Jacobian included: one value for
    each draw, or for each element if the site's elements are independent given its parents.

    A site that `differs` cannot be part of a start, and leaves the model without an evidence.
    `fitted.fit_start(draws)` is a start that is valid whatever the densities are.
    """
    batch = {name: np.asarray(values) for name, values in draws.items()}

    def check(name: str) -> Agreement:
        return compare_with_draws(batch[name], lambda x: log_densities(batch | {name: x})[name])

    return {name: check(name) for name in names}


def warn_of_start(reasons: Mapping[str, str], used: str) -> None:
    """Say which start was `used` for sites whose prior, for these reasons, could not be."""
    if reasons:
        causes = "; ".join(f"the prior of {name!r} {why}" for name, why in reasons.items())
        warn(
            f"The start is not the prior: {causes}. In its place is {used}. A mode far from there "
            "may be missed: pass `start` to `sample` to look elsewhere."
        )


def warn_of_evidence(reasons: Mapping[str, str]) -> None:
    """Say why it is meaningless. Each reason is a clause that follows the name of its site."""
    if reasons:
        causes = "; ".join(f"{name!r} {why}" for name, why in reasons.items())
        warn(
            f"`log_evidence` is no marginal likelihood: {causes}. The draws are valid if the "
            "posterior is proper."
        )


def warn(message: str) -> None:
    """Warn at the user's line, which calls `from_...`, `read_model` and a `warn_of_...` in turn."""
    warnings.warn(message, SamplingWarning, stacklevel=5)
