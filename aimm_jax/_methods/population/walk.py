"""Hamiltonian walkers go from the start to the mass, which may lie far from any peak."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import finite, matmul, select
from ..._base.programs import bookkeeping, compiled
from ..._base.random import onward
from ..._base.staging import AbstractBatch, replace
from ..._mixture.low_rank import is_large
from ..._mixture.mixture import Mixture, take
from ..._moves.hamiltonian import hamiltonian, linear_chart
from ..._moves.independence import Points
from ..._problem.defensive import Defensive
from ..._problem.target import Tally, Target
from .metric import FIRST_STEP, Metric, cholesky, diagonal, fit, variances
from .temper import energy

# The Fisher fit needs few points, so there are few walkers. A round makes so many moves of each,
# and the trail holds so many rounds.
NUM_WALKERS, _MOVES, _TRAIL_ROUNDS = 64, 8, 4
# The walk lasts between so many rounds, and ends once the two halves of the trail differ by less
# than this many sds, in log π and in every coordinate.
_LEAST_ROUNDS, _MOST_ROUNDS, _MOST_DRIFT = 6, 32, 0.3
# The most leapfrog steps in a move. The later stages finish what a longer one would do.
_MOST_STEPS = 16
# A walker has lost its way if the log mass about it is this far below the upper quartile, plus the
# root of the dimension, which is about three times the noise of that mass.
_DEPTH = 5.0


class Trail(AbstractBatch):
    """Each walker's latest states, oldest first, with the gradient at each; and where it is now."""

    past: Points
    gradients: Float[Array, "walkers moves d"]
    now: Points

    @classmethod
    def blank(cls, dimension: int) -> "Trail":
        past = Points.blank((NUM_WALKERS, _TRAIL_ROUNDS * _MOVES), dimension)
        return cls(past, past.position, Points.blank((NUM_WALKERS,), dimension))


@bookkeeping
def set_out(
    start: Defensive, walkers: Points, trail: Trail, metric: Metric
) -> tuple[Trail, Metric]:
    """From the start's draws of the greatest π / Q0."""
    chosen = jax.lax.top_k(energy(walkers), NUM_WALKERS)[1]
    now = jax.tree.map(lambda x: take(x, chosen), walkers)
    now = replace(now, log_start=jnp.full_like(now.log_start, jnp.nan))
    return replace(trail, now=now), replace(metric, factor=diagonal(start.spread / 4))


def walk(
    key: PRNGKeyArray, target: Target, trail: Trail, metric: Metric, rounds: Int[Array, ""]
) -> tuple[PRNGKeyArray, Tally, Trail, Metric, Bool[Array, ""]]:
    """One round, after so many. The last says whether the walkers have arrived."""
    key, tally, trail, metric = _move(key, target, trail, metric)
    return key, tally, *_learn(trail, metric, rounds + 1)


@compiled
def _move(
    key: PRNGKeyArray, target: Target, trail: Trail, metric: Metric
) -> tuple[PRNGKeyArray, Tally, Trail, Metric]:
    def move(carry: tuple[Points, Array, Tally], key: Array) -> tuple[tuple, tuple]:
        walkers, step_size, tally = carry
        chart, here = linear_chart(walkers.position, metric.factor)
        made = hamiltonian(key, target, chart, here, walkers, step_size, metric.widest, _MOST_STEPS)
        carry = made.walkers, made.tuned(step_size), tally.counting(made.tally)
        return carry, (walkers, made.gradient)

    def append(old: Array, new: Array) -> Array:
        return jnp.concatenate([old[:, _MOVES:], jnp.swapaxes(new, 0, 1)], axis=1)

    (key, keys), first = onward(key, _MOVES), Tally.empty(target.dimension)
    (now, step_size, tally), new = jax.lax.scan(move, (trail.now, metric.step_size, first), keys)
    past, gradients = jax.tree.map(append, (trail.past, trail.gradients), new)
    return key, tally, Trail(past, gradients, now), replace(metric, step_size=step_size)


