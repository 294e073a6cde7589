"""When to fit a warp, and whether to keep it.

Once one is kept, the walkers, the history and the mixture all live in the warped space, so every
other step of warm-up works as before, on a target that includes the Jacobian.
"""

import math

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from ..._base.portable import Values, arrays, choose, on_arrays, product, quietly
from ..._base.programs import bookkeeping
from ..._base.staging import either, is_eager, on_host, replace, when
from ..._diagnostics.status import Status, flag
from ..._mixture.mixture import Mixture
from ..._mixture.warp import Warp
from ..._mixture.warp_fit import Sample, normal_fit, solve
from ..._mixture.warp_margins import fit_margins
from ..._mixture.warp_roots import fit_coupling, refine
from ..._moves.independence import Points
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    FIRST_FIT_ROUND,
    FIT_POINTS,
    FIT_POINTS_A_DIMENSION,
    LEAST_ACCEPTANCE,
    LEAST_NECK_VARIANCE,
    LEAST_WARP_GAIN,
    LONG_TAIL,
    MARGIN_POINTS,
    MODE_GAP,
    MOST_DEFICIT,
    MOST_EXCESS,
    MOST_MISSED,
    MOST_WARPS,
    STALE_MASS,
    TAILS_FOLLOWED,
    UNREACHED_WEIGHT,
    WINDOW,
)
from .probe import Probe, anchor, measure, probe
from .rewarp import forget, lower_inverse, one_component, refit_afresh, rewarp
from .state import State, Straightening


def first_warp(dimension: int) -> Warp | None:
    """A traced run cannot change its state's structure, so it holds a warp from the start."""
    return None if is_eager() or dimension <= TAILS_FOLLOWED else Warp.inactive(dimension)


def straighten(target: Target, state: State, had_local_moves: Bool[Array, ""]) -> State:
    """End a round at t = 1: try a new warp if the mixture struggles, or a neck may lie unseen."""
    if target.dimension <= TAILS_FOLLOWED:
        return state
    with quietly():
        state = when(_is_due(state, had_local_moves), lambda s: _try_warp(target, s), state)
    status, missed = on_host((state.report.status, state.straightening.missed))
    unreached = flag(Status.TAILS_UNREACHED, missed > MOST_MISSED)
    return when(unreached != 0, lambda s: s.with_report(status=status | unreached), state)


def _is_due(state: State, had_local_moves: Bool[Array, ""]) -> Bool[Array, ""]:
    schedule, tuning, past = on_host((state.schedule, state.tuning, state.straightening))
    ending, rounds = on_host((state.report.is_warm, state.report.num_rounds))
    is_first, waited = past.last_round == 0, rounds - past.last_round
    early = is_first & (schedule.num_settled == FIRST_FIT_ROUND)
    calling = tuning.needs_local_moves & ~had_local_moves
    # A new warp leads the walkers farther, and so to a better one.
    following = past.was_kept & (waited >= WINDOW)
    looking = early | (ending & (is_first | (waited >= WINDOW)))
    suspect = ~is_first | tuning.needs_local_moves | (tuning.acceptance < LEAST_ACCEPTANCE)
    suspect = suspect | either(looking & ~suspect, _looks_curved, lambda _: np.False_, state)
    return (schedule.temperature == 1) & (calling | following | (looking & suspect))


def _looks_curved(state: State) -> Bool[Values, ""]:
    return _may_have_neck(state.walkers) | _has_long_tail(*on_arrays(_cloud(state))[:2])


def _has_long_tail(position: Float[Values, "n d"], weights: Float[Values, " n"]) -> Values:
    xp, weights = arrays(), weights[:, None]
    offsets = xp.where(weights > 0, position - position[weights.argmax()][None], 0)
    squares = (offsets - (weights * offsets).sum(axis=0, keepdims=True)) ** 2
    far = squares > 16 * (weights * squares).sum(axis=0, keepdims=True)
    return xp.where(far, weights, 0).sum(axis=0).max() > LONG_TAIL


def _rise(position: Float[Values, "n d"], log_target: Float[Values, " n"]) -> tuple[Values, Values]:
    """The slope of log π over the points, and the variance that it explains beyond noise.

    It is zero for a normal target. In a funnel, log π rises toward the neck as the volume falls.
    """
    (n, d), offsets = position.shape, position - position.mean(axis=0, keepdims=True)
    heights = arrays().nan_to_num(log_target - log_target.mean())[:, None]
    slope = solve(product(offsets.T, offsets), product(offsets.T, heights))
    return slope[:, 0], product(offsets, slope).var() - 2 * d / n * heights.var()


