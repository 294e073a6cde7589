"""The proposal Q, and how well it covers the target."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.arrays import bisect, finite, select, sort, xp
from .._base.programs import in_parts, joined, numerical, portable
from .._base.random import branch, onward, to_normal, uniforms
from .._base.staging import AbstractCarried, Partitioned
from .._base.trees import float_dtype
from .._moves.independence import Points, log_ratio
from .._proposal.curved import has_returned
from .._proposal.mixture import Mixture
from .._proposal.regression import MOST_FITTED
from .._target.defensive import Defensive
from .._target.target import Target

# Q0's share of the proposals: it bounds the weights, and keeps looking for missed modes.
_START_SHARE = 0.02
# Q0 proposes only within this many of its sds, since solvers turn stiff and code raises far from
# the prior. The mixture goes wherever it has found mass, so the target is not cut.
_START_SDS = 4.0
# The cover is good above this acceptance, if no W is over this many times Z.
_GOOD_ACCEPTANCE, _GOOD_WEIGHT = 0.7, 6.0
# A W of this many times Z shows a shape that ellipsoids follow only as far as they have been led.
_ROUGH_WEIGHT = 30.0
# Below this acceptance the proposals may lie beside the mass, and walkers go to look for it.
_CREDIBLE_ACCEPTANCE = 0.3
# A parent's push levels off at this many times its strength, from about three sds on.
_MOST_LIFT = 4.5
# Independence steps alone are thinned by at most this factor.
_MOST_THIN = 8


class Cover(AbstractCarried):
    """The acceptance of independent proposals, the log of the greatest W / Z, and log Z."""

    acceptance: Float[Array, ""]
    log_heaviest: Float[Array, ""]
    log_evidence: Float[Array, ""]

    @classmethod
    def unknown(cls) -> "Cover":
        values: Any = np.array([0, 0, -np.inf], float_dtype())
        return cls(*values)

    @classmethod
    def of(cls, log_weights: Float[Array, " n"]) -> "Cover":
        """From log W at independent proposals alone.

        Z is the mean of W, and the acceptance is E min(W, W′) / Z, over neighbouring pairs.
        """
        top = xp.max(log_weights)
        weights = finite(xp.exp(log_weights - top))
        mean = xp.mean(weights)
        acceptance = finite(xp.mean(xp.minimum(weights, xp.roll(weights, 1))) / mean)
        return cls(acceptance, -xp.log(mean), top + xp.log(mean))

    @property
    def is_good(self) -> Bool[Array, ""]:
        return (self.acceptance > _GOOD_ACCEPTANCE) & (self.log_heaviest < math.log(_GOOD_WEIGHT))

    @property
    def is_rough(self) -> Bool[Array, ""]:
        return self.log_heaviest > math.log(_ROUGH_WEIGHT)

    @property
    def is_credible(self) -> Bool[Array, ""]:
        return self.acceptance > _CREDIBLE_ACCEPTANCE

    def thin(self) -> Array:
        """The independence steps that make about half an effective draw. A state of weight W holds
        a chain for W / Z of them, though few states do."""
        steps = xp.maximum(
            _GOOD_ACCEPTANCE / self.acceptance,
            xp.sqrt(2 * xp.exp(self.log_heaviest) / _GOOD_WEIGHT),
        )
        return xp.ceil(xp.clip(finite(steps, 1), 1, _MOST_THIN)).astype(xp.int32)


def degrees_of_freedom(dimension: int) -> int:
    """Of every component. The tails bound a normal's weights, at little cost in acceptance."""
    return 10 + 2 * dimension


def log_proposal(start: Defensive, points: Float[Array, "n d"], log_mixture: Array) -> Array:
    """log Q, from the mixture's log density. A normal as wide as the start stands in for Q0: its
    density is surely that of its draws, and it is quick to compile."""
    z = (points - start.centre[None]) / start.spread[None]
    constant = math.log(_START_SHARE) - len(start.centre) / 2 * math.log(2 * math.pi)
    log_start = constant - xp.sum(xp.log(start.spread)) - xp.sum(z**2, axis=1) / 2
    log_start = xp.where(xp.all(xp.abs(z) <= _START_SDS, axis=1), log_start, -np.inf)
    return xp.logaddexp(log_start, math.log1p(-_START_SHARE) + log_mixture)


def lift(push: Float[Array, " d"], z: Float[Array, "n d"]) -> Float[Array, " n"]:
    """The log of the factor by which warm-up pushes the walkers into the parents' tails: about
    push·z² / 2 in the flow's latent space, and bounded."""
    push, z = push[:MOST_FITTED], z[:, :MOST_FITTED]
    return xp.sum(push[None] * _MOST_LIFT * xp.tanh(z**2 / (2 * _MOST_LIFT)), axis=1)


