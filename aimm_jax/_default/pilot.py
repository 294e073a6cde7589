"""The pilot: blocks that are not kept, from which the curved component's share, the local moves and
the thinning are decided. Nothing that the kept draws meet changes those again."""

import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import finite, loop, resample, select, share, softmax, take, xp
from .._base.programs import portable
from .._base.staging import Flag, Partitioned, replace
from .._moves.independence import Block, Points
from .._proposal.metric import Metric, of_component
from .._proposal.mixture import Mixture
from .cover import Cover, pool
from .draw import FIRST_STEP, MOST_PERIOD, Moves, Offer

# A pilot with local moves has at least so many blocks, and each subchain makes so many steps in it.
# Without them it is needed only by chains that begin at one point, and has so many steps.
_BLOCKS, _LOCAL_TURNS, _PLAIN_TURNS = 4, 128, 32
# The pilot makes a local move before every so many independence steps.
_PERIOD = 4
# The curved component and the ellipsoids each keep this share of the proposals.
_LEAST_SHARE = 0.02
# Steps of EM on that share after each block.
_SHARE_STEPS = 8
# The widest sd that a trajectory must cross in the curved component's space, if it fits not at all.
_WIDEST_LATENT = 3.0
# Independence steps for each Hamiltonian move: this many times the acceptance. They
# then cost about as much as it does. A Crank–Nicolson step is cheap, and comes before every one
# unless the cover is good.
_STEPS_AN_ACCEPTANCE = 12.0
# There are at most so many unless the curved component covers smoothly. Ellipsoids leave thin
# outskirts that a pilot is too short to meet, and that only local moves can leave.
_ROUGH_PERIOD = 2
# A kept draw is thinned to about this correlation with the last, by up to so many local moves: a
# number for Crank–Nicolson steps, and one for Hamiltonian moves.
_CORRELATION, _MOST_MOVES = 0.25, (16, 4)
# Slow subchains make up to the first of those in any case, until a kept draw is worth this much of
# an effective one. R-hat between the subchains of a usual run fails below about 0.2.
_LEAST_WORTH = 0.3
# Subchains that would need so many will be flagged whatever is done, so they make one.
_HOPELESS_MOVES = 64
# Their pace shows only in a block of so many turns.
_LEAST_TURNS = 4 * _PERIOD


