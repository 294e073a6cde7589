"""The kept draws: ordinary Metropolis–Hastings chains, with a mixture that no longer changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._base.numerics import pick, select
from ..._base.programs import compiled
from ..._base.random import branch, split
from ..._base.staging import AbstractCarried, on_host, replace
from ..._base.trees import namespace
from ..._moves.hamiltonian import NUM_LEAPFROG_STEPS, hamiltonian
from ..._moves.independence import Block, Points, Proposal, independence_block
from ..._moves.local import Blend, blended_step
from ..._moves.turn import turn
from ..._problem.target import Tally, Target
from ..._problem.warped import WarpedTarget
from .constants import LEAST_ACCEPTANCE, LOCAL_MOVES, START_SHARE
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


def _period(target: Target) -> int:
    """Independence steps for each local move. They get about as many evaluations as it does, since
    only they pass between modes and weigh the tails."""
    return NUM_LEAPFROG_STEPS if target.has_gradient else 1


def local_thin(target: Target, tuning: Tuning) -> Int[Array, ""]:
    """Transitions for each kept draw, where local moves are made."""
    acceptance = on_host(tuning.acceptance)
    thins = np.array(LOCAL_MOVES, np.int32) * _period(target)
    return namespace(acceptance).where(acceptance < LEAST_ACCEPTANCE, *thins)


@compiled
def in_subchains(
    target: Target, proposal: Proposal, tuning: Tuning, chains: Chains, limit: Int[Array, ""]
) -> tuple[Chains, Block]:
    """Sweeps of one local move and some independence steps. Each of those ends a transition.

    A local move depends on the state, so the batch comes from many subchains moving side by side.
    """
    (num_chains, subchains), period = chains.points.log_target.shape, _period(target)
    length = jnp.minimum(limit, chains.steps)
    firsts = jnp.arange(0, chains.steps // subchains, period, dtype=jnp.int32)
    keys = split(chains.key, len(firsts) + 1)

    def sweep(carry: tuple[Points, Tally], inputs: tuple[Array, Array]) -> tuple[tuple, Block]:
        (walkers, tally), (key, first) = carry, inputs
        far_key, near_key, turn_key = branch(key, 3)
        walkers, wanted = turn(turn_key, target, walkers), length // subchains - first
        if target.has_gradient:
            step = tuning.leapfrog_step
            walkers, _, spent = hamiltonian(near_key, target, proposal.mixture, walkers, 1.0, step)
        else:
            blend = Blend(0.0, 1.0, tuning.local_step)
            walkers, near = blended_step(
                near_key, target, proposal, walkers, 1.0, blend, wanted > 0
            )
            spent = near.tally
        walkers, block, more = independence_block(
            far_key, target, proposal, walkers, period, wanted, START_SHARE
        )
        return (walkers, tally + spent + more), replace(block, length=None)

    def by_chain(x: Array) -> Array:
        by_sweep = x.reshape(len(x), num_chains, subchains, period, *x.shape[3:])
        in_turn = jnp.moveaxis(by_sweep, (1, 2), (0, 3))
        return in_turn.reshape(num_chains, -1, *x.shape[3:])[:, : chains.steps]

    walkers = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chains.points)
    (walkers, tally), blocks = jax.lax.scan(sweep, (walkers, chains.tally), (keys[1:], firsts))
    points = jax.tree.map(lambda x, like: x.reshape(like.shape), walkers, chains.points)
    block = replace(jax.tree.map(by_chain, blocks), length=length)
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
