"""Looking down the neck: importance draws whose roots lie beyond every walker's.

Each batch stretches one root at a time, and draws the other coordinates as the warp expects them
there. Its scores then correct the warp, so that the next batch can go farther. A batch goes only a
little beyond where the one before found mass. The last ones correct nothing: they test the warp as
it will be used, and weigh the whole range of each root.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.numerics import matmul
from ..._base.portable import Values, arrays, on_arrays, ratio, times
from ..._base.programs import compiled
from ..._base.random import lots, to_normal
from ..._base.staging import is_eager, repeat, replace, when
from ..._mixture.warp import Coupling
from ..._mixture.warp_fit import misfits, spread
from ..._mixture.warp_residuals import Sample
from ..._mixture.warp_roots import refine
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    FIT_POINTS,
    FIT_POINTS_A_DIMENSION,
    FRONTIER,
    LEAST_PROBE_WEIGHT,
    LEAST_PROBES,
    MOST_MISFIT,
    MOST_PROBES,
    MOST_UNSEEN,
    PROBE_GROWTH,
    PROBE_PROGRESS,
)


class Batch(eqx.Module):
    """Points, with their residuals `u`. `log_weights` are relative to the run's Z, so that their
    mean is one if nothing was missed."""

    position: Float[Values, "n d"]
    u: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    log_target: Float[Values, " n"]
    log_weights: Float[Values, " n"]

    @classmethod
    def blank(cls, n: int, d: int) -> "Batch":
        zeros, nowhere = arrays().zeros((n, d)), arrays().full(n, -np.inf)
        return cls(zeros, zeros, zeros, nowhere, nowhere)


class Probe(eqx.Module):
    """A coupling, and what batches of `size` points have shown of it.

    `extent` holds the least and the greatest residual of each root at which there is mass.
    `unseen` is about the share of a root's variance that lies where the warp is too wrong to tell.
    """

    coupling: Coupling
    extent: Float[Values, "2 roots"]
    unseen: Float[Values, ""]
    log_evidence: Float[Values, ""]
    key: PRNGKeyArray
    tally: Tally
    size: int = eqx.field(static=True)

    def of(self, coupling: Coupling, seen: Float[Values, "n d"], trim: float = 0) -> "Probe":
        """For another coupling, with mass known to lie at the points `seen`, less this share of
        them at each end of each root."""
        own = arrays().sort(coupling.inverse(seen)[0][:, coupling.roots], axis=0)
        first = int(trim * len(own))
        return replace(self, coupling=coupling, extent=own[np.array([first, len(own) - 1 - first])])


def batch_size(num_walkers: int, dimension: int) -> int:
    """All batches of scores have this size, so that they share one program."""
    return min(max(FIT_POINTS, FIT_POINTS_A_DIMENSION * dimension), num_walkers)


@compiled
def measure(
    target: Target, points: Float[Array, "n d"], tally: Tally
) -> tuple[Float[Array, " n"], Float[Array, "n d"], Tally]:
    """log π and its gradient, or zeros if it has none."""
    if target.has_gradient:
        values, scores, spent = target.differentiate(points, 1.0)
    else:
        (values, spent), scores = target.evaluate(points), jnp.zeros_like(points)
    return values, scores, tally + spent


def explore_roots(target: Target, probe: Probe, sample: Sample) -> Probe:
    """Correct the coupling by batches, while each finds mass farther out or may miss some."""
    xp = arrays()

    def send(carry: tuple[Probe, Values, Values]) -> tuple[Probe, Values, Values]:
        new, batch = _send(target, carry[0], spread(carry[0].coupling, sample))
        both = joined(sample, batch)
        new = _assess(target, new, both, batch)
        farther = (xp.abs(new.extent) > PROBE_PROGRESS * xp.abs(carry[0].extent)).any()
        new = replace(new, coupling=refine(new.coupling, both))
        return new, carry[1] + 1, farther | (new.unseen > MOST_UNSEEN)

    def going(carry: tuple[Probe, Values, Values]) -> Values:
        wanted = (carry[1] < LEAST_PROBES) | (carry[2] & (carry[1] < MOST_PROBES))
        return (probe.coupling.num_roots > 0) & wanted

    return repeat(going, send, (probe, np.int32(0), np.True_))[0]


def weigh_roots(target: Target, probe: Probe, sample: Sample, number: int) -> tuple[Probe, Batch]:
    """So many batches of the coupling as it is, in one. They are blank if it has no roots."""
    xp = arrays()

    def send_all(carry: tuple[Probe, Batch]) -> tuple[Probe, Batch]:
        factor = spread(carry[0].coupling, sample)

        def send(_: Values, carry: tuple[Probe, Batch]) -> tuple[Probe, Batch]:
            probe, new = _send(target, carry[0], factor)
            return probe, jax.tree.map(lambda a, b: xp.concatenate([a[len(b) :], b]), carry[1], new)

        probe, batch = times(number, send, carry)
        return _assess(target, probe, joined(sample, batch), batch), batch

    blank = Batch.blank(number * probe.size, target.dimension)
    return when(probe.coupling.num_roots > 0, send_all, (probe, blank))


def _send(target: Target, probe: Probe, factor: Float[Values, "d d"]) -> tuple[Probe, Batch]:
    """A batch, whose residuals have the covariance of this `factor`."""
    xp, coupling = arrays(), probe.coupling
    key, (noise, uniforms) = lots(probe.key, (probe.size, target.dimension), (probe.size,))
    u, log_density = _draw(coupling, factor, probe.extent, to_normal(noise), uniforms)
    position, log_jacobian = coupling.forward(u)
    values, scores, tally = measure(target, position, probe.tally)
    values, scores = on_arrays((values, scores))
    alive = values > -np.inf
    log_weights = xp.where(alive, values + log_jacobian - log_density - probe.log_evidence, -np.inf)
    position, scores = xp.where(alive[:, None], position, 0), xp.where(alive[:, None], scores, 0)
    return replace(probe, key=key, tally=tally), Batch(position, u, scores, values, log_weights)


def joined(sample: Sample, batch: Batch) -> Sample:
    """The sample with a batch that has no mass, and shares by which it counts in a fit."""
    if is_eager() and not batch.u.any():
        return sample
    xp, (n, d), alive = arrays(), batch.u.shape, batch.log_target[:, None] > -np.inf
    # Far below the bulk there is no mass to fit, or the warp is too wrong for the scores to help.
    shares = (1 - xp.minimum(batch.log_weights, 0) / (10 + d)) ** -4 / n
    shares = xp.concatenate([sample.shares, shares])
    return Sample(
        xp.concatenate([sample.position, xp.where(alive, batch.position, sample.position[:1])]),
        xp.concatenate([sample.scores, batch.scores]),
        xp.concatenate([sample.masses, xp.zeros_like(batch.log_weights)]),
        shares / shares.sum(),
    )


def _assess(target: Target, probe: Probe, both: Sample, batch: Batch) -> Probe:
    """Extend the extent to where the batch found mass, and judge what lies beyond.

    `both` is the sample `joined` with the batch.
    """
    xp, coupling, log_weights = arrays(), probe.coupling, batch.log_weights
    massive = (log_weights > math.log(LEAST_PROBE_WEIGHT))[:, None] & (coupling.roots >= 0)[None]
    found = xp.concatenate([probe.extent, xp.where(massive, batch.u[:, coupling.roots], 0)])
    extent = xp.stack([found.min(axis=0), found.max(axis=0)])
    old, new = xp.split(misfits(coupling, both), [len(both.shares) - len(log_weights)])
    usual = 2 * (both.masses[: len(old)] * old).sum()
    resolved = (log_weights == -np.inf) | (new < MOST_MISFIT + usual)
    # The weights fade with the misfit, and would hide the last stretch of a tail that goes on.
    restored = log_weights + xp.clip(xp.nan_to_num(new - usual), 0, MOST_MISFIT)
    restored = xp.maximum(log_weights, xp.minimum(restored, 0))
    unseen = _at_frontier(coupling, replace(batch, log_weights=restored), resolved, extent)
    has_tail = (coupling.roots >= 0) & has_tails(target)[coupling.roots]
    return replace(probe, extent=extent, unseen=xp.where(has_tail, unseen, 0).max())


def has_tails(target: Target) -> Bool[Values, " d"]:
    """An angle has none: it ends where it comes round, and what lies far off is across the seam."""
    box = target.space.box
    return arrays().ones(target.dimension, bool) if box is None else ~on_arrays(box.periodic)


def _at_frontier(
    coupling: Coupling,
    batch: Batch,
    resolved: Bool[Values, " n"],
    found: Float[Values, "2 roots"],
) -> Float[Values, " roots"]:
    """The share of each root's variance that may lie beyond where mass was `found`.

    A wrong warp gives low weights just as an empty tail does. So unless the points just beyond are
    `resolved`, the tail is taken to go on, with half as much again as its last stretch holds.
    """
    xp, own = arrays(), batch.u[:, coupling.roots]
    depths = xp.stack([-own, own]) / xp.abs(found)[:, None]
    beyond = (depths > 1) & (depths < 1 + FRONTIER)
    is_blind = 2 * (beyond & resolved[None, :, None]).sum(axis=1) <= beyond.sum(axis=1)
    # A later root's residual may be extreme where the root itself is not.
    weights = xp.exp(xp.minimum(batch.log_weights, math.log(len(own))))[:, None]
    roots = xp.where(weights > 0, coupling.standardise(batch.position)[:, coupling.roots], 0)
    squares = weights * xp.minimum(roots**2, own**2)
    shares = ratio(
        xp.where(depths > 1 - FRONTIER, squares[None], 0).sum(axis=1), squares.sum(axis=0)[None]
    )
    return xp.where(is_blind, shares / 2, 0).max(axis=0)


def _draw(
    coupling: Coupling,
    factor: Float[Values, "d d"],
    extent: Float[Values, "2 roots"],
    normals: Float[Values, "n d"],
    uniforms: Float[Values, " n"],
) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
    """Normal residuals, with the roots taking turns to be uniform, and their log density."""
    xp, (n, d), used = arrays(), normals.shape, coupling.roots >= 0
    number = xp.maximum(coupling.num_roots, 1)
    turn = np.arange(n, dtype=np.int32) % number
    low, high = PROBE_GROWTH * extent
    stretched = low[turn] + (high - low)[turn] * uniforms
    u = xp.where(coupling.places[turn], stretched[:, None], matmul(normals, factor.T))

    own = u[:, coupling.roots]
    inside = used[None] & (own >= low[None]) & (own <= high[None])
    logs = xp.where(
        inside, own**2 / 2 + xp.log(math.sqrt(2 * math.pi) / (high - low))[None], -np.inf
    )
    log_stretch = xp.logaddexp.reduce(logs, axis=1) - xp.log(number.astype(u.dtype))
    whitened = xp.linalg.solve(factor, xp.where(coupling.is_root[None], 0, u).T)
    squares = (whitened**2).sum(axis=0) + xp.where(used[None], own**2, 0).sum(axis=1)
    log_normal = -(squares + d * math.log(2 * math.pi)) / 2 - xp.linalg.slogdet(factor)[1]
    return u, log_normal + log_stretch
