"""A block of Metropolis–Hastings transitions, in warm-up, the pilot and the kept draws alike.

A block's independent proposals are evaluated at once. The chains then take them in turn, with local
moves between them unless the cover is good. Those depend on the state, so to make a batch each
chain is then several *subchains*, which move side by side.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import assign, count, select, share, xp
from .._base.programs import compiled, in_parts, joined, portable
from .._base.random import branch, onward
from .._base.staging import AbstractBatch, AbstractCarried, Flag, Partitioned, replace, when
from .._base.trees import float_dtype, is_traced
from .._moves.batches import evaluate_batch
from .._moves.crank_nicolson import crank_nicolson, tuned
from .._moves.hamiltonian import Place, hamiltonian, linear_chart
from .._moves.independence import Block, Points, accept_in_turn, follow, log_ratio
from .._moves.stretch import Tails, stretch
from .._moves.turn import turn
from .._proposal.curved import TriangularMap
from .._proposal.metric import Factor, dense
from .._proposal.mixture import Mixture
from .._target.target import Counters, Target
from .cover import Densities, Proposals, lift, log_proposal, num_parts, propose

# The step size with which the pilot begins, in sds.
FIRST_STEP = 0.5
# The most leapfrog steps in a move.
MOST_STEPS = 64
# The most independence steps for each local move.
MOST_PERIOD = 8
# A trajectory that ends outside the support is refused however small its steps. If over this share
# do, tuning takes fewer steps, by this gain on the excess.
_MOST_EXITS, _EXIT_GAIN = 0.1, 5.0
# A block remembers both ends of so many Hamiltonian moves, for the fits.
VISITS = 8


class Moves(AbstractCarried):
    """The local moves: one before every `period` independence steps, if the run `is_local`.

    The run `uses_flow` if that makes most of its proposals. A Hamiltonian move has up to
    `most_steps` leapfrog steps, which tuning keeps under a `ceiling`.
    The target is multiplied by the `lift` of a `push`, which is
    zero after warm-up. `jumps` sums the mean squared jump of each coordinate over `num_moves`.
    """

    is_local: Bool[Array, ""]
    uses_flow: Bool[Array, ""]
    period: Int[Array, ""]
    num_divergences: Int[Array, ""]
    step_size: Float[Array, ""]
    most_steps: Float[Array, ""]
    ceiling: Float[Array, ""]
    widest: Float[Array, ""]
    num_moves: Float[Array, ""]
    jumps: Float[Array, " d"]
    push: Float[Array, " d"]

    @classmethod
    def none(cls, dimension: int) -> "Moves":
        dtype = float_dtype()
        fields: Any = (
            *np.zeros(2, bool),
            *np.array([1, 0], np.int32),
            *np.array([FIRST_STEP, MOST_STEPS, MOST_STEPS, 1, 0], dtype),
            *np.zeros((2, dimension), dtype),
        )
        return cls(*fields)


class Chart(AbstractCarried):
    """Where a Hamiltonian move is made: in the latent space of the mixture's flow if it `is_flow`,
    and otherwise under the metric `factor`. Where that is known, only one way is compiled."""

    factor: Factor
    is_flow: Partitioned

    @classmethod
    def of(cls, factor: Factor, is_flow: Flag | bool) -> "Chart":
        return cls(factor, Partitioned(is_flow if is_traced(is_flow) else bool(is_flow)))

    def flow(self, mixture: Mixture) -> TriangularMap | None:
        """The map from the move's latent space, or None if the move is known to use the metric."""
        is_flow = self.is_flow.value
        if mixture.curved is None or not is_traced(is_flow):
            return mixture.curved.flow if mixture.curved and is_flow else None
        straight = TriangularMap.straight(mixture.curved.flow.centre, dense(self.factor))
        return select(is_flow, mixture.curved.flow, straight)


class Offer(AbstractCarried):
    """A block's proposals, chain after chain, and the target at them."""

    proposals: Proposals
    points: Points

    def log_weights(self, chains: Points) -> tuple[Float[Array, " held"], Float[Array, " n"]]:
        """log W at the chains' states, and at the proposals."""
        return self.proposals.held.log_weights(chains), self.proposals.drawn.log_weights(
            self.points
        )

    @classmethod
    def none(cls, held: int, size: int, target: Target) -> "Offer":
        """Of proposals that are all refused."""
        points = replace(Points.blank((size,), target.dimension), aux=target.blank_aux((size,)))
        drawn, own = (Densities(*np.zeros((3, n), float_dtype())) for n in (size, held))  # type: ignore
        return cls(Proposals(points.position, drawn.lifts, drawn, own), points)


