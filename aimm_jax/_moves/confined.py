"""The independence move under the paper's B1 and B2: bounded jumps, and Q0 alone outside a set.

The proposal then depends on the state, so the acceptance ratio is no longer a ratio of weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import select
from .._base.random import log_uniform
from .independence import Points, log_ratio


class Placed(eqx.Module):
    """Points, with log Q_n at each and whether it lies in the compact set."""

    points: Points
    log_proposal: Float[Array, "*batch"]
    inside: Bool[Array, "*batch"]

    def log_weights(self, from_inside: Bool[Array, "*batch"]) -> Float[Array, "*batch"]:
        """log π(y) / q(y | x), where q is Q_n if x lies in the set and Q0 if not."""
        log_proposal = jnp.where(from_inside, self.log_proposal, self.points.log_start)
        return log_ratio(self.points.log_target, log_proposal)


def log_odds(x: Placed, y: Placed, max_jump: float) -> Float[Array, "*batch"]:
    """log π(y) q(x | y) / π(x) q(y | x); −inf if the jump is too long, or y has no density."""
    forward = y.log_weights(x.inside)
    near = jnp.linalg.norm(y.points.position - x.points.position, axis=-1) <= max_jump
    # A chain that has yet to find the support may jump any distance to it.
    allowed = (forward > -jnp.inf) & (near | (x.points.log_target == -jnp.inf))
    return jnp.where(allowed, forward - x.log_weights(y.inside), -jnp.inf)


def accept_confined(
    key: PRNGKeyArray, chains: Placed, proposed: Placed, max_jump: float
) -> tuple[Int[Array, "chains steps"], Bool[Array, "chains steps"]]:
    """As `accept_in_turn`, up to the first step that takes a chain across the set's edge."""
    shape = proposed.inside.shape
    steps = jnp.arange(shape[1], dtype=jnp.int32)

    def step(
        held: tuple[Placed, Array], new: tuple[Placed, Array, Array]
    ) -> tuple[tuple[Placed, Array], Array]:
        candidate, bar, index = new
        accepted = log_odds(held[0], candidate, max_jump) > bar
        held = select(accepted, candidate, held[0]), jnp.where(accepted, index, held[1])
        return held, held[1]

    in_turn = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), proposed)
    first = chains, jnp.full(shape[0], -1, jnp.int32)
    held = jax.lax.scan(step, first, (in_turn, log_uniform(key, shape[::-1]), steps))[1].T
    return held, held == steps[None]
