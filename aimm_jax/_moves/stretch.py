"""A move for heavy tails: a random walk on the log of a walker's distance from a centre.

A power law falls exponentially on that scale, so a chain reaches any quantile in a few moves.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import count_below, select, take, xp
from .._base.random import to_normal, uniforms
from .._base.staging import AbstractCarried
from .._target.target import Counters, Target
from .independence import Points, evaluate

# A move tries so many stretches, each by a factor whose log has this sd.
_TRIES, _LOG_SD = 4, 1.0


class Stretches(AbstractCarried):
    """Ways to scale a point's distance from a `centre`: all of it if the way `is_radial`, and else
    that in one `coordinate`, by going along a `direction` whose own entry is 1."""

    centre: Float[Array, "ways d"]
    direction: Float[Array, "ways d"]
    coordinate: Int[Array, " ways"]
    is_radial: Bool[Array, " ways"]

    def apply(
        self, points: Float[Array, "ways d"], log_factors: Float[Array, " ways"]
    ) -> tuple[Float[Array, "ways d"], Float[Array, " ways"]]:
        """Each point stretched in its own way, and the log Jacobian."""
        offsets = points - self.centre
        along = xp.take_along_axis(offsets, self.coordinate[:, None], axis=1) * self.direction
        moved = points + xp.expm1(log_factors)[:, None] * select(self.is_radial, offsets, along)
        return moved, xp.where(self.is_radial, points.shape[1] * log_factors, log_factors)


# Ways, and which of them are used.
Tails = tuple[Stretches, Bool[Array, " ways"]]


def stretch(
    key: PRNGKeyArray, target: Target, walkers: Points, ways: Stretches, used: Bool[Array, " ways"]
) -> tuple[Points, Counters]:
    """Metropolis steps, each in one of the `used` ways at random."""
    ends = jnp.cumsum(used.astype(float))

    def step(
        carry: tuple[Points, Counters], chances: Array
    ) -> tuple[tuple[Points, Counters], None]:
        (walkers, counters), (pick, noise, accept) = carry, chances
        chosen = count_below(ends, pick * ends[-1])
        own = jax.tree.map(lambda x: take(x, chosen), ways)
        position, log_jacobian = own.apply(walkers.position, _LOG_SD * to_normal(noise))
        proposed, spent = evaluate(target, position)
        accepted = jnp.log(accept) < proposed.log_target + log_jacobian - walkers.log_target
        return (select(accepted, proposed, walkers), counters.counting(spent)), None

    (chances,) = uniforms(key, (_TRIES, 3, len(walkers.position)))
    return jax.lax.scan(step, (walkers, Counters.empty(target.dimension)), chances)[0]