def make_offer(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    chains: Points,
    wanted: Bool[Array | np.ndarray, " n"],
    push: Array,
) -> tuple[PRNGKeyArray, Offer, Counters]:
    """Draw a block's proposals from Q and evaluate π at them. Also the next key, and the cost."""
    key, proposals = propose(key, target, mixture, chains.position, wanted, push)
    points, counters = evaluate_batch(target, proposals.position)
    return key, Offer(proposals, points), counters


class Visits(AbstractBatch):
    """States of each walker, oldest first, with the gradient of log π and the lift at each."""

    points: Points
    gradients: Float[Array, "walkers states d"]
    lifts: Float[Array, "walkers states"]


@portable
def by_independence(chains: Points, offer: Offer, limit: Int[Array, ""]) -> tuple[Points, Block]:
    """Independence steps alone, along the first subchain of each chain."""
    shape, (own, log_weights) = chains.log_target.shape, offer.log_weights(chains)
    log_uniforms, log_weights, proposed = jax.tree.map(
        lambda x: x.reshape(shape[0], -1, *x.shape[1:]),
        (offer.proposals.log_uniforms, log_weights, offer.points),
    )
    held, accepted = accept_in_turn(log_uniforms, own.reshape(shape)[:, 0], log_weights)
    path = follow(jax.tree.map(lambda x: x[:, 0], chains), proposed, held)
    chains = jax.tree.map(lambda x, states: assign(x, np.s_[:, 0], states[:, -1]), chains, path)
    length, unknown = xp.minimum(limit, held.shape[1]), xp.full_like(log_weights, -np.inf)
    block = Block(path.position, path.log_target, accepted, log_weights, length, unknown, path.aux)
    return chains, replace(block, diverged=xp.zeros_like(accepted))


class _Cycles(AbstractCarried):
    """A block under way. The `pool` has each turn's proposals and then each local move's result,
    with their log W. `rows` are those of the pool that the walkers held after each turn."""

    walkers: tuple[Points, Float[Array, " n"]]
    pool: tuple[Points, Float[Array, "2*turns n"]]
    rows: Int[Array, "turns+period n"]
    diverged: Bool[Array, "turns n"]
    visits: Visits | None
    moves: Moves
    counters: Counters


def move(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    chart: Chart,
    tails: Tails | None,
    chains: Points,
    offer: Offer,
    moves: Moves,
    limit: Int[Array, ""],
    is_tuning: Flag,
) -> tuple[PRNGKeyArray, Points, Block, Moves, Counters, Visits | None]:
    """Cycles of a local move and a `period` of independence steps, for up to `limit` steps of each
    chain. Step i of a chain belongs to its subchain i mod their number.

    Stretches along any `tails` come before each local move. The visits are both ends of the
    first few moves.

    Returns the next key, the chains, the block, the tuned moves, the cost and the visits.
    """
    shared = key, target, mixture, chart, tails, moves, limit, is_tuning
    made = in_parts(_move, num_parts(target, len(chains.position)), shared, (chains, offer))
    keys, batches, lengths, tuned, counters = zip(*made, strict=True)
    chains, block, visits = joined(batches)
    moves = tuned[0] if len(made) == 1 else _pool_tuning(moves, *tuned)
    return (
        keys[0],
        chains,
        replace(block, length=lengths[0]),
        moves,
        functools.reduce(Counters.__add__, counters),
        visits,
    )


@portable
def _pool_tuning(before: Moves, one: Moves, other: Moves) -> Moves:
    """The mean of two halves' tunings, with the divergences of both."""
    divergences = one.num_divergences + other.num_divergences - before.num_divergences
    return replace(
        one,
        num_divergences=xp.maximum(divergences, 0),
        step_size=(one.step_size + other.step_size) / 2,
        most_steps=(one.most_steps + other.most_steps) / 2,
        jumps=(one.jumps + other.jumps) / 2,
    )


