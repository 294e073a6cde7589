"""The kept draws: ordinary Metropolis–Hastings chains, with a mixture that no longer changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._base.numerics import pick, select
from ..._base.programs import compiled
from ..._base.random import branch, split
from ..._base.staging import AbstractCarried, on_host, replace, when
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


def local_period(target: Target, tuning: Tuning) -> Int[Array, ""]:
    """Transitions for each local move. While most independence steps are accepted, they get about
    as many evaluations as that move does: only they pass between modes, and weigh the tails."""
    acceptance = on_host(tuning.acceptance)
    xp, most = namespace(acceptance), NUM_LEAPFROG_STEPS if target.has_gradient else 1
    return xp.clip(xp.round(most * acceptance / LEAST_ACCEPTANCE), 1, most).astype(np.int32)


def local_thin(target: Target, tuning: Tuning) -> Int[Array, ""]:
    """Transitions for each kept draw, where local moves are made."""
    acceptance = on_host(tuning.acceptance)
    moves = namespace(acceptance).where(acceptance < LEAST_ACCEPTANCE, *np.int32(LOCAL_MOVES))
    return moves * local_period(target, tuning)


@compiled
def in_subchains(
    target: Target, proposal: Proposal, tuning: Tuning, chains: Chains, limit: Int[Array, ""]
) -> tuple[Chains, Block]:
    """An independence step in each transition, and a local one in every few.

    A local step depends on the state, so the batch comes from many subchains moving side by side.
    """
    num_chains, subchains = chains.points.log_target.shape
    keys, period = split(chains.key, chains.steps // subchains + 1), local_period(target, tuning)

    def sweep(carry: tuple[Points, Tally], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (walkers, tally), (key, index) = carry, inputs
        far_key, near_key, turn_key = branch(key, 3)
        wanted = index * subchains < limit
        walkers, far, spent = independence_block(
            far_key, target, proposal, walkers, 1, wanted.astype(jnp.int32), START_SHARE
        )

        def move(carry: tuple[Points, Tally]) -> tuple[Points, Tally]:
            walkers, tally = turn(turn_key, target, carry[0]), carry[1]
            if target.has_gradient:
                step, mixture = tuning.leapfrog_step, proposal.mixture
                walkers, _, more = hamiltonian(near_key, target, mixture, walkers, 1.0, step)
                return walkers, tally + more
            blend = Blend(0.0, 1.0, tuning.local_step)
            walkers, trial = blended_step(near_key, target, proposal, walkers, 1.0, blend)
            return walkers, tally + trial.tally

        walkers, tally = when(wanted & (index % period == 0), move, (walkers, tally + spent))
        kept = walkers.position, walkers.log_target, far.accepted[:, 0], far.log_weights[:, 0]
        return (walkers, tally), (*kept, proposal.log_weights(walkers), walkers.aux)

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
