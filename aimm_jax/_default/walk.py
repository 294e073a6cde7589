"""Hamiltonian walkers go from the start to the mass, which may lie far from any peak."""

import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import cholesky, finite, matmul, merged, resample, select, take, top_k, xp
from .._base.programs import portable
from .._base.staging import AbstractBatch, Flag, Partitioned, replace
from .._moves.independence import Points
from .._proposal.curved import Curved, TriangularMap
from .._proposal.metric import Metric, dense, diagonal, fit, is_large, variances
from .._proposal.mixture import Mixture
from .._target.defensive import Defensive
from .draw import VISITS, Moves, Visits
from .grow import energy

# The fits need few points, so a CPU has few walkers. The trail holds the states of so many rounds.
NUM_WALKERS, _TRAIL_ROUNDS = 64, 4
# With so many times the walkers, a round needs only so many moves.
_BROAD, _FEW_MOVES = 4, 4
# The walk lasts between so many rounds, and ends once the two halves of the trail differ by less
# than this many sds, in log π and in every coordinate.
_LEAST_ROUNDS, _MOST_ROUNDS, _MOST_DRIFT = 6, 32, 0.3
# The step with which the walk begins. Each new metric restores a half as much of it.
_FIRST_STEP = 0.2
# Each round allows so many more leapfrog steps in a move, up to so many. The first metrics are too
# poor to repay a long trajectory.
_MORE_STEPS, MOST_STEPS = 4, 16
# A walker has lost its way if the log mass about it is this far below the upper quartile, plus the
# root of the dimension, which is about three times the noise of that mass.
_DEPTH = 5.0


class Trail(AbstractBatch):
    """Each walker's latest states, and where it is now."""

    past: Visits
    now: Points

    @classmethod
    def blank(cls, dimension: int, walkers: int) -> "Trail":
        past = Points.blank((1, 1), dimension)
        return cls(
            Visits(past, past.position, past.log_start), Points.blank((1,), dimension)
        ).resized(walkers)

    def resized(self, walkers: int) -> "Trail":
        """Of a blank trail."""
        states = _TRAIL_ROUNDS * (VISITS if walkers < _BROAD * NUM_WALKERS else _FEW_MOVES)
        past = jax.tree.map(lambda x: np.resize(x, (walkers, states, *x.shape[2:])), self.past)
        return Trail(past, jax.tree.map(lambda x: np.resize(x, (walkers, *x.shape[1:])), self.now))

    @property
    def num_walkers(self) -> int:
        return len(self.now.position)

    @property
    def num_moves(self) -> int:
        """Of each walker, in a round."""
        return self.past.lifts.shape[1] // _TRAIL_ROUNDS

    def extended(self, visits: Visits, now: Points) -> "Trail":
        """With both ends of each move of a round, or with its later ends."""

        def append(old: Array, new: Array) -> Array:
            return xp.concatenate([old[:, new.shape[1] :], new], axis=1)

        now = jax.tree.map(lambda x, like: x.reshape(like.shape), now, self.now)
        return Trail(jax.tree.map(append, self.past, visits), now)

    def draw(self, number: int) -> Points:
        """Walkers from along the trail, with any push undone."""
        past = jax.tree.map(merged, self.past)
        chosen = resample(-past.lifts, number)
        return jax.tree.map(lambda x: take(x, chosen), past.points)

    def drifts(self) -> Float[Array, " d+1"]:
        """Between the trail's halves, in sds: each coordinate's, and that of log π."""
        points = self.past.points
        watched = xp.concatenate([points.position, points.log_target[..., None]], axis=2)
        earlier, later = xp.split(watched - watched[:1, -1:], 2, axis=1)
        drift = xp.abs(xp.mean(later - earlier, axis=(0, 1)))
        return xp.where(drift == 0, 0, drift / xp.std(later, axis=(0, 1)))


@portable
def set_out(
    start: Defensive, walkers: Points, trail: Trail, moves: Moves
) -> tuple[Trail, Metric, Moves]:
    """From the start's draws of the greatest π / Q0."""
    chosen = top_k(energy(walkers), NUM_WALKERS)[1][np.arange(trail.num_walkers) % NUM_WALKERS]
    one = xp.ones(())
    moves = replace(moves, step_size=_FIRST_STEP * one, most_steps=_MORE_STEPS * one)
    return (
        replace(trail, now=jax.tree.map(lambda x: take(x, chosen), walkers)),
        Metric(diagonal(start.spread / 4), one),
        replace(moves, ceiling=moves.most_steps),
    )


@portable
def lay_out(walkers: Points, shape: Partitioned) -> Points:
    """As chains and subchains."""
    return jax.tree.map(lambda x: x.reshape(*shape.value, *x.shape[1:]), walkers)


