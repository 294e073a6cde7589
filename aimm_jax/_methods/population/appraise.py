"""Fitting a new warp to the walkers and the probe, and measuring what it promises."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.numerics import matmul
from ..._base.portable import Values, arrays, choose, on_arrays
from ..._base.programs import bookkeeping
from ..._base.staging import replace, when
from ..._mixture.warp import Warp
from ..._mixture.warp_fit import lower_root, normal_fit, spread
from ..._mixture.warp_margins import fit_margins
from ..._mixture.warp_residuals import Sample, solve
from ..._mixture.warp_roots import fit_coupling, refine
from ..._problem.reach import Reach
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    FARTHEST_FITTED,
    LEAST_NECK_VARIANCE,
    MARGIN_POINTS,
    MOST_EXCESS,
    MOST_GUIDE_DEFICIT,
    MOST_MISSED,
    STRAY_WALKERS,
    THIN_WEIGHT,
    UNREACHED_WEIGHT,
)
from .graft import Grafted, graft
from .probe import Batch, Probe, batch_size, explore_roots, has_tails, joined, measure, weigh_roots
from .rewarp import lower_inverse
from .state import State


class Appraisal(eqx.Module):
    """A new warp, the normal that fits the target under it, and what it promises.

    `gain` is that normal's mean log density less the old warp's normal's, and `excess` the same
    less the present mixture's. `lag` is about how many sds the walkers' mean of a root lies from
    the target's, and `log_evidence` includes the mass that they lack.

    It `is_worse` if it covers the tails less well than the present mixture. That one seldom
    proposes the share `thin` of a root's variance. `missed` is out of its reach, or out of sight.
    """

    warp: Warp
    mean: Float[Values, " d"]
    factor: Float[Values, "d d"]
    gain: Float[Values, ""]
    excess: Float[Values, ""]
    lag: Float[Values, ""]
    log_evidence: Float[Values, ""]
    is_worse: Bool[Values, ""]
    thin: Float[Values, ""]
    missed: Float[Values, ""]


def appraise(target: Target, state: State, old: Warp) -> tuple[State, Appraisal]:
    """Fit a coupling to the history, correct it by the probe, and fit the margins to both."""
    xp, (walkers, d) = arrays(), state.walkers.position.shape
    # With a reach of some kind, the probe shares its program with the leap.
    target = replace(target, reach=Reach.unlimited(d))
    z, weights, effective_size = on_arrays(history_cloud(state))
    z = z[_spaced(weights, min(MARGIN_POINTS, len(weights)))]
    at_walkers, log_target = on_arrays((state.walkers.position, state.walkers.log_target))
    x, log_jacobian = old.forward(xp.concatenate([z, at_walkers]))
    n, size = len(z), batch_size(walkers, d)
    slope, explained = rise(x[n:], log_target - log_jacobian[n:])
    direction, seen = xp.where(explained > LEAST_NECK_VARIANCE, slope, 0), x[:n]
    sample, tally = _sample(target, seen, size, state.report.tally)
    coupling, log_evidence = fit_coupling(sample, direction), state.log_evidence()

    # A fit to the bulk alone would forget what the old warp had learned of the neck.
    blank = xp.zeros((2, len(coupling.roots))), xp.zeros(())
    earlier = Probe(coupling, *blank, log_evidence, state.key, tally, size).of(old.coupling, x)
    earlier, anchor = weigh_roots(target, earlier, sample, 1)
    bulk, sample = sample.position, joined(sample, anchor)
    coupling = when(old.coupling.num_roots > 0, lambda c: refine(c, sample), coupling)
    probe = explore_roots(target, earlier.of(coupling, bulk, STRAY_WALKERS), sample)
    probe, batch = weigh_roots(target, probe, sample, walkers // size)

    grafted = graft(probe.coupling, seen, batch, has_tails(target))
    margins = fit_margins(grafted.u, 1 / (1 / effective_size + 1 / n), probe.coupling.is_root)
    warp = Warp(probe.coupling, margins, xp.ones((), bool))
    x = probe.coupling.forward(grafted.u)[0]
    (z, log_jacobian), (new_z, new_jacobian) = (
        each.inverse(xp.concatenate([x, others.position]))
        for each, others in ((old, batch), (warp, anchor))
    )
    log_mixture = on_arrays(state.report.mixture).log_prob(z) - log_jacobian
    log_density, mean, factor = normal_fit(xp.clip(new_z[:n], -FARTHEST_FITTED, FARTHEST_FITTED))
    factor = _with_correlations(factor, spread(probe.coupling, sample), grafted.credit)
    log_normal = _log_normal(new_z, mean, factor) - new_jacobian
    excess = xp.clip(log_normal[:n] - log_mixture[:n], -MOST_EXCESS, MOST_EXCESS).mean()

    # Each proposal is judged at the points that the other one placed.
    log_evidence += grafted.log_total
    log_weights = batch.log_target - log_mixture[n:] - log_evidence
    unreached = xp.where(log_weights > math.log(UNREACHED_WEIGHT), grafted.beyond, 0).sum()
    thin = _thinly_covered(grafted, batch, log_mixture[n:] + log_evidence)
    before = graft(old.coupling, seen, anchor, has_tails(target))
    lost = _thinly_covered(before, anchor, log_normal[n:] + log_evidence)
    is_worse = lost > xp.maximum(thin, MOST_MISSED)
    gain = log_density - normal_fit(z[:n])[0] + (log_jacobian[:n] - new_jacobian[:n]).mean()
    # The better warp judges the tails, unless its normal is no match for the mixture.
    unseen, lead = choose(is_worse, (earlier.unseen, excess - gain), (probe.unseen, excess))
    is_guide = lead > -MOST_GUIDE_DEFICIT
    appraisal = Appraisal(
        jax.tree.map(lambda x, like: x.astype(like.dtype), warp, old),
        mean,
        factor,
        gain=gain,
        excess=excess,
        lag=grafted.lag,
        log_evidence=log_evidence,
        is_worse=is_worse,
        thin=xp.where(is_guide, thin, 0),
        missed=xp.maximum(unreached, xp.where(is_guide, unseen, 0)),
    )
    return replace(state, key=probe.key).with_report(tally=probe.tally), appraisal


def _thinly_covered(grafted: Grafted, batch: Batch, log_cover: Float[Values, " n"]) -> Values:
    """The share of a root's variance in the tails that a proposal, times Z, falls far short of."""
    is_thin = ~(batch.log_target - log_cover < math.log(THIN_WEIGHT))
    return arrays().where(is_thin, grafted.in_tails, 0).sum()


