"""The paper's step, for a population: a component where the weight is high, and a refit."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import barrier, bisect, finite, matmul, resample, select, share, take, xp
from .._base.programs import compiled, numerical
from .._base.random import log_uniform, onward
from .._base.staging import AbstractCarried, Flag, replace
from .._base.trees import float_dtype
from .._moves.crank_nicolson import crank_nicolson, tuned
from .._moves.independence import Points, log_ratio
from .._proposal.mixture import Mixture, squared_norms
from .._proposal.refit import Cloud, refit
from .._target.defensive import Defensive
from .._target.target import Counters, Target
from .adopt import FLATTENING, log_masses
from .cover import Cover, log_proposal, pool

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
    has_flow: Flag,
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
    """Average the `new` cover into the present window of rounds, and say whether the stage has
    ended.

    It ends only with a whole window: one that is good, or no better than the last unless new
    components are mending a rough cover; or if a flow covers the target, or the windows have run
    out.
    """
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


# The default method's increment: a new component where the mixture covers the target thinly.

# A new component's share of the mixture: enough for tens of proposals in its first round.
NEW_WEIGHT = 0.03


def num_neighbours(dimension: int) -> int:
    """Enough states for a covariance, and few enough that it is local."""
    return max(20 * dimension, 150)


def _shape_and_scale(
    covariance: Float[Array, "d d"],
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The Cholesky factor scaled to a determinant of one, and the log of its divisor."""
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    log_scale = jnp.mean(jnp.log(jnp.diagonal(factor)))
    return factor * jnp.exp(-log_scale), log_scale


def increment(
    mixture: Mixture,
    cloud: Cloud,
    point: Float[Array, " d"],
    log_density: Float[Array, ""],
) -> Mixture:
    """Put a component at `point`, in the first free slot, with its neighbours' spread about it.

    Distance is measured by the component that covers the point best. A mode far narrower than
    the gaps between points has no true neighbours, so the component shrinks until its weighted
    peak reaches `log_density`, which is about the normalised target at the point. The more it
    shrinks, the less it keeps of their shape, which for a row of distant modes is a needle.
    """
    d = mixture.dimension
    offsets = matmul(mixture.inverse_factors, (point[None] - mixture.means)[..., None])
    log_covers = mixture.log_peaks() + mixture.log_falloff(squared_norms(offsets)[:, 0])
    best = jnp.argmax(log_covers)
    whitened = matmul(take(mixture.inverse_factors, best), cloud.position.T - point[:, None])
    distances = squared_norms(whitened[None])[0]
    usable = (distances > 0) & (cloud.weights > 0.1 / len(cloud.weights))
    distances = jnp.where(usable, distances, jnp.inf)

    def are_few(log_radius: Array) -> Array:
        return jnp.sum(distances < jnp.exp(log_radius)) <= num_neighbours(d)

    near = distances < jnp.exp(bisect(are_few, jnp.array(-16.0), jnp.array(16.0), 12))
    whitened, size = jnp.where(near[None], whitened, 0), jnp.sum(near.astype(float))
    scatter = matmul(whitened, whitened.T)
    # Sphere-like pseudo-states of the neighbours' own spread give the covariance full rank.
    ridge = jnp.where(size > 1, jnp.trace(scatter) / (d * size), 1)
    local, log_scale = _shape_and_scale((scatter + d * ridge * jnp.eye(d)) / (size + d))

    log_peak = mixture.log_peaks()[best] + jnp.log(NEW_WEIGHT / mixture.weights[best])
    log_shrink = jnp.minimum((log_peak - log_density) / d - log_scale, 0)
    kept = jnp.exp(2 * log_shrink)
    local, _ = _shape_and_scale(kept * matmul(local, local.T) + (1 - kept) * jnp.eye(d))
    factor = jnp.exp(log_scale + log_shrink) * matmul(take(mixture.cholesky_factors, best), local)
    log_total = mixture.log_weights[best] - jnp.log(mixture.weights[best])
    log_weight = log_total + jnp.log(NEW_WEIGHT)
    free = ~jnp.all(mixture.active)
    return mixture.insert(jnp.argmin(mixture.active), point, factor, log_weight, free)


# Walkers without a gradient go from Q0 to π along Q0^(1−t) π^t, while the mixture grows.

# Each rise in t keeps this share of the walkers' effective size.
_KEPT_ESS = 0.6


def energy(points: Points) -> Float[Array, " n"]:
    """log π − log Q0, by which a rise in t weighs a point."""
    return xp.where(points.log_target > -xp.inf, points.log_target - points.log_start, -xp.inf)


def next_rise(energies: Float[Array, " n"], room: Float[Array, ""]) -> Float[Array, ""]:
    """The largest Δt ≤ `room` at which the weights exp(Δt·energy) keep enough effective size.

    Rises of 1e-10 occur, so the search is on log Δt.
    """
    below = energies - xp.max(energies)

    def is_gentle(log_rise: Array) -> Array:
        weights = barrier(xp.exp(xp.exp(log_rise) * below))
        return xp.sum(weights) ** 2 >= _KEPT_ESS * len(below) * xp.sum(weights**2)

    least = xp.array(math.log(xp.finfo(below.dtype).tiny) + 1)
    log_room = xp.maximum(xp.log(room), least)
    return xp.minimum(xp.exp(bisect(is_gentle, least, log_room + 1, 16)), room)