def num_blocks(turns: int, steps: int, shares_starts: bool) -> tuple[int, int]:
    """The pilot's blocks without local moves and with them, if a block has so many turns of the
    subchains and steps of a chain."""
    return shares_starts * math.ceil(_PLAIN_TURNS / steps), max(_BLOCKS, -(-_LOCAL_TURNS // turns))


@portable
def seat(chains: Points, walkers: Points, starts: Partitioned) -> Points:
    """Begin the subchains at so many living walkers, spaced evenly through the population."""
    living = resample(xp.where(walkers.log_target > -xp.inf, 0.0, -xp.inf), starts.value)
    size = chains.log_target.size
    chosen = living[np.arange(size).reshape(chains.log_target.shape) * starts.value // size]
    return jax.tree.map(lambda x: take(x, chosen), walkers)


@portable
def metric_of_heaviest(metric: Metric, mixture: Mixture) -> Metric:
    """For a run that made no walk."""
    slot = xp.argmax(mixture.weights)
    factor = of_component(mixture.cholesky_factors[slot], mixture.inverse_factors[slot])
    return replace(metric, factor=factor)


@portable
def first_moves(moves: Moves, metric: Metric, uses_flow: Flag) -> Moves:
    """The local moves with which the pilot begins."""
    widest = xp.where(uses_flow, _WIDEST_LATENT / 2, metric.widest)
    return replace(
        moves, is_local=np.True_, uses_flow=uses_flow, period=np.int32(_PERIOD), widest=widest
    )


@portable
def review(
    offer: Offer,
    chains: Points,
    block: Block,
    moves: Moves,
    metric: Metric,
    curved_share: Float[Array, ""],
    cover: Cover,
    is_heavy: Bool[Array, " rays"],
    progress: tuple[Int[Array, ""], Int[Array, ""]],
    has_gradient: Partitioned,
) -> tuple[Moves, Float[Array, ""], Cover, Int[Array, ""]]:
    """After a block of the pilot that began at `chains`. `progress` has the blocks left before it,
    and in all.

    Returns the moves, the curved component's share, the cover and the thinning.
    """
    (left, total), subchains = progress, chains.log_target.shape[1]
    held, proposed = offer.log_weights(chains)
    log_shares, log_evidence = pool(held, proposed)
    log_odds = xp.concatenate([offer.proposals.held.log_odds, offer.proposals.drawn.log_odds])
    assert block.held_log_weights is not None
    heaviest = xp.maximum(xp.max(proposed), xp.max(block.held_log_weights)) - log_evidence
    new = Cover(share(block.accepted), heaviest, log_evidence)

    # The first block's states were fitted by the ellipsoids, and would favour them. The second half
    # measures the final proposal.
    is_late, is_last = 2 * left <= total, left == 1
    fitted = _fit_share(curved_share, softmax(log_shares), log_odds)
    curved_share = xp.where((curved_share > 0) & ~is_late, fitted, curved_share)
    was_late = 2 * (left + 1) <= total
    cover = select(
        was_late, replace(new, log_heaviest=xp.maximum(heaviest, cover.log_heaviest)), new
    )

    uses_flow = curved_share > 0.5
    misfit = (1 - new.acceptance) ** 2
    widest = 1 + (xp.where(uses_flow, _WIDEST_LATENT, metric.widest) - 1) * misfit
    period, thin = _pace(moves, block, subchains, cover, has_gradient.value)
    is_local = ~(is_last & cover.is_good) | xp.any(is_heavy)
    moves = replace(
        moves,
        is_local=is_local,
        uses_flow=uses_flow,
        # A step that was tuned in a useless flow's space would take long to grow back.
        step_size=xp.where(moves.uses_flow != uses_flow, FIRST_STEP, moves.step_size),
        period=xp.where(is_last, period, moves.period),
        widest=xp.where(is_late, moves.widest, widest),
    )
    sums = moves.num_moves, moves.jumps
    num_moves, jumps = (xp.where(is_late & ~is_last, x, 0) for x in sums)
    moves = replace(moves, num_moves=num_moves, jumps=jumps)
    return moves, curved_share, cover, xp.where(is_local, thin, cover.thin())


def _fit_share(first: Array, weights: Float[Array, " n"], log_odds: Float[Array, " n"]) -> Array:
    """The curved component's share s, by EM from 1/2: s ← Σ w·s·o / (s·o + 1 − s).

    w are the points' normalised `weights`, and o the odds: its density over the ellipsoids'.
    `first` gives only the shape and dtype.
    """

    def improve(_: Array, share: Array) -> Array:
        own = 1 / (1 + xp.exp(-log_odds) * (1 - share) / share)
        return xp.clip(xp.sum(finite(weights * own)), _LEAST_SHARE, 1 - _LEAST_SHARE)

    return loop(_SHARE_STEPS, improve, xp.full_like(first, 0.5))


def _pace(
    moves: Moves, block: Block, subchains: int, cover: Cover, has_gradient: bool
) -> tuple[Array, Array]:
    """The independence steps for each local move, and for each kept draw."""
    # A rough cover by the curved component means a tail that only local moves can leave.
    in_neck = cover.is_rough & moves.uses_flow
    acceptance, most = cover.acceptance, xp.where(cover.is_good | has_gradient, MOST_PERIOD, 1)
    period = _power_of_two(_STEPS_AN_ACCEPTANCE * acceptance, most)
    period = xp.where(in_neck | ~moves.uses_flow, xp.minimum(period, _ROUGH_PERIOD), period)
    variances = xp.var(block.position, axis=(0, 1))
    local = 1 - xp.min(xp.clip(finite(moves.jumps / moves.num_moves / variances / 2), 0, 0.9))
    # In the tails, which matter most, independent proposals do about half as well as on average.
    log_correlation = xp.log(local) / period + xp.log1p(-acceptance / 2)
    thin = math.log(_CORRELATION) / xp.minimum(log_correlation, -1e-6)
    thin = xp.clip(thin, xp.where(in_neck, period, 1), _MOST_MOVES[has_gradient] * period)
    needed = _LEAST_WORTH * autocorrelation_time(block.position, subchains) / _PERIOD
    thin = xp.round(xp.maximum(thin, xp.minimum(needed, max(_MOST_MOVES)) * period))
    thin = xp.where(needed > _HOPELESS_MOVES, period, thin)
    return period.astype(np.int32), thin.astype(xp.int32)


def autocorrelation_time(position: Float[Array, "chains steps d"], subchains: int) -> Array:
    """The slowest coordinate's, in turns, from the variance between the subchains and within them.

    Jumps alone miss a slow drift under a quick jitter. It is 0 if the block is too short to tell.
    """
    paths = position.reshape(len(position), -1, subchains, position.shape[2])
    if (turns := paths.shape[1]) < _LEAST_TURNS:
        return xp.zeros(())
    between = xp.var(xp.mean(paths, axis=1), axis=(0, 1))
    within = xp.mean(xp.var(paths, axis=1), axis=(0, 1))
    return turns * xp.max(finite(between / within))


def _power_of_two(value: Array, most: Array | int) -> Array:
    """The nearest on a log scale, once the value is clipped to [1, `most`]."""
    return xp.round(2 ** xp.round(xp.log2(xp.clip(value, 1, most))))