@compiled
def _move(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    chart: Chart,
    tails: Tails | None,
    moves: Moves,
    limit: Int[Array, ""],
    is_tuning: Bool[Array, ""],
    batch: tuple[Points, Offer],
    part: Int[Array, ""],
) -> tuple[PRNGKeyArray, tuple[Points, Block, Visits | None], Int[Array, ""], Moves, Counters]:
    """One part of `move`: the next key; the chains, the block and the visits; the block's length;
    the tuned moves; and the cost."""
    chains, offer = batch
    (num_chains, subchains), n = chains.log_target.shape, chains.log_target.size
    turns = len(offer.points.log_target) // n
    length, everyone = jnp.minimum(limit, turns * subchains), jnp.arange(n, dtype=jnp.int32)
    move_locally = local_move(target, mixture, chart)

    def by_turn(x: Array) -> Array:
        x = jnp.swapaxes(x.reshape(num_chains, turns, subchains, *x.shape[1:]), 0, 1)
        return x.reshape(turns, n, *x.shape[3:])

    def by_chain(x: Array) -> Array:
        x = jnp.swapaxes(x.reshape(turns, num_chains, subchains, *x.shape[2:]), 0, 1)
        return x.reshape(num_chains, -1, *x.shape[3:])

    def held_at(pool: tuple[Points, Array], rows: Array) -> tuple[Points, Array]:
        who = jnp.broadcast_to(everyone, rows.shape)
        return jax.tree.map(lambda x: x.at[rows, who].get(mode="promise_in_bounds"), pool)

    def cycle(i: Array, now: _Cycles) -> _Cycles:
        before, first, own_key = now.walkers[0], i * moves.period, keys[2 * i + part]

        def far(carry: tuple[Points, Counters]) -> tuple[Points, Counters]:
            assert tails is not None
            walkers, spent = stretch(branch(own_key)[1], target, carry[0], *tails)
            return walkers, carry[1].counting(spent)

        walkers, counters = when(tails is not None and tails[1].any(), far, (before, now.counters))
        walkers, held, better, spent, ends, diverged = move_locally(own_key, walkers, now.moves)
        counted = replace(
            select(is_tuning, better, now.moves),
            num_divergences=jnp.where(is_tuning, 0, now.moves.num_divergences + count(diverged)),
            num_moves=now.moves.num_moves + 1,
            jumps=now.moves.jumps + jnp.mean((walkers.position - before.position) ** 2, axis=0),
        )

        def accept(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
            row = jnp.minimum(first + step, turns - 1)
            is_due = (step < moves.period) & (first + step < turns)
            new = proposed[1][row], jnp.full_like(everyone, row)
            carry = select(is_due & (bars[row] > carry[0]), new, carry)
            return carry, carry[1]

        steps, own = jnp.arange(MOST_PERIOD, dtype=np.int32), jnp.full_like(everyone, turns + i)
        (_, last), rows = jax.lax.scan(accept, (held, own), steps)
        pool = jax.tree.map(lambda x, y: x.at[turns + i].set(y), now.pool, (walkers, held))
        return _Cycles(
            held_at(pool, last),
            pool,
            jax.lax.dynamic_update_slice_in_dim(now.rows, rows, first, 0),
            now.diverged.at[first].set(diverged),
            ends and _enter(now.visits, ends, i),
            counted,
            counters.counting(spent),
        )

    (key, keys), (own, log_weights) = onward(key, 2 * turns), offer.log_weights(chains)
    proposed = jax.tree.map(by_turn, (offer.points, log_weights))
    bars = by_turn(log_weights - offer.proposals.log_uniforms)
    walkers = jax.tree.map(lambda x: x.reshape(n, *x.shape[2:]), chains)
    blank = Visits(walkers, walkers.position, own) if target.has_gradient else None
    first = _Cycles(
        (walkers, own),
        jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x)]), proposed),
        jnp.zeros((turns + MOST_PERIOD, n), jnp.int32),
        jnp.zeros((turns, n), bool),
        jax.tree.map(lambda x: jnp.zeros((n, 2 * VISITS, *x.shape[1:]), x.dtype), blank),
        moves,
        Counters.empty(target.dimension),
    )
    last = jax.lax.fori_loop(np.int32(0), -(-(length // subchains) // moves.period), cycle, first)
    rows = last.rows[:turns]
    accepted = rows == np.arange(turns, dtype=np.int32)[:, None]
    (path, held), accepted = jax.tree.map(by_chain, (held_at(last.pool, rows), accepted))
    log_weights = (log_weights - offer.proposals.drawn.lifts).reshape(num_chains, -1)
    block = Block(path.position, path.log_target, accepted, log_weights, None, held, path.aux)  # type: ignore
    block = replace(block, diverged=by_chain(last.diverged))
    chains = jax.tree.map(lambda x, like: x.reshape(like.shape), last.walkers[0], chains)
    return key, (chains, block, last.visits), length, last.moves, last.counters


def _enter(visits: Visits | None, ends: Visits, index: Array) -> Visits:
    """A later move overwrites the last."""
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_slice_in_dim(x, new, 2 * index, 1), visits, ends
    )


def log_weights_of(target: Target, mixture: Mixture, points: Points) -> Float[Array, " n"]:
    """log W = log π − log Q."""
    log_mixture = mixture.log_prob(points.position)
    return log_ratio(points.log_target, log_proposal(target.start, points.position, log_mixture))


_Moved = tuple[Points, Float[Array, " n"], Moves, Counters, Visits | None, Bool[Array, " n"]]


def local_move(
    target: Target, mixture: Mixture, chart: Chart
) -> Callable[[PRNGKeyArray, Points, Moves], _Moved]:
    """From a key, walkers and the present tuning: the walkers, their log W, a better tuning, the
    cost, any visits, and whose move diverged."""

    def by_crank_nicolson(key: Array, walkers: Points, now: Moves) -> _Moved:
        walkers = turn(branch(key)[0], target, walkers)
        walkers, accepted, counters = crank_nicolson(key, target, mixture, walkers, now.step_size)
        better = replace(now, step_size=tuned(now.step_size, accepted))
        held = log_weights_of(target, mixture, walkers)
        return walkers, held, better, counters, None, jnp.zeros_like(accepted)

    def by_gradient(key: Array, walkers: Points, now: Moves) -> _Moved:
        walkers, flow = turn(branch(key)[0], target, walkers), chart.flow(mixture)

        def pushed(z: Array) -> tuple[Array, Array]:
            assert flow is not None
            x, log_jacobian = flow.forward(z)
            return x, log_jacobian + lift(now.push, z)

        if flow is None:
            forward, z = linear_chart(walkers.position, chart.factor)
        else:
            forward, z = pushed, flow.inverse(walkers.position)[0]
        sizes = now.step_size, now.widest, now.most_steps.astype(jnp.int32)
        made = hamiltonian(key, target, forward, z, walkers, *sizes, flow and flow.returns)
        ends: Place = jax.tree.map(lambda *x: jnp.stack(x, axis=1), made.before, made.after)
        lifts = jax.vmap(lift, (None, 1), 1)(now.push, ends.latent)

        after = made.after
        if mixture.curved and mixture.curved.others is None and chart.is_flow.value is True:
            # The move has found the flow's density on the way, which spares an inverse.
            own = mixture.log_curved(after.latent, after.log_jacobian - lifts[:, 1])
            log_mixture = mixture.join(jnp.stack([mixture.log_flat(after.points.position), own]))
            log_q = log_proposal(target.start, after.points.position, log_mixture)
            held = log_ratio(after.points.log_target + lifts[:, 1], log_q)
        else:
            held = log_weights_of(target, mixture, after.points)

        most = now.most_steps * jnp.exp(_EXIT_GAIN * (_MOST_EXITS - share(made.gain == -jnp.inf)))
        # One metric misfits some modes and outskirts, so a bad refusal under it shows no neck.
        steps = made.tuned_for_all(now.step_size), made.tuned(now.step_size)
        better = replace(
            now,
            step_size=jnp.where(now.uses_flow, *steps),
            most_steps=jnp.clip(most, 1, now.ceiling),
        )
        visits = Visits(ends.points, ends.gradient, lifts)
        return after.points, held, better, made.counters, visits, made.diverged

    return by_gradient if target.has_gradient else by_crank_nicolson
