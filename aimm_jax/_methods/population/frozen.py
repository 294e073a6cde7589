"""The kept draws: ordinary Metropolis–Hastings chains, with a mixture that no longer changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._base.numerics import pick, select
from ..._base.programs import compiled
from ..._base.random import branch, split
from ..._base.staging import AbstractCarried, replace
from ..._moves.hamiltonian import hamiltonian
from ..._moves.independence import Block, Points, Proposal, independence_block
from ..._moves.local import Blend, blended_step
from ..._problem.target import Tally, Target
from ..._problem.warped import WarpedTarget
from .constants import START_SHARE
from .state import Heaviest, Tuning


class Chains(AbstractCarried):
    """What a block reads and writes. `points` are by chain and subchain; `steps` is its size."""

    key: PRNGKeyArray
    points: Points
    tally: Tally
    heaviest: Heaviest
    steps: int = eqx.field(static=True)


@compiled
def on_blocks(
    target: Target, proposal: Proposal, chains: Chains, limit: Int[Array, ""]
) -> tuple[Chains, Block]:
    """Independence steps alone, along the first subchain of each chain."""
    key, block_key = split(chains.key)
    first, length = jax.tree.map(lambda x: x[:, 0], chains.points), jnp.minimum(limit, chains.steps)
    last, block, tally = independence_block(
        block_key, target, proposal, first, chains.steps, length, START_SHARE
    )
    points = jax.tree.map(lambda subchains, x: subchains.at[:, 0].set(x), chains.points, last)
    # A proposal that outweighs its chain's state is always accepted, so it is in the block.
    log_weights = jnp.where(block.accepted, block.log_weights, -jnp.inf).ravel()
    flat = block.position.reshape(-1, target.dimension), block.log_target.ravel(), log_weights
    position, log_target, log_weight = pick(flat, jnp.argmax(log_weights))
    new = Heaviest(position, log_target, target.start.log_prob(position[None])[0], log_weight)
    heaviest = select(log_weight > chains.heaviest.log_weight, new, chains.heaviest)
    block = replace(block, held_log_weights=jnp.full_like(block.log_weights, -jnp.inf))
    return Chains(key, points, chains.tally + tally, heaviest, chains.steps), block


@compiled
def in_subchains(
    target: Target, proposal: Proposal, tuning: Tuning, chains: Chains, limit: Int[Array, ""]
) -> tuple[Chains, Block]:
    """An independence step and a local one in each transition.

    A local step depends on the state, so the batch comes from many subchains moving side by side.
    """
    (num_chains, subchains), has_gradient = chains.points.log_target.shape, target.has_gradient
    keys = split(chains.key, chains.steps // subchains + 1)

    def sweep(carry: tuple[Points, Tally], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (walkers, tally), (key, turn) = carry, inputs
        far_key, near_key = branch(key)
        wanted = turn * subchains < limit
        walkers, far, spent = independence_block(
            far_key, target, proposal, walkers, 1, wanted.astype(jnp.int32), START_SHARE
        )
        if has_gradient:
            step = tuning.leapfrog_step
            walkers, _, more = hamiltonian(near_key, target, proposal.mixture, walkers, 1.0, step)
        else:
            blend = Blend(0.0, 1.0, tuning.local_step)
            walkers, trial = blended_step(near_key, target, proposal, walkers, 1.0, blend, wanted)
            more = trial.tally
        kept = walkers.position, walkers.log_target, far.accepted[:, 0], far.log_weights[:, 0]
        kept = (*kept, proposal.log_weights(walkers), walkers.aux)
        return (walkers, tally + spent + more), kept

    def by_chain(x: Array) -> Array:
        by_turn = x.reshape(len(x), num_chains, subchains, *x.shape[2:])
        return jnp.swapaxes(by_turn, 0, 1).reshape(num_chains, chains.steps, *x.shape[2:])

    walkers = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chains.points)
    turns = jnp.arange(len(keys) - 1, dtype=jnp.int32)
    (walkers, tally), kept = jax.lax.scan(sweep, (walkers, chains.tally), (keys[1:], turns))
    points = jax.tree.map(lambda x, like: x.reshape(like.shape), walkers, chains.points)
    position, log_target, accepted, log_weights, held, aux = jax.tree.map(by_chain, kept)
    block = Block(
        position, log_target, accepted, log_weights, jnp.minimum(limit, chains.steps), held, aux
    )
    return replace(chains, key=keys[0], points=points, tally=tally), block


def unwarp(target: Target, block: Block) -> Block:
    """A block of `target`, with its states and their log densities in the unwarped space."""
    return _unwarp(target, block) if isinstance(target, WarpedTarget) else block


@compiled
def _unwarp(target: WarpedTarget, block: Block) -> Block:
    shape = block.position.shape
    position, log_jacobian = target.unwarp(block.position.reshape(-1, shape[-1]))
    log_target = block.log_target - log_jacobian.reshape(shape[:-1])
    return replace(block, position=position.reshape(shape), log_target=log_target)