def _may_have_neck(walkers: Points) -> Bool[Values, ""]:
    """Whether log π rises along some direction, and not just from one separate mode to another."""
    xp, (position, log_target) = arrays(), on_arrays((walkers.position, walkers.log_target))
    slope, explained = _rise(position, log_target)
    along, levels = product(position, slope), scipy.special.ndtr(np.linspace(-2, 2, 17))
    gaps = xp.diff(xp.sort(along)[(levels * len(along)).astype(np.int32)])
    return (explained > LEAST_NECK_VARIANCE) & (gaps.max() < MODE_GAP * gaps.mean())


@bookkeeping
def _cloud(state: State) -> tuple[Array, Array, Array]:
    """The history's points, weights and effective size."""
    cloud = state.history.cloud(state.schedule.history_temperatures, state.schedule.temperature)
    return cloud.position, cloud.weights, cloud.effective_size()


@bookkeeping
def _log_mixture(mixture: Mixture, points: Float[Array, "n d"]) -> Float[Array, " n"]:
    return mixture.log_prob(points)


def _spaced(weights: Float[Values, " n"], number: int) -> Values:
    """Systematic resampling."""
    xp = arrays()
    ends = xp.cumsum(weights)
    levels = (np.arange(number) + 0.5) / number * ends[-1]
    return xp.minimum(xp.searchsorted(ends, levels), len(weights) - 1)


class _Fit(eqx.Module):
    """A new warp, the normal that fits the target under it, and what it promises.

    `gain` is that normal's mean log density less the old warp's normal's, and `excess` the same
    less the present mixture's. `beyond` is the mass beyond every walker, over that within.
    `missed` is the share of a root's variance out of the mixture's reach or the probe's sight.
    """

    warp: Warp
    mean: Float[Values, " d"]
    factor: Float[Values, "d d"]
    gain: Float[Values, ""]
    excess: Float[Values, ""]
    beyond: Float[Values, ""]
    missed: Float[Values, ""]


def _try_warp(target: Target, state: State) -> State:
    held = state.report.warp
    old = on_arrays(Warp.inactive(target.dimension) if held is None else held)
    state, fit = _fit(target, state.with_report(warp=None), old)
    past, rounds = on_host((state.straightening, state.report.num_rounds))
    has_room, urgent = (
        past.num_kept < MOST_WARPS,
        (fit.missed > MOST_MISSED) & (fit.excess > -MOST_DEFICIT),
    )

    def trial(carry: tuple[State, Values]) -> tuple[State, Values]:
        moved = rewarp(state, old, fit.warp)
        one = one_component(moved.report.mixture, fit.mean, fit.factor)
        moved = moved.with_report(mixture=choose(fit.excess > 0, one, moved.report.mixture))
        refitted, gain = refit_afresh(moved)
        # A history that lacks much of the mass would pull the mixture away from it again.
        stale = (fit.excess > 0) & (fit.beyond > STALE_MASS)
        moved = choose(stale, forget(moved, fit.beyond), refitted)
        moved = (
            moved.with_tuning(needs_local_moves=np.False_)
            .with_schedule(num_settled=np.int32(0), num_stalls=np.int32(0))
            .with_report(is_warm=np.False_, warp=fit.warp)
        )
        kept = urgent | (fit.excess > 0) | (gain > 0)
        return choose(kept, moved, carry[0]), kept

    promising = has_room & (urgent | (fit.gain > LEAST_WARP_GAIN))
    new, kept = when(promising, trial, (state.with_report(warp=held), np.False_))
    missed = arrays().where(kept, 0, fit.missed).astype(past.missed.dtype)
    past = Straightening(rounds, past.num_kept + kept.astype(np.int32), kept, missed)
    return replace(new, straightening=past)


