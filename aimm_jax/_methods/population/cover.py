"""The proposal Q, and how well it covers the target."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.numerics import bisect, finite, select, sort
from ..._base.programs import compiled
from ..._base.random import onward
from ..._base.staging import AbstractCarried
from ..._base.trees import float_dtype
from ..._mixture.mixture import Mixture
from ..._moves.independence import Proposal
from ..._problem.defensive import Defensive

# Q0's share of the proposals: it bounds the weights, and keeps looking for missed modes.
_START_SHARE = 0.02
# Q0 proposes only within this many of its sds, since solvers turn stiff and code raises far from
# the prior. The mixture goes wherever it has found mass, so the target is not cut.
_START_SDS = 4.0
# The cover is good above this acceptance, if no W is over this many times Z.
_GOOD_ACCEPTANCE, _GOOD_WEIGHT = 0.7, 6.0
# A W of this many times Z shows a shape that ellipsoids follow only as far as they have been led.
_ROUGH_WEIGHT = 30.0
# Below this acceptance the proposals may lie beside the mass, and walkers go to look for it.
_CREDIBLE_ACCEPTANCE = 0.3
# Independence steps alone are thinned by at most this factor.
_MOST_THIN = 8


class Cover(AbstractCarried):
    """The acceptance of independent proposals, the log of the greatest W / Z, and log Z."""

    acceptance: Float[Array, ""]
    log_heaviest: Float[Array, ""]
    log_evidence: Float[Array, ""]

    @classmethod
    def unknown(cls) -> "Cover":
        values: Any = np.array([0, 0, -np.inf], float_dtype())
        return cls(*values)

    @classmethod
    def of(cls, log_weights: Float[Array, " n"]) -> "Cover":
        """From log W at independent proposals alone."""
        top = jnp.max(log_weights)
        weights = finite(jnp.exp(log_weights - top))
        mean = jnp.mean(weights)
        acceptance = finite(jnp.mean(jnp.minimum(weights, jnp.roll(weights, 1))) / mean)
        return cls(acceptance, -jnp.log(mean), top + jnp.log(mean))

    @property
    def is_good(self) -> Bool[Array, ""]:
        return (self.acceptance > _GOOD_ACCEPTANCE) & (self.log_heaviest < math.log(_GOOD_WEIGHT))

    @property
    def is_rough(self) -> Bool[Array, ""]:
        return self.log_heaviest > math.log(_ROUGH_WEIGHT)

    @property
    def is_credible(self) -> Bool[Array, ""]:
        return self.acceptance > _CREDIBLE_ACCEPTANCE

    def thin(self) -> Array:
        """The independence steps that make about half an effective draw. A state of weight W holds
        a chain for W / Z of them, though few states do."""
        steps = jnp.maximum(
            _GOOD_ACCEPTANCE / self.acceptance,
            jnp.sqrt(2 * jnp.exp(self.log_heaviest) / _GOOD_WEIGHT),
        )
        return jnp.ceil(jnp.clip(finite(steps, 1), 1, _MOST_THIN)).astype(jnp.int32)


def degrees_of_freedom(dimension: int) -> int:
    """Of every component. The tails bound a normal's weights, at little cost in acceptance."""
    return 10 + 2 * dimension


def proposal(start: Defensive, mixture: Mixture) -> Proposal:
    room = _START_SDS * start.spread
    limits = start.centre - room, start.centre + room
    return Proposal(mixture, _START_SHARE, limits, start.stand_in())


@compiled
def draw_proposals(
    key: PRNGKeyArray, start: Defensive, mixture: Mixture, wanted: Bool[Array | np.ndarray, " n"]
) -> tuple[PRNGKeyArray, Float[Array, "n d"]]:
    """The next key, and independent draws of Q. One that is not `wanted` is NaN."""
    key, draw_key = onward(key)
    draws = proposal(start, mixture).sample(draw_key, start, len(wanted), _START_SHARE)
    return key, select(wanted, draws, jnp.full_like(draws, jnp.nan))


def pool(
    held: Float[Array, " m"], proposed: Float[Array, " n"]
) -> tuple[Float[Array, " m+n"], Float[Array, ""]]:
    """From log W at draws of π and of Q: log weights that make them one sample of π, and log Z.

    A point weighs W / (W + Z n / m), which is bounded, and the bridge's Z makes those sum to m.
    """
    both, m = jnp.concatenate([held, proposed]), len(held)
    guess = finite(sort(both)[-m], jnp.max(both))

    def log_shares(level: Array) -> Array:
        return -jnp.logaddexp(0, level - (both - guess))

    def is_low(level: Array) -> Array:
        return jnp.sum(1 / (1 + jnp.exp(level - (both - guess)))) > m

    level = bisect(is_low, jnp.array(-16.0), jnp.array(16.0), 14)
    return log_shares(level), guess + level - math.log(len(proposed) / m)
