"""The walkers move in the flow's latent space, and the flow is regressed on where they have been.

It begins straight, and gains a parent in each round while that pays. The walkers are pushed into
the parents' tails, since a fit that has never seen a neck would never propose one.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import count, finite, merged, resample, select, share, take, xp
from .._base.programs import portable
from .._base.staging import AbstractCarried, Flag, replace, when
from .._base.trees import float_dtype
from .._moves.independence import Block, Points
from .._proposal.curved import TriangularMap
from .._proposal.parents import influences, regress_and_turn, unexplained_direction
from .._proposal.regression import MOST_FITTED, Regression, Sample, regress
from .._search.table import Peaks
from .cover import Cover
from .draw import VISITS, Moves, Visits
from .walk import Trail

# Independence steps for each Hamiltonian move, and in a block of each walker.
PERIOD = 4
TURNS = PERIOD * VISITS
# The target is multiplied by about exp(this · z² / 2) for each parent, over their number to this
# power. With 0.65, one run in four of a random walk met a neck that warm-up had not.
_PUSH, _SHARING = 0.85, 0.1
# A child is tried as a parent if this share of its score is unexplained, plus so many times the
# median's. Noise names another child each time, so two fits must agree unless the share is clear.
_LEAST_UNEXPLAINED, _TIMES_MEDIAN, _CLEAR = 0.04, 2.0, 0.25
# Children are rivals if they have this share of the most. Without a gradient, a coordinate is a
# parent if it has this influence.
_RIVAL, _LEAST_INFLUENCE = 0.5, 0.03
# Slopes on a parent may change with the earlier ones, as those on the mean of centred effects do
# with their scale. So a child comes first if its ties are this strong, and the misfit this large.
_LEAST_TIES, _LEAST_MISFIT = 6.0, 0.5
# In each round one of so many groups of walkers is sent where log W is this far above its median.
_GROUPS, _LEAST_EXCESS = 8, 3.0
# Past this dimension a fit costs as much as the moves, and takes one end of each.
_CHEAP_DIMENSION = 64
# A fit makes so many passes, and so many more with a new parent.
_PASSES = 3, 2
# No more are tried once so many have failed.
_MOST_FAILURES = 2
# A fit is dropped if it loses this much.
_MOST_LOSS = 0.1
# The stage ends after so many rounds that add no parent, gain less than this in acceptance, and
# drift by less than so many sds; after one more if the cover is rough; and at the latest after so
# many in all.
_STALE_ROUNDS, _LEAST_PROGRESS, _MOST_DRIFT, _MOST_ROUNDS = 2, 0.05, 0.5, 30
# Nor may a parent go this many sds farther than it has been.
_LEAST_ADVANCE = 0.4
# A point's log density counts as at most this far below the mean, plus the dimension.
_MOST_SURPRISE = 30.0


class Shaping(AbstractCarried):
    """The flow has `num_parents`, and each child a merit as the next: it is tried if that is
    positive, unless it `has_failed`. The last fit left a share of each score `unexplained`, and
    the most along the direction `hint`.

    `best` is the greatest acceptance of the pushed walkers, and `reach` how far down and up each
    coordinate has been. Neither has grown for `num_stale` rounds. `cover` is the flow's own, and a
    share of its draws fell `outside` the support.
    """

    num_parents: Int[Array, ""]
    num_stale: Int[Array, ""]
    merits: Float[Array, " d"]
    unexplained: Float[Array, " d"]
    hint: Float[Array, " d"]
    reach: Float[Array, "2 d"]
    has_failed: Bool[Array, " d"]
    best: Float[Array, ""]
    outside: Float[Array, ""]
    cover: Cover

    @classmethod
    def blank(cls, dimension: int) -> "Shaping":
        counts, reals = np.zeros(2, np.int32), np.zeros((5, dimension), float_dtype())
        arrays: Any = *counts, *reals[:3], reals[3:] - np.inf, reals[0] > 0, *reals[:2, 0]
        return cls(*arrays, cover=Cover.unknown())

    @property
    def misfits(self) -> Bool[Array, ""]:
        """Whether a whole score is unexplained, as on a ring or with walkers on two curves."""
        return ~self.cover.is_credible & (xp.max(self.unexplained) > 1)


@portable
def choose_walkers(trail: Trail, walkers: Points, peaks: Peaks | None, has_modes: Flag) -> Trail:
    """If the target `has_modes` beside the heaviest, the flow leaves them to the ellipsoids."""
    is_eligible = walkers.log_target > -np.inf
    if peaks is not None:
        basins = take(peaks.basins, peaks.match(walkers.position, walkers.log_target).slot)
        is_inside = is_eligible & (basins == take(peaks.basins, xp.argmax(peaks.shares())))
        is_eligible = xp.where(has_modes & xp.any(is_inside), is_inside, is_eligible)
    chosen = resample(xp.where(is_eligible, 0.0, -np.inf), trail.num_walkers)
    return replace(trail, now=jax.tree.map(lambda x: take(x, chosen), walkers))


@portable
def disperse(trail: Trail, walkers: Points, has_modes: Flag) -> Points:
    """Walkers from along the trail. Half stay where they were if the target `has_modes`."""
    number = len(walkers.position)
    return select(has_modes & (np.arange(number) % 2 == 1), walkers, trail.draw(number))


def _gain(old: TriangularMap, new: TriangularMap, trail: Trail) -> Float[Array, ""]:
    """In the mean log density of the latest states. The push is half undone, since tails matter."""
    latest = np.s_[:, -trail.num_moves :]
    x, lifts = merged(trail.past.points.position[latest]), merged(trail.past.lifts[latest])

    def log_density(flow: TriangularMap) -> Float[Array, " n"]:
        z, log_jacobian = flow.inverse(x)
        return finite(-xp.sum(z**2, axis=1) / 2 - log_jacobian, -np.inf)

    before, after, weights = log_density(old), log_density(new), xp.exp(-lifts / 2)
    floor = xp.median(before) - _MOST_SURPRISE - x.shape[1]
    return xp.sum(weights * (xp.maximum(after, floor) - xp.maximum(before, floor))) / xp.sum(
        weights
    )


def _regroup(now: Points, block: Block, rounds: Int[Array, ""]) -> Points:
    """A few walkers go to where the others have met the heaviest weights, for the next fit to see
    more of it. They take turns, so that none stays there for long."""
    assert block.held_log_weights is not None
    nan = block.log_target * np.nan
    met = Points(block.position, block.log_target, nan, block.aux), block.held_log_weights
    met, log_weights = jax.tree.map(merged, met)
    excess = log_weights - xp.median(log_weights) - _LEAST_EXCESS
    turn, size = np.arange(len(now.position), dtype=np.int32), len(now.position) // _GROUPS
    chosen = resample(xp.log(xp.clip(excess, 0, 5)), size)
    is_sent = (turn // size == rounds % _GROUPS) & (xp.max(excess) > 0)
    return select(is_sent, jax.tree.map(lambda x: take(x, chosen[turn % size]), met), now)


def _merits(
    fitted: Regression, x: Float[Array, "n d"], earlier: Float[Array, " d"], number: Array
) -> Float[Array, " d"]:
    """`earlier` is what the last fit left unexplained, if it had the same parents.

    A curve spoils the scores of parent and child alike, so influence decides among near rivals.
    """
    left = fitted.unexplained
    others = xp.where(left == xp.max(left), 0, left)
    least = _LEAST_UNEXPLAINED + xp.minimum(_TIMES_MEDIAN * xp.median(others), 0.5)
    agreed = xp.maximum(xp.minimum(left, earlier) - least, left - least - _CLEAR)
    is_tied = (fitted.ties > _LEAST_TIES) & (number > 0) & (fitted.misfit > _LEAST_MISFIT)
    is_rival = (agreed > 0) & (left > _RIVAL * xp.minimum(xp.max(left), 1))

    def by_influence(_: Array) -> Array:
        return xp.where(is_rival, 1 + xp.tanh(influences(xp.asarray(x, float)) / 10), agreed)

    agreed /= 1 + xp.abs(agreed)
    return xp.where(is_tied, fitted.ties, when(count(is_rival) > 1, by_influence, agreed))


@portable
def fit_to_walkers(walkers: Float[Array, "n d"]) -> TriangularMap:
    """The flow of a density without a gradient. It is straight if the fit fails."""
    (n, d), influence = walkers.shape, influences(xp.asarray(walkers, float))
    number = xp.minimum(count(influence > _LEAST_INFLUENCE), min(MOST_FITTED, d - 1))
    order = xp.argsort(-influence, stable=True).astype(np.int32)
    straight = TriangularMap.straight(xp.mean(walkers, axis=0), xp.diag(xp.std(walkers, axis=0)))
    sample, passes = Sample(walkers, None, xp.zeros(n)), np.int32(2 * _PASSES[0])
    flow = regress(sample, order, number, straight, passes).flow
    return select(xp.all(xp.isfinite(flow.inverse(walkers)[1])), flow, straight)


@portable
def learn(
    trail: Trail,
    visits: Visits,
    now: Points,
    block: Block,
    flow: TriangularMap,
    shaping: Shaping,
    moves: Moves,
    rounds: Int[Array, ""],
) -> tuple[Trail, TriangularMap, Shaping, Moves, Bool[Array, ""]]:
    """After so many earlier rounds, and one that made these `visits` and this `block`. The last
    says whether the stage has ended."""
    made = trail.num_moves * PERIOD * now.log_target.shape[1]
    visits = jax.tree.map(lambda x: x[:, : 2 * trail.num_moves], visits)
    block = jax.tree.map(lambda x: x[:, :made], replace(block, length=None))
    trail = trail.extended(visits, now)
    trail = select(rounds == 0, trail.extended(visits, now), trail)
    d = len(flow.order)
    past = jax.tree.map(lambda x: merged(x[:, :: 1 + (d > _CHEAP_DIMENSION)]), trail.past)
    sample = Sample(past.points.position, past.gradients, -past.lifts)

    number, places = shaping.num_parents, xp.argsort(flow.order).astype(np.int32)
    index = xp.arange(d, dtype=np.int32)
    merits = xp.where(shaping.has_failed | (places < number), -1, shaping.merits)
    is_trying = (xp.max(merits) > 0) & (count(shaping.has_failed) < _MOST_FAILURES)
    most_parents = min(MOST_FITTED, d - 1)
    is_trying &= number < most_parents
    is_new = is_trying & (xp.arange(d) == xp.argmax(merits))
    # The children keep their own order, in which a series has its innovations.
    ranks = xp.where(places < number, places, xp.where(is_new, number, d + index))
    order = xp.argsort(ranks).astype(np.int32)
    trying = is_trying.astype(np.int32)
    passes, hint = _PASSES[0] + _PASSES[1] * trying, xp.where(number == 0, shaping.hint, 0)
    fitted = regress_and_turn(sample, order, number + trying, flow, passes, hint)

    gain = _gain(flow, fitted.flow, trail)
    is_sound = xp.all(xp.isfinite(fitted.unexplained))
    is_taken = is_sound & (gain > xp.where(is_trying, 0, -_MOST_LOSS))
    # A fit with the same parents shows what they leave unexplained, even if it is dropped.
    is_added, is_telling = is_trying & is_taken, is_taken | (is_sound & ~is_trying)

    cover, accepted = Cover.of(block.log_weights.ravel()), share(block.accepted)
    is_progress = is_added | (accepted > shaping.best + _LEAST_PROGRESS)
    number = number + is_added.astype(np.int32)
    # The outermost walkers but one, since one may have strayed.
    signed = xp.stack([-visits.points.position, visits.points.position])
    reach = xp.sort(xp.max(signed, axis=2), axis=1)[:, -2]
    advance = xp.max(reach - shaping.reach, axis=0) / fitted.flow.unit
    is_progress |= (
        xp.max(xp.where(xp.argsort(fitted.flow.order).astype(np.int32) < number, advance, 0))
        > _LEAST_ADVANCE
    )
    is_progress |= xp.max(trail.drifts()) > _MOST_DRIFT
    merits = _merits(fitted, sample.position, xp.where(is_added, 0, shaping.unexplained), number)
    shaping = Shaping(
        number,
        xp.where(is_progress, 0, shaping.num_stale + 1),
        *select(is_telling, (merits, fitted.unexplained), (shaping.merits, shaping.unexplained)),
        when(number == 0, lambda _: unexplained_direction(fitted, sample.position), shaping.hint),
        xp.maximum(reach, shaping.reach),
        shaping.has_failed | (is_new & ~is_taken),
        xp.where(is_added, accepted, xp.maximum(accepted, shaping.best)),
        share(block.log_weights == -np.inf),
        cover,
    )
    flow = select(is_taken, fitted.flow, flow)
    is_parent = index < shaping.num_parents
    strength = _PUSH / xp.maximum(shaping.num_parents.astype(float), 1) ** _SHARING
    moves = replace(
        moves,
        push=xp.where(is_parent, strength, 0),
        widest=xp.where(is_taken, xp.clip(fitted.widest, 1.2, 6), moves.widest),
    )
    trail = replace(trail, now=_regroup(trail.now, block, rounds))
    is_plain = (
        (rounds > 0)
        & (shaping.num_parents == 0)
        & (xp.max(shaping.unexplained) < _CLEAR)
        & cover.is_good
    )
    has_ended = (
        is_plain
        | (shaping.num_stale >= _STALE_ROUNDS + cover.is_rough.astype(np.int32))
        # Nothing more can be tried for a flow that misfits with all the parents that it may have.
        | ((shaping.num_stale > 0) & shaping.misfits & (number >= most_parents))
        | (rounds + 1 >= _MOST_ROUNDS)
    )
    return trail, flow, shaping, moves, has_ended