def _with_correlations(
    factor: Float[Values, "d d"], other: Float[Values, "d d"], credit: Float[Values, ""]
) -> Float[Values, "d d"]:
    """The same sds, with this much of another covariance's correlations. Both are square roots.

    In many dimensions the history's correlations are noisy, and those from the scores are not.
    """
    xp = arrays()
    sds, others = (xp.sqrt((x**2).sum(axis=1, keepdims=True)) for x in (factor, other))
    rows = xp.sqrt(1 - credit) * factor, xp.sqrt(credit) * other * sds / others
    return lower_root(xp.concatenate(rows, axis=1).T)


def _log_normal(
    points: Float[Values, "n d"], mean: Float[Values, " d"], factor: Float[Values, "d d"]
) -> Float[Values, " n"]:
    xp, whitened = arrays(), matmul(lower_inverse(factor), (points - mean[None]).T)
    log_height = -len(mean) * math.log(2 * math.pi) / 2 - xp.log(xp.diagonal(factor)).sum()
    return log_height - (whitened**2).sum(axis=0) / 2


def rise(position: Float[Values, "n d"], log_target: Float[Values, " n"]) -> tuple[Values, Values]:
    """The slope of log π over the points, and the variance that it explains beyond noise.

    It is zero for a normal target. In a funnel, log π rises toward the neck as the volume falls.
    """
    (n, d), offsets = position.shape, position - position.mean(axis=0, keepdims=True)
    heights = arrays().nan_to_num(log_target - log_target.mean())[:, None]
    slope = solve(matmul(offsets.T, offsets), matmul(offsets.T, heights))
    return slope[:, 0], matmul(offsets, slope).var() - 2 * d / n * heights.var()


@bookkeeping
def history_cloud(state: State) -> tuple[Array, Array, Array]:
    """The history's points, weights and effective size."""
    cloud = state.history.cloud(state.schedule.history_temperatures, state.schedule.temperature)
    return cloud.position, cloud.weights, cloud.effective_size()


def _spaced(weights: Float[Values, " n"], number: int) -> Values:
    """Systematic resampling."""
    xp = arrays()
    ends = xp.cumsum(weights)
    levels = (np.arange(number) + 0.5) / number * ends[-1]
    return xp.minimum(xp.searchsorted(ends, levels), len(weights) - 1)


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
