"""The paper's step, for a population: a component where the weight is high, and a refit."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import take
from .._base.numerics import finite, resample, select, share
from .._base.programs import compiled, numerical
from .._base.random import log_uniform, onward
from .._base.staging import AbstractCarried, replace
from .._base.trees import float_dtype
from .._moves.crank_nicolson import crank_nicolson, tuned
from .._moves.independence import Points, log_ratio
from .._proposal.mixture import Mixture
from .._proposal.refit import Cloud, refit
from .._target.defensive import Defensive
from .._target.target import Counters, Target
from .adopt import FLATTENING, log_masses
from .cover import Cover, log_proposal, pool
from .increment import increment
from .temper import energy, next_rise

# The cover is measured over windows of this many rounds at t = 1, and there are at most so many.
_WINDOW, _MOST_WINDOWS = 4, 8
# Growth has levelled off when a window gains less acceptance than this, and moves log Z by less.
_LEAST_GAIN, _MOST_DRIFT = 0.02, 0.2
# The refit weighs a point by W to this power, which pulls mass toward thin cover, up to this W / Z.
_EMPHASIS, _MOST_EMPHASISED = 0.5, 36.0
# At t = 1 a refit goes only this far, which averages away its noise.
_GAIN = 0.6
# A component is dropped below this share of the mass.
_LEAST_MASS = 1e-4
# The paper's threshold, in units of Z. Components are added if the mean log excess over it is the
# first of these, or any one point's is the second.
_THRESHOLD, _MEAN_EXCESS, _LONE_EXCESS = 2.5, 0.01, math.log(2)
# The edge of the support matters if this share of the proposals falls beyond it.
MOST_OUTSIDE = 0.1
# Below this acceptance, independent proposals need local moves to spread the walkers.
_LOCAL_BELOW = 0.5
# t rises once the walkers have forgotten this much of where resampling put them, or after so many
# rounds.
_MIXED, _PATIENCE = 0.5, 8


class Growth(AbstractCarried):
    """`moved` marks the walkers that are new since the last refit, and `mixing` how much they have
    forgotten since t last rose. `num_rounds` counts those at t = 1. `cover` is the last whole
    window's, and `window` sums the present one's. The target `is_walled` if the edge of its support
    matters: no gradient sees that, so neither Hamiltonian moves nor a curve can follow it."""

    temperature: Float[Array, ""]
    mixing: Float[Array, ""]
    step_size: Float[Array, ""]
    acceptance: Float[Array, ""]
    num_rounds: Int[Array, ""]
    moved: Bool[Array, " walkers"]
    is_walled: Bool[Array, ""]
    window: Cover
    cover: Cover

    @classmethod
    def first(cls, walkers: int, temperature: float) -> "Growth":
        fields: Any = (
            *np.array([temperature, 0, 0.5, 1], float_dtype()),
            np.int32(0),
            np.ones(walkers, bool),
            np.False_,
        )
        return cls(*fields, window=Cover.unknown(), cover=Cover.unknown())

    @property
    def needs_local_moves(self) -> Bool[Array, ""]:
        return self.acceptance < _LOCAL_BELOW


@compiled
def spread(
    key: PRNGKeyArray, target: Target, mixture: Mixture, walkers: Points, growth: Growth
) -> tuple[PRNGKeyArray, Counters, Points, Growth]:
    """A local move of every walker."""
    (key, move_key), step = onward(key), growth.step_size
    walkers, moved, counters = crank_nicolson(
        move_key, target, mixture, walkers, step, growth.temperature
    )
    mixing = growth.mixing + share(moved) * step**2 / 2
    growth = replace(
        growth, step_size=tuned(step, moved), mixing=mixing, moved=growth.moved | moved
    )
    return key, counters, walkers, growth


@numerical
def grow(
    key: PRNGKeyArray,
    start: Defensive,
    mixture: Mixture,
    walkers: Points,
    proposed: Points,
    growth: Growth,
    has_flow: Bool[Array, ""] | np.bool_,
) -> tuple[PRNGKeyArray, Mixture, Points, Growth, Int[Array, ""], Bool[Array, ""]]:
    """One round, from a proposal for each walker. The last two are the number of increments, and
    whether the stage has ended: early, if the proposal `has_flow` that covers most of the mass."""
    (key, accept_key), n, now = onward(key), len(walkers.position), growth.temperature
    # The walkers' axis stays first, or a mesh would gather every point.
    both = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), walkers, proposed)
    log_mixture = mixture.log_prob(both.position)
    log_q = log_proposal(start, both.position, log_mixture)
    log_weights = log_ratio(both.log_tempered(now), log_q)
    held, new = log_weights.reshape(n, 2).T
    accepted = new - log_uniform(accept_key, (n,)) > held
    log_shares, log_evidence = pool(held, new)
    log_shares = log_shares.reshape(2, n).T.ravel()
    walkers = select(accepted, proposed, walkers)

    mixing = growth.mixing + share(accepted) + _MIXED / _PATIENCE
    heats = (now < 1) & (mixing > _MIXED)
    rise = jnp.where(heats, next_rise(energy(walkers), 1 - now), 0)
    sources = resample(jnp.where(heats, rise * energy(walkers), 0), n)
    log_shares += jnp.where(heats, rise * (energy(both) - jnp.max(energy(walkers))), 0)

    excess = log_weights - log_evidence
    emphasis = _EMPHASIS * jnp.minimum(excess, math.log(_MOST_EMPHASISED))
    fresh = jnp.stack([growth.moved, jnp.ones(n, bool)], axis=1).ravel()
    cloud = Cloud(both.position, jax.nn.softmax(log_shares + emphasis), fresh)
    mixture = _refit(mixture, cloud, log_mixture, jnp.where(now < 1, 1, _GAIN))
    grown = _add(mixture, cloud, excess, log_q + excess)

    is_walled = share(proposed.log_target == -jnp.inf) > MOST_OUTSIDE
    measured = Cover(share(accepted), jnp.max(excess), log_evidence)
    growth, has_ended = _take_stock(
        growth, measured, grown.num_active > mixture.num_active, ~is_walled & has_flow
    )
    growth = replace(
        growth,
        temperature=jnp.where(rise >= 1 - now, 1, now + rise),
        mixing=jnp.where(heats, 0, mixing),
        moved=accepted,
        is_walled=is_walled,
    )
    walkers = jax.tree.map(lambda x: take(x, sources), walkers)
    return key, grown, walkers, growth, grown.num_active - mixture.num_active, has_ended


def _refit(mixture: Mixture, cloud: Cloud, log_mixture: Array, gain: Array) -> Mixture:
    """One step of EM. Masses move halfway, so that a small mode outlives a round that missed it."""
    fitted = refit(mixture, cloud, log_mixture, gain)
    masses = (jnp.exp(log_masses(mixture)) + fitted.weights) / 2
    active = mixture.active & (masses > _LEAST_MASS)
    return replace(fitted, active=active, log_weights=finite(FLATTENING * jnp.log(masses)))


def has_room(walkers: int, d: int) -> bool:
    """Whether the walkers and their proposals are enough to fit a second component."""
    return (d + 1) * (d + 2) <= 2 * walkers


def _add(mixture: Mixture, cloud: Cloud, excess: Array, log_density: Array) -> Mixture:
    """Up to two increments, at points drawn by their squared log excess over the threshold.

    There must be a point for each parameter of the mixture.
    """
    claims, d = jnp.clip(excess - math.log(_THRESHOLD), 0, 5), mixture.dimension
    if not has_room(len(excess) // 2, d):
        return mixture
    is_thin = (jnp.sum(cloud.weights * claims) > _MEAN_EXCESS) | (jnp.max(claims) > _LONE_EXCESS)
    parameters = (mixture.num_active + 1).astype(float) * (d + 1) * (d + 2) / 2
    is_wanted = is_thin & (parameters * jnp.sum(cloud.weights**2) < 1)
    places = resample(jnp.log(cloud.weights * claims**2), 2)

    def add(i: Array, mixture: Mixture) -> Mixture:
        return increment(mixture, cloud, cloud.position[places[i]], log_density[places[i]])

    number = jnp.where(is_wanted, 1 + (places[0] != places[1]).astype(int), 0)
    return jax.lax.fori_loop(0, number, add, mixture)


def _take_stock(
    growth: Growth, new: Cover, has_grown: Array, has_flow: Array
) -> tuple[Growth, Bool[Array, ""]]:
    rounds = growth.num_rounds + (growth.temperature == 1).astype(jnp.int32)
    place, old, before = (rounds - 1) % _WINDOW, growth.window, growth.cover
    mean = jax.tree.map(lambda a, b: a + (b - a) / (place + 1).astype(float), old, new)
    summed = replace(mean, log_heaviest=jnp.maximum(old.log_heaviest, new.log_heaviest))
    window, is_whole = (
        select((place == 0) | (rounds == 0), new, summed),
        (rounds > 0) & (place == _WINDOW - 1),
    )
    is_level = (window.acceptance - before.acceptance < _LEAST_GAIN) & (
        window.log_evidence - before.log_evidence < _MOST_DRIFT
    )
    is_mending = has_grown & window.is_credible & window.is_rough
    is_outdone = has_flow & (rounds >= _WINDOW)
    has_ended = window.is_good | (is_level & ~is_mending) | is_outdone
    has_ended = is_whole & (has_ended | (rounds >= _WINDOW * _MOST_WINDOWS))
    cover = select(is_whole, window, before)
    fields = {"num_rounds": rounds, "acceptance": new.acceptance, "window": window, "cover": cover}
    return replace(growth, **fields), has_ended
