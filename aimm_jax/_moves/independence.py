"""The independence Metropolis–Hastings move, a block of transitions at a time.

A proposal does not depend on the chain's state. So a whole block is drawn and evaluated at once,
and only the comparison of weights runs in sequence.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._base.arrays import merged, select, take, xp
from .._base.programs import numerical
from .._base.random import branch, uniform
from .._base.staging import AbstractBatch, AbstractCarried, replace
from .._base.trees import float_dtype
from .._proposal.mixture import Mixture, propose
from .._target.defensive import Defensive
from .._target.target import Counters, Target


class Points(AbstractBatch):
    """A batch of flat points, with log π and log Q0 at each. A local move leaves the second NaN.

    `aux` is None unless the target has one. Points that are not made by `evaluate` take theirs from
    `Target.differentiate` or, if they never become a draw, from `Target.blank_aux`.
    """

    position: Float[Array, "*batch d"]
    log_target: Float[Array, "*batch"]
    log_start: Float[Array, "*batch"]
    aux: PyTree = None

    @classmethod
    def blank(cls, shape: tuple[int, ...], dimension: int) -> "Points":
        """Points of zero density, which accept any proposal that has some."""
        zeros: Any = np.zeros(shape, float_dtype())
        return cls(zeros[..., None].repeat(dimension, -1), zeros - np.inf, zeros)

    def log_tempered(self, temperature: Float[Array, ""] | float) -> Float[Array, "*batch"]:
        """log Q0^(1−t) π^t, which is −inf wherever π is zero, even at t = 0."""
        start = xp.where(temperature < 1, (1 - temperature) * self.log_start, 0)
        return xp.where(self.log_target > -np.inf, temperature * self.log_target + start, -np.inf)


def furnished(tree: PyTree, target: Target) -> PyTree:
    """`tree` with a blank `aux` in every batch of points that lacks the target's."""

    def is_bare(node: PyTree) -> bool:
        return isinstance(node, Points) and node.aux is None

    def furnish(node: PyTree) -> PyTree:
        return replace(node, aux=target.blank_aux(node.log_target.shape)) if is_bare(node) else node

    return jax.tree.map(furnish, tree, is_leaf=is_bare) if target.has_aux else tree


def evaluate(
    target: Target, position: Float[Array, "*batch d"], wanted: Bool[Array, "*batch"] | bool = True
) -> tuple[Points, Counters]:
    """Evaluate π and Q0. A point that is not finite is moved, and keeps zero density."""
    batch, flat = position.shape[:-1], position.reshape(-1, target.dimension)
    log_target, aux, counters = target.evaluate_with_aux(
        flat, jnp.broadcast_to(wanted, batch).ravel()
    )
    flat = target.spread_out(jnp.where(jnp.isfinite(flat), flat, target.start.centre[None]))
    points = Points(flat, log_target, target.start.log_prob(flat), aux)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), points), counters


class Proposal(AbstractCarried):
    """The paper's Q = ω Q0 + (1 − ω)·mixture. `start_share` is ω: 1 while the mixture is empty."""

    mixture: Mixture
    start_share: Float[Array, ""] | float

    def blend(self, log_start: Array, log_mixture: Array) -> Array:
        """log(ω Q0 + (1 − ω)·mixture), from the log densities of the two."""
        share = self.start_share
        return jnp.logaddexp(jnp.log(share) + log_start, jnp.log1p(-share) + log_mixture)

    def log_prob(self, points: Points) -> Float[Array, "*batch"]:
        """log Q."""
        return self.blend(points.log_start, self.mixture.log_prob(points.position))

    def log_weights(
        self, points: Points, temperature: Array | float = 1.0
    ) -> Float[Array, "*batch"]:
        """log W, the paper's importance weight π / Q."""
        return log_ratio(points.log_tempered(temperature), self.log_prob(points))

    def sample(
        self, key: PRNGKeyArray, start: Defensive, num: int, most_share: float = 1.0
    ) -> Float[Array, "num d"]:
        """Independent draws. If ω is known to be at most `most_share`, few of Q0 are made."""
        pick_key, start_key, mixture_key = branch(key, 3)
        picks = uniform(pick_key, (num,)) < self.start_share
        # Ten standard deviations over the expected need: more are wanted less than once in 1e12.
        stock = math.ceil(num * most_share + 10 * math.sqrt(num * most_share) + 10)
        defensive = start.sample(start_key, min(stock, num))
        if stock < num:
            defensive = take(defensive, jnp.cumsum(picks, dtype=jnp.int32) % stock)
        return select(picks, defensive, propose(self.mixture, mixture_key, num))


def log_ratio(log_target: Array, log_proposal: Array) -> Array:
    """log π − log Q, and −inf where either density is zero or has underflowed."""
    return xp.where(
        (log_target > -np.inf) & (log_proposal > -np.inf), log_target - log_proposal, -np.inf
    )


@numerical
def accept_in_turn(
    log_uniforms: Float[Array, "chains steps"],
    current: Float[Array, " chains"],
    proposed: Float[Array, "chains steps"],
) -> tuple[Int[Array, "chains steps"], Bool[Array, "chains steps"]]:
    """Accept each proposal with probability min(1, W′ / W), given the log weights.

    Returns the proposal that each chain holds after each step (−1 for its first state), and
    whether that step accepted.
    """
    steps = jnp.arange(proposed.shape[1], dtype=jnp.int32)
    bars = proposed - log_uniforms

    def step(
        held: tuple[Array, Array], new: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        bar, weight, index = new
        accepted = bar > held[0]
        held = jnp.where(accepted, weight, held[0]), jnp.where(accepted, index, held[1])
        return held, held[1]

    first = current, jnp.full(current.shape, -1, jnp.int32)
    held = jax.lax.scan(step, first, (bars.T, proposed.T, steps))[1].T
    return held, held == steps[None]


def follow(chains: Points, proposed: Points, held: Int[Array, "chains steps"]) -> Points:
    """The state of each chain after each step, gathered by the indices of `accept_in_turn`."""

    def gather(first: Array, block: Array) -> Array:
        rows = xp.maximum(held, 0) + block.shape[1] * np.arange(len(block), dtype=np.int32)[:, None]
        return select(held < 0, first[:, None], take(merged(block), rows))

    return jax.tree.map(gather, chains, proposed)


class Block(AbstractCarried):
    """Consecutive transitions of every chain. Only the first `length` of them count.

    `log_weights` are those of the independence proposals, from which the evidence comes.
    `held_log_weights`, where local moves are made too, are those of the states, and a step has
    `diverged` if the Hamiltonian move before it did.
    """

    position: Float[Array, "chains steps d"]
    log_target: Float[Array, "chains steps"]
    accepted: Bool[Array, "chains steps"]
    log_weights: Float[Array, "chains steps"]
    length: Int[Array, ""]
    held_log_weights: Float[Array, "chains steps"] | None = None
    aux: PyTree = None
    diverged: Bool[Array, "chains steps"] | None = None