def _log_masses(trail: Trail, metric: Metric) -> Float[Array, " walkers"]:
    """Each walker's mean log π in the last round, plus the entropy of a diagonal Fisher fit there.

    Height alone would favour the neck of a funnel, which holds no mass.
    """
    steps, changes = (
        jnp.sum(jnp.diff(x[:, -_MOVES:], axis=1) ** 2, axis=1)
        for x in (trail.past.position, trail.gradients)
    )
    # A flat coordinate counts as ten times the metric's width.
    least = (100 * variances(metric.factor)[None]) ** -2
    entropy = -jnp.sum(jnp.log(changes / steps + least), axis=1) / 4
    return finite(jnp.mean(trail.past.log_target[:, -_MOVES:], axis=1) + entropy, -jnp.inf)


@bookkeeping
def _learn(trail: Trail, metric: Metric, rounds: Array) -> tuple[Trail, Metric, Array]:
    (n, moves, d), masses = trail.gradients.shape, _log_masses(trail, metric)
    ranked = jnp.argsort(-masses)
    is_lost = masses < masses[ranked[n // 4]] - _DEPTH - math.sqrt(d)
    sources = jnp.where(is_lost, ranked[np.arange(n) // 4], jnp.arange(n))
    trail = jax.tree.map(lambda x: take(x, sources), trail)

    # The later half of the walk so far counts. Each walker is centred on its own mean, so that the
    # metric is that of one mode.
    number = jnp.minimum(_MOVES * rounds // 2, moves)
    recent = (jnp.arange(moves, dtype=jnp.int32) >= moves - number)[None, :, None]

    def centred(x: Array) -> Array:
        x = jnp.where(recent, x - x[:, -1:], 0)
        x = jnp.where(recent, x - jnp.sum(x, axis=1, keepdims=True) / number.astype(float), 0)
        return x.reshape(-1, d) / jnp.sqrt(n * number.astype(float))

    factor, widest = fit(centred(trail.past.position), centred(trail.gradients))
    step_size = jnp.maximum(metric.step_size, FIRST_STEP * 0.5 ** rounds.astype(float))
    is_sound = jnp.all(jnp.isfinite(variances(factor)))
    metric = select(is_sound, Metric(factor, jnp.maximum(widest, 1), step_size), metric)

    watched = jnp.concatenate([trail.past.position, trail.past.log_target[..., None]], axis=2)
    earlier, later = jnp.split(watched - watched[:1, -1:], 2, axis=1)
    drift = jnp.abs(jnp.mean(later - earlier, axis=(0, 1)))
    is_still = jnp.all(drift <= _MOST_DRIFT * jnp.std(later, axis=(0, 1)))
    return trail, metric, (is_still & (rounds >= _LEAST_ROUNDS)) | (rounds >= _MOST_ROUNDS)


@bookkeeping
def gather(
    start: Defensive, trail: Trail, metric: Metric, mixture: Mixture, walkers: Points
) -> tuple[Mixture, Points, Float[Array, ""]]:
    """A mixture of one component with the metric's shape, `walkers` from along the trail, and about
    the log mass that a walker has found: its mean log π, plus the entropy of a normal as wide."""
    d, positions = mixture.dimension, trail.past.position
    offsets = (positions - jnp.mean(positions, axis=1, keepdims=True)).reshape(-1, d)
    factor = spread = cholesky(metric.factor)
    if not is_large(d):
        # The Fisher fit understates a funnel, and the trail is long enough for a covariance.
        spread = jnp.linalg.cholesky(matmul(offsets.T, offsets) / len(offsets))
    entropy = jnp.sum(jnp.log(math.sqrt(2 * math.pi * math.e) * jnp.diagonal(spread)))
    past = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trail.past)
    chosen = np.linspace(0, len(past.position), len(walkers.position), False, dtype=np.int32)
    walkers = jax.tree.map(lambda x: x[chosen], past)
    empty = replace(mixture, active=jnp.zeros_like(mixture.active))
    return (
        empty.insert(0, jnp.mean(past.position, axis=0), factor, 0.0),
        replace(walkers, log_start=start.log_prob(walkers.position)),
        finite(jnp.mean(past.log_target) + entropy, -jnp.inf),
    )