def _log_masses(trail: Trail, metric: Metric) -> Float[Array, " walkers"]:
    """Each walker's mean log π in the last round, plus the entropy of a diagonal Fisher fit there.

    Height alone would favour the neck of a funnel, which holds no mass.
    """
    past, moves = trail.past, trail.num_moves
    steps, changes = (
        xp.sum(xp.diff(x[:, -moves:], axis=1) ** 2, axis=1)
        for x in (past.points.position, past.gradients)
    )
    # A flat coordinate counts as ten times the metric's width.
    least = (100 * variances(metric.factor)[None]) ** -2
    entropy = -xp.sum(xp.log(changes / steps + least), axis=1) / 4
    return finite(xp.mean(past.points.log_target[:, -moves:], axis=1) + entropy, -xp.inf)


@portable
def learn(
    trail: Trail, visits: Visits, now: Points, metric: Metric, moves: Moves, rounds: Int[Array, ""]
) -> tuple[Trail, Metric, Moves, Bool[Array, ""]]:
    """After so many rounds, of which the last made these `visits`. Also whether the walkers have
    arrived."""
    # With no jump between them, one move begins where the last ended.
    trail = trail.extended(jax.tree.map(lambda x: x[:, 1 : 2 * trail.num_moves : 2], visits), now)
    (n, states, d), masses = trail.past.gradients.shape, _log_masses(trail, metric)
    ranked = xp.argsort(-masses, stable=True)
    is_lost = masses < masses[ranked[n // 4]] - _DEPTH - math.sqrt(d)
    sources = xp.where(is_lost, ranked[np.arange(n) // 4], xp.arange(n))
    trail = jax.tree.map(lambda x: take(x, sources), trail)

    # The later half of the walk so far counts. Each walker is centred on its own mean, so that the
    # metric is that of one mode.
    number = xp.minimum(trail.num_moves * rounds // 2, states)
    recent = (xp.arange(states, dtype=np.int32) >= states - number)[None, :, None]

    def centred(x: Array) -> Array:
        x = xp.where(recent, x - x[:, -1:], 0)
        x = xp.where(recent, x - xp.sum(x, axis=1, keepdims=True) / number.astype(float), 0)
        return x.reshape(-1, d) / xp.sqrt(n * number.astype(float))

    factor, widest = fit(centred(trail.past.points.position), centred(trail.past.gradients))
    is_sound = xp.all(xp.isfinite(variances(factor)))
    metric = select(is_sound, Metric(factor, xp.maximum(widest, 1)), metric)
    step_size = xp.maximum(moves.step_size, _FIRST_STEP * 0.5 ** rounds.astype(float))
    most = xp.minimum(moves.ceiling + _MORE_STEPS, MOST_STEPS)
    moves = replace(moves, step_size=step_size, widest=metric.widest, most_steps=most, ceiling=most)
    is_still = xp.all(trail.drifts() <= _MOST_DRIFT)
    return trail, metric, moves, (is_still & (rounds >= _LEAST_ROUNDS)) | (rounds >= _MOST_ROUNDS)


@portable
def gather(
    trail: Trail, metric: Metric, mixture: Mixture, walkers: Points
) -> tuple[Mixture, Points, Float[Array, ""]]:
    """A mixture of one component with the metric's shape, `walkers` from along the trail, and about
    the log mass that a walker has found: its mean log π, plus the entropy of a normal as wide."""
    d, past = mixture.dimension, trail.past.points
    offsets = (past.position - xp.mean(past.position, axis=1, keepdims=True)).reshape(-1, d)
    factor = spread = dense(metric.factor)
    if not is_large(d):
        # The Fisher fit understates a funnel, and the trail is long enough for a covariance.
        spread = cholesky(matmul(offsets.T, offsets) / len(offsets))
    entropy = xp.sum(xp.log(math.sqrt(2 * math.pi * math.e) * xp.diagonal(spread)))
    empty = replace(mixture, active=xp.zeros_like(mixture.active))
    return (
        empty.insert(0, xp.mean(past.position, axis=(0, 1)), factor, 0.0),
        trail.draw(len(walkers.position)),
        finite(xp.mean(past.log_target) + entropy, -xp.inf),
    )


@portable
def straighten(curved: Curved, metric: Metric, trail: Trail, is_due: Flag) -> Curved:
    """With the flow made straight, about the walkers, so that it is the metric."""
    straight = TriangularMap.straight(xp.mean(trail.now.position, axis=0), dense(metric.factor))
    return replace(curved, flow=select(is_due, straight, curved.flow))