def _fit(target: Target, state: State, old: Warp) -> tuple[State, _Fit]:
    """Fit a coupling to the history, correct it by the probe, and fit the margins to both."""
    xp, (walkers, d) = arrays(), state.walkers.position.shape
    z, weights, effective_size = on_arrays(_cloud(state))
    z = z[_spaced(weights, min(MARGIN_POINTS, len(weights)))]
    at_walkers, log_target = on_arrays((state.walkers.position, state.walkers.log_target))
    x, log_jacobian = old.forward(xp.concatenate([z, at_walkers]))
    n, size = len(z), min(max(FIT_POINTS, FIT_POINTS_A_DIMENSION * d), walkers)
    sample, tally = _sample(target, x[:n], size, state.report.tally)
    # The median W is about Z over the acceptance rate.
    level, acceptance = on_arrays((state.schedule.level, state.tuning.acceptance))
    log_evidence = level + xp.log(xp.maximum(acceptance, 1 / walkers))
    slope, explained = _rise(x[n:], log_target - log_jacobian[n:])
    coupling = fit_coupling(
        sample, xp.where(explained > LEAST_NECK_VARIANCE, slope, 0), old.coupling
    )
    sample, key, tally = anchor(
        target, old.coupling, sample, x, log_evidence, size, state.key, tally
    )
    coupling = when(old.coupling.num_roots > 0, lambda c: refine(c, sample), coupling)
    found = probe(target, coupling, sample, log_evidence, size, key, tally)

    u, outer = found.coupling.inverse(xp.concatenate([x[:n], found.position]))
    probed, probed_jacobian = old.inverse(found.position)
    z, log_jacobian = (
        xp.concatenate([z, probed]),
        xp.concatenate([log_jacobian[:n], probed_jacobian]),
    )
    log_mixture = on_arrays(_log_mixture(state.report.mixture, z)) - log_jacobian
    masses, reach = _beyond(found, u[:n], u[n:])
    heavy = found.log_target - log_mixture[n:] > log_evidence + math.log(UNREACHED_WEIGHT)
    chosen = _spaced(xp.concatenate([xp.full(n, 1 / n), masses]), n)
    margins = fit_margins(
        u[chosen], 1 / (1 / effective_size + 1 / n), found.coupling.places.any(axis=0)
    )

    straightened, inner = margins.inverse(u[chosen])
    log_density, mean, factor = normal_fit(straightened)
    log_density -= (inner + outer[chosen]).mean()
    squares = (product(lower_inverse(factor), (straightened - mean[None]).T) ** 2).sum(axis=0)
    log_normal = -(squares + d * math.log(2 * math.pi)) / 2 - xp.log(xp.diagonal(factor)).sum()
    excesses = log_normal - inner - outer[chosen] - log_mixture[chosen]
    excess = xp.minimum(excesses, MOST_EXCESS).mean()
    unseen = xp.where(excess > -MOST_DEFICIT, found.unseen, 0)
    warp = Warp(found.coupling, margins, xp.ones((), bool))
    fit = _Fit(
        jax.tree.map(lambda x, like: x.astype(like.dtype), warp, old),
        mean,
        factor,
        gain=log_density - normal_fit(z[chosen])[0] + log_jacobian[chosen].mean(),
        excess=excess,
        beyond=masses.sum(),
        missed=xp.maximum(xp.where(heavy, masses * reach, 0).sum(), unseen),
    )
    return replace(state, key=found.key).with_report(tally=found.tally), fit


def _sample(
    target: Target, points: Float[Values, "n d"], size: int, tally: Tally
) -> tuple[Sample, Tally]:
    """`size` of the points with their scores or, if there are none, half of them."""
    xp = arrays()
    points = points[
        _spaced(np.ones(len(points)), size if target.has_gradient else len(points) // 2)
    ]
    scores = xp.zeros_like(points)
    if target.has_gradient:
        _, scores, tally = measure(target, points, tally)
    even = xp.full(len(points), 1 / len(points))
    return Sample(points, on_arrays(scores), even, even), tally


def _beyond(found: Probe, seen: Values, probed: Values) -> tuple[Values, Values]:
    """The mass of each probe whose roots lie beyond all `seen`, and its squared distance in sds."""
    xp, is_root = arrays(), found.coupling.places.any(axis=0)[None]
    outside = (probed < seen.min(axis=0)[None]) | (probed > seen.max(axis=0)[None])
    squares = (probed - seen.mean(axis=0)[None]) ** 2 / seen.var(axis=0)[None]
    reach = xp.where(outside & is_root, squares, 0).max(axis=1)
    weights = xp.exp(xp.minimum(found.log_weights, math.log(len(probed))))
    # The run's own Z is low if its walkers lag; no one probe may raise it far.
    within = xp.where(reach > 0, 0, xp.minimum(weights, UNREACHED_WEIGHT)).mean()
    return xp.where(reach > 0, weights, 0) / len(probed) / xp.maximum(within, 1), reach