class Densities(AbstractCarried):
    """At some points: log Q, the log of the curved component's density over the ellipsoids', and
    the lift."""

    log_proposal: Float[Array, " n"]
    log_odds: Float[Array, " n"]
    lifts: Float[Array, " n"]

    def log_weights(self, points: Points) -> Float[Array, " n"]:
        """log W = log π + lift − log Q."""
        return log_ratio(points.log_target.ravel() + self.lifts, self.log_proposal)


class Proposals(AbstractCarried):
    """Independent draws of Q, with the logs of the uniforms that will decide on them; and the
    densities at those `drawn`, and at the states that the chains have `held`."""

    position: Float[Array, "n d"]
    log_uniforms: Float[Array, " n"]
    drawn: Densities
    held: Densities


def num_parts(target: Target, *lengths: int) -> int:
    return math.gcd(target.num_parts, *lengths)


def propose(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    held: Float[Array, "chains subchains d"],
    wanted: Bool[Array | np.ndarray, " n"],
    push: Float[Array, " d"],
) -> tuple[PRNGKeyArray, Proposals]:
    """Also the next key. A draw is NaN if it is not `wanted`, or if rounding has spoiled it: any
    point in its place would be proposed more often than log Q says."""
    number, shared = num_parts(target, len(held), len(wanted)), (key, target.start, mixture, push)
    program = _propose if mixture.warped is None else _propose_in_jax
    keys, parts = zip(*in_parts(program, number, shared, (held, wanted)), strict=True)
    return keys[0], joined(parts)


@numerical
def _noise(key: PRNGKeyArray, part: Array, shape: Partitioned) -> tuple[Array, ...]:
    """The next key, three uniforms for each draw, and its normals."""
    key, keys = onward(key, 2)
    chances, noise = uniforms(keys[part], (3, shape.value[0]), shape.value)
    return key, chances, to_normal(noise)


@portable
def _propose(
    key: PRNGKeyArray, start: Defensive, mixture: Mixture, push: Array, batch: tuple, part: Array
) -> tuple[PRNGKeyArray, Proposals]:
    """One part of `propose`. Its `batch` has the states that are held, and which draws are
    wanted."""
    (held, wanted), n, d = batch, len(batch[1]), mixture.dimension
    later, (picks, sources, levels), normals = _noise(key, part, Partitioned((n, d + 1)))
    is_start = sources < _START_SHARE
    standard, plain = mixture.standard(normals), normals[:, :d]
    drawn, flows = mixture.carry(picks, standard)
    if mixture.warped is not None:
        drawn = mixture.warped.sample(branch(onward(key, 2)[1][part])[0], n)
    drawn = select(is_start, start.centre[None] + start.spread[None] * plain, drawn)
    wanted = wanted & ~(is_start & xp.any(xp.abs(plain) > _START_SDS, axis=1))

    points = xp.concatenate([held.reshape(-1, d), drawn])
    parts, lifts = mixture.log_flat(points)[None], xp.zeros(len(points))
    if mixture.curved is not None:
        z, log_curved = mixture.latent(points, xp.pad(xp.maximum(flows, 0), (len(points) - n, 0)))
        parts, lifts = xp.concatenate([parts, log_curved[None]]), finite(lift(push, z))
        wanted &= is_start | (flows < 0) | has_returned(z[-n:], standard)
    both = Densities(log_proposal(start, points, mixture.join(parts)), parts[-1] - parts[0], lifts)
    halves = (jax.tree.map(lambda x, s=s: x[s], both) for s in (slice(-n, None), slice(-n)))
    return later, Proposals(xp.where(wanted[:, None], drawn, np.nan), xp.log(levels), *halves)


# The mixture of an old file is written in JAX alone.
_propose_in_jax = numerical(_propose.function)


def pool(
    held: Float[Array, " m"], proposed: Float[Array, " n"]
) -> tuple[Float[Array, " m+n"], Float[Array, ""]]:
    """From log W at draws of π and of Q: log weights that make them one sample of π, and log Z.

    A point weighs W / (W + Z n / m), which is bounded, and the bridge's Z makes those sum to m.
    """
    both, m = xp.concatenate([held, proposed]), len(held)
    guess = finite(sort(both)[-m], xp.max(both))

    def log_shares(level: Array) -> Array:
        return -xp.logaddexp(0, level - (both - guess))

    def is_low(level: Array) -> Array:
        return xp.sum(1 / (1 + xp.exp(level - (both - guess)))) > m

    level = bisect(is_low, xp.array(-16.0), xp.array(16.0), 14)
    return log_shares(level), guess + level - math.log(len(proposed) / m)
