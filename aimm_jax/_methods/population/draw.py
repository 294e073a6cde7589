"""The kept draws: ordinary Metropolis–Hastings chains, with a proposal that no longer changes.

A block's independent proposals are evaluated at once. The chains then take them in turn, with local
moves between them if the cover is poor. Those depend on the state, so to make a batch each chain is
then several *subchains*, which move side by side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import select, share
from ..._base.programs import compiled, numerical
from ..._base.random import branch, log_uniform, onward
from ..._base.staging import AbstractCarried, replace, when
from ..._base.trees import float_dtype
from ..._mixture.curved import TriangularMap
from ..._mixture.mixture import Mixture
from ..._moves.crank_nicolson import crank_nicolson, tuned
from ..._moves.hamiltonian import hamiltonian, linear_chart
from ..._moves.independence import Block, Points, accept_in_turn, follow, log_ratio
from ..._moves.stretch import stretch
from ..._moves.turn import turn
from ..._problem.defensive import Defensive
from ..._problem.target import Tally, Target
from .cover import proposal
from .edges import Edges
from .metric import Factor, identity

# The step size with which the pilot begins, in sds.
FIRST_STEP = 0.5
# The most leapfrog steps in a move.
_MOST_STEPS = 64
# A trajectory that ends outside the support is refused however small its steps. If over this share
# do, the pilot takes fewer steps, by this gain on the excess.
_MOST_EXITS, _EXIT_GAIN = 0.1, 5.0


class Moves(AbstractCarried):
    """The local moves: one before every `period`-th independence step, if the run `is_local`.

    A Hamiltonian one is made in the curved component's space if it `is_bent`, and otherwise under
    the metric `factor`. `num_turns` counts the steps of each subchain. `jumps` sums the mean
    squared jump of each coordinate over `num_moves`.
    """

    is_local: Bool[Array, ""]
    is_bent: Bool[Array, ""]
    period: Int[Array, ""]
    num_turns: Int[Array, ""]
    num_divergences: Int[Array, ""]
    step_size: Float[Array, ""]
    most_steps: Float[Array, ""]
    widest: Float[Array, ""]
    num_moves: Float[Array, ""]
    jumps: Float[Array, " d"]
    factor: Factor

    @classmethod
    def none(cls, dimension: int) -> "Moves":
        dtype = float_dtype()
        fields: Any = (
            *np.zeros(2, bool),
            *np.array([1, 0, 0], np.int32),
            *np.array([FIRST_STEP, _MOST_STEPS, 1, 0], dtype),
            np.zeros(dimension, dtype),
            identity(dimension),
        )
        return cls(*fields)


class Offer(AbstractCarried):
    """A block's proposals, and the subchains' states followed by those proposals' log W.

    `log_odds` is the log of the curved component's density over the ellipsoids' at the same points.
    A proposal is accepted if its bar exceeds the state's log W.
    """

    proposed: Points
    log_weights: Float[Array, "chains subchains+steps"]
    log_odds: Float[Array, "chains subchains+steps"]


@numerical
def make_offer(start: Defensive, mixture: Mixture, chains: Points, proposed: Points) -> Offer:
    shape = len(chains.position), -1
    proposed = jax.tree.map(lambda x: x.reshape(len(chains.position), -1, *x.shape[1:]), proposed)
    both = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), chains, proposed)
    parts = mixture.log_parts(both.position.reshape(-1, mixture.dimension))
    log_proposal = proposal(start, mixture).blend_at(both, mixture.join(parts).reshape(shape))
    log_odds = (parts[-1] - parts[0]).reshape(shape)
    return Offer(proposed, log_ratio(both.log_target, log_proposal), log_odds)


@numerical
def by_independence(
    key: PRNGKeyArray, chains: Points, offer: Offer, limit: Int[Array, ""]
) -> tuple[PRNGKeyArray, Points, Block]:
    """Independence steps alone, along the first subchain of each chain."""
    (key, accept_key), subchains = onward(key), chains.log_target.shape[1]
    log_weights = offer.log_weights[:, subchains:]
    held, accepted = accept_in_turn(accept_key, offer.log_weights[:, 0], log_weights)
    path = follow(jax.tree.map(lambda x: x[:, 0], chains), offer.proposed, held)
    chains = jax.tree.map(lambda x, states: x.at[:, 0].set(states[:, -1]), chains, path)
    length, unknown = jnp.minimum(limit, held.shape[1]), jnp.full_like(log_weights, -jnp.inf)
    block = Block(path.position, path.log_target, accepted, log_weights, length, unknown, path.aux)
    return key, chains, block


@compiled
def with_local_moves(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    edges: Edges,
    chains: Points,
    offer: Offer,
    moves: Moves,
    limit: Int[Array, ""],
    is_pilot: Bool[Array, ""],
) -> tuple[PRNGKeyArray, Points, Block, Moves, Tally]:
    """Step i of a chain belongs to its subchain i mod their number. A pilot tunes the step size."""
    (num_chains, subchains), steps = chains.log_target.shape, offer.proposed.log_target.shape[1]
    turns, length = steps // subchains, jnp.minimum(limit, steps)
    move_locally = local_move(target, mixture, moves)

    def by_turn(x: Array) -> Array:
        x = jnp.swapaxes(x.reshape(num_chains, -1, subchains, *x.shape[2:]), 0, 1)
        return x.reshape(len(x), num_chains * subchains, *x.shape[3:])

    def by_chain(x: Array) -> Array:
        x = jnp.swapaxes(x.reshape(len(x), num_chains, subchains, *x.shape[2:]), 0, 1)
        return x.reshape(num_chains, -1, *x.shape[3:])

    def step(carry: tuple[Points, Array, Moves, Tally], inputs: tuple) -> tuple[tuple, tuple]:
        key, index, proposed, log_weight, bar = inputs

        def move(carry: tuple[Points, Array, Moves, Tally]) -> tuple[Points, Array, Moves, Tally]:
            before, _, moves, tally = carry
            walkers, better, spent = move_locally(key, before, moves)

            def far(carry: tuple[Points, Tally]) -> tuple[Points, Tally]:
                moved, more = stretch(branch(key)[1], target, carry[0], edges.ways, edges.is_heavy)
                return moved, carry[1].counting(more)

            walkers, spent = when(jnp.any(edges.is_heavy), far, (walkers, spent))
            moves = replace(
                select(is_pilot, better, moves),
                num_divergences=jnp.where(is_pilot, 0, better.num_divergences),
                num_moves=moves.num_moves + 1,
                jumps=moves.jumps + jnp.mean((walkers.position - before.position) ** 2, axis=0),
            )
            held = proposal(target.start, mixture).log_weights(walkers)
            return walkers, held, moves, tally.counting(spent)

        is_due = ((moves.num_turns + index) % moves.period == 0) & (index < length // subchains)
        walkers, held, *rest = when(is_due, move, carry)
        accepted = bar > held
        walkers, held = select(accepted, (proposed, log_weight), (walkers, held))
        return (walkers, held, *rest), (walkers, accepted, held)

    (key, keys), log_weights = onward(key, turns + 1), by_turn(offer.log_weights)
    bars = log_weights[1:] - log_uniform(keys[0], log_weights[1:].shape)
    proposed, walkers = jax.tree.map(by_turn, (offer.proposed, chains))
    first = jax.tree.map(lambda x: x[0], walkers), log_weights[0], moves
    inputs = keys[1:], jnp.arange(turns, dtype=jnp.int32), proposed, log_weights[1:], bars
    (_, _, moves, tally), made = jax.lax.scan(step, (*first, Tally.empty(target.dimension)), inputs)
    path, accepted, held = jax.tree.map(by_chain, made)
    at_proposals = offer.log_weights[:, subchains:]
    block = Block(path.position, path.log_target, accepted, at_proposals, length, held, path.aux)
    chains = jax.tree.map(lambda x: x[:, -subchains:], path)
    moves = replace(moves, num_turns=moves.num_turns + length // subchains)
    return key, chains, block, moves, tally


def local_move(target: Target, mixture: Mixture, moves: Moves) -> Any:
    """From a key, walkers and the present tuning: the walkers, a better tuning, and the cost."""

    def by_crank_nicolson(key: Array, walkers: Points, now: Moves) -> tuple:
        walkers = turn(branch(key)[0], target, walkers)
        walkers, accepted, tally = crank_nicolson(key, target, mixture, walkers, now.step_size)
        return walkers, replace(now, step_size=tuned(now.step_size, accepted)), tally

    if not target.has_gradient:
        return by_crank_nicolson
    warp = None
    if mixture.curved is not None:
        warp = replace(TriangularMap.identity(target.dimension), factor=moves.factor)
        warp = select(moves.is_bent, mixture.curved.warp, warp)

    def by_gradient(key: Array, walkers: Points, now: Moves) -> tuple:
        walkers = turn(branch(key)[0], target, walkers)
        if warp is None:
            chart, z = linear_chart(walkers.position, moves.factor)
        else:
            chart, z = warp.forward, warp.inverse(walkers.position)[0]
        made = hamiltonian(
            key,
            target,
            chart,
            z,
            walkers,
            now.step_size,
            now.widest,
            now.most_steps.astype(jnp.int32),
            warp and warp.returns,
        )
        walkers = replace(made.walkers, log_start=target.start.log_prob(made.walkers.position))
        most = now.most_steps * jnp.exp(_EXIT_GAIN * (_MOST_EXITS - share(made.gain == -jnp.inf)))
        # One metric misfits some modes and outskirts, so a bad refusal under it shows no neck.
        steps = made.tuned_for_all(now.step_size), made.tuned(now.step_size)
        step_size, most = jnp.where(now.is_bent, *steps), jnp.clip(most, 1, _MOST_STEPS)
        diverged = now.num_divergences + made.num_divergences
        better = replace(now, step_size=step_size, most_steps=most, num_divergences=diverged)
        return walkers, better, made.tally

    return by_gradient
