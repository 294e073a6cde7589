"""The paper's chain on blocks of proposals, each cut at the first step that changes Q_n."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.random import branch, log_uniform
from .._base.staging import on_cpu, when
from .._moves.confined import Placed, accept_confined
from .._moves.independence import Block, Points, Proposal, accept_in_turn, evaluate, follow
from .._target.target import Counters, Target
from .adaptation import Adaptation, Transitions, adapt, epoch_length, triggers
from .settings import AbstractSettings, Compact

# A slow density is evaluated this fraction of the time since the last cut ahead of the chains.
# About half that share of its evaluations is then discarded.
_LOOK_AHEAD = 1 / 8


class Chains(eqx.Module):
    """The chains and their shared proposal."""

    points: Points
    adaptation: Adaptation
    counters: Counters
    last_cut: Int[Array, ""]


def block_length(num_chains: int) -> int:
    """A cut discards the rest of a block, which costs a CPU more than it does an accelerator."""
    return epoch_length(num_chains) // (4 if on_cpu() else 1)


def draw(
    key: PRNGKeyArray,
    settings: AbstractSettings,
    target: Target,
    adaptation: Adaptation,
    position: Float[Array, "chains d"],
    steps: int,
) -> Float[Array, "chains steps d"]:
    """Proposals for chains at `position`."""
    shape = (len(position), steps, target.dimension)
    num, proposal = math.prod(shape[:2]), adaptation.proposal
    if not isinstance(settings.ergodic, Compact):
        return proposal.sample(key, target.start, num).reshape(shape)
    inside = jnp.repeat(settings.ergodic.contains(position), steps)
    confined = Proposal(proposal.mixture, jnp.where(inside, proposal.start_share, 1))
    return confined.sample(key, target.start, num).reshape(shape)


def _affordable(settings: AbstractSettings, target: Target, chains: Chains) -> Int[Array, ""]:
    """How many steps to propose for a slow density, given that a cut may discard some."""
    now = chains.adaptation.num_steps
    ahead = 1 + (_LOOK_AHEAD * (now - chains.last_cut).astype(float)).astype(jnp.int32)
    if isinstance(settings.ergodic, Compact):
        return ahead
    waiting = settings.first_adaptation(target.dimension) - now
    frozen = (now >= settings.last_adaptation()) | chains.adaptation.out_of_slots
    return jnp.where(frozen, jnp.iinfo(jnp.int32).max, jnp.maximum(ahead, waiting))


def _accept(
    key: PRNGKeyArray,
    settings: AbstractSettings,
    adaptation: Adaptation,
    points: Points,
    proposed: Points,
) -> tuple[Transitions, Points, Bool[Array, "chains steps"]]:
    """The transitions, the state after each, and which of them left or entered the compact set."""
    both = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], axis=1), points, proposed)
    compact = settings.ergodic
    if isinstance(compact, Compact):
        placed = Placed(both, adaptation.proposal.log_prob(both), compact.contains(both.position))
        here = jax.tree.map(lambda x: x[:, 0], placed)
        there = jax.tree.map(lambda x: x[:, 1:], placed)
        held, accepted = accept_confined(key, here, there, compact.max_jump)
        log_weights = there.log_weights(here.inside[:, None])
        crossed = accepted & (there.inside != here.inside[:, None])
    else:
        log_weights = adaptation.proposal.log_weights(both)
        current, new = log_weights[:, 0], log_weights[:, 1:]
        held, accepted = accept_in_turn(log_uniform(key, new.shape), current, new)
        log_weights, crossed = log_weights[:, 1:], jnp.zeros_like(accepted)
    origin = jnp.pad(held, ((0, 0), (1, 0)), constant_values=-1)
    path = follow(points, proposed, origin)
    before = jax.tree.map(lambda x: x[:, :-1], path)
    made = Transitions(before, origin[:, :-1], proposed, log_weights, accepted)
    return made, jax.tree.map(lambda x: x[:, 1:], path), crossed


def next_block(
    key: PRNGKeyArray,
    settings: AbstractSettings,
    target: Target,
    chains: Chains,
    limit: Int[Array, ""],
) -> tuple[Chains, Block]:
    """Up to `limit` transitions of every chain, ending with the first increment."""
    old, num_chains = chains.adaptation, len(chains.points.position)
    steps, epoch = block_length(num_chains), epoch_length(num_chains)
    length = jnp.minimum(jnp.minimum(limit, steps), epoch - old.num_steps % epoch)
    if target.host is not None:
        length = jnp.minimum(length, _affordable(settings, target, chains))

    draw_key, accept_key = branch(jax.random.fold_in(key, old.num_steps))
    # Always true, but it keeps XLA from drawing the proposals again for each use of them.
    position = when(
        length > 0,
        lambda _: draw(draw_key, settings, target, old, chains.points.position, steps),
        jnp.zeros((num_chains, steps, target.dimension)),
    )
    index = jnp.arange(steps, dtype=jnp.int32)
    proposed, counters = evaluate(target, position, index[None] < length)
    made, path, crossed = _accept(accept_key, settings, old, chains.points, proposed)

    cuts = jnp.any(triggers(settings, old, made) | crossed, axis=0)
    length = jnp.minimum(length, jnp.min(jnp.where(cuts, index + 1, steps)))
    adaptation = adapt(settings, target, old, made, length)
    chains = Chains(
        jax.tree.map(lambda x: x[:, length - 1], path),
        adaptation,
        chains.counters + counters,
        jnp.where(cuts[length - 1], adaptation.num_steps, chains.last_cut),
    )
    kept = path.position, path.log_target, made.accepted, made.log_weights
    return chains, Block(*kept, length, aux=path.aux)


def next_blocks(
    key: PRNGKeyArray,
    settings: AbstractSettings,
    target: Target,
    chains: Chains,
    limit: Int[Array, ""],
    number: int,
) -> tuple[Chains, Block]:
    """Up to `number` blocks and `limit` transitions, joined into one block."""
    shape = (len(chains.points.position), number * block_length(len(chains.points.position)))

    def going(carry: tuple[Array, Chains, Block]) -> Array:
        done, chains, joined = carry
        return (done < number) & (joined.length < limit) & (chains.counters.num_infinite == 0)

    def extend(carry: tuple[Array, Chains, Block]) -> tuple[Array, Chains, Block]:
        done, chains, joined = carry
        chains, block = next_block(key, settings, target, chains, limit - joined.length)

        def put(whole: Array, part: Array) -> Array:
            if whole.ndim == 0:
                return whole + part
            return jax.lax.dynamic_update_slice_in_dim(whole, part, joined.length, axis=1)

        return done + 1, chains, jax.tree.map(put, joined, block)

    zero, scalars = jnp.int32(0), jnp.zeros(shape)
    blank = Block(
        jnp.zeros((*shape, target.dimension)),
        scalars,
        jnp.zeros(shape, bool),
        scalars,
        zero,
        aux=target.blank_aux(shape),
    )
    return jax.lax.while_loop(going, extend, (zero, chains, blank))[1:]
