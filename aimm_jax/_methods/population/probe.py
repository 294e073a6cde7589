"""Looking down the neck: importance draws whose roots lie beyond every walker's.

Each batch stretches one root at a time, and draws the other coordinates as the warp expects them
there. Its scores then correct the warp, so that the next batch can go farther. A batch goes only a
little beyond where the one before found mass.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.portable import Values, arrays, on_arrays, product, ratio
from ..._base.programs import bookkeeping, compiled
from ..._base.random import branch, normal, split, uniform
from ..._base.staging import is_eager, repeat, replace, when
from ..._mixture.warp import Coupling
from ..._mixture.warp_fit import Sample, misfits, spread
from ..._mixture.warp_roots import refine
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    FRONTIER,
    LEAST_PROBE_WEIGHT,
    LEAST_PROBES,
    MOST_MISFIT,
    MOST_MISSED,
    MOST_PROBES,
    PROBE_GROWTH,
    PROBE_PROGRESS,
)


class Probe(eqx.Module):
    """The last batch, and the coupling as it has corrected it.

    `log_weights` are relative to the run's Z, so that their mean is one if nothing was missed.
    `extent` holds the least and the greatest residual of each root at which there is mass.
    `unseen` is about the share of a root's variance that lies where the warp is too wrong to tell.
    """

    coupling: Coupling
    position: Float[Values, "n d"]
    log_target: Float[Values, " n"]
    log_weights: Float[Values, " n"]
    extent: Float[Values, "2 roots"]
    unseen: Float[Values, ""]
    key: PRNGKeyArray
    tally: Tally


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


@bookkeeping
def _noise(key: PRNGKeyArray, like: Float[Array, "n d"]) -> tuple[PRNGKeyArray, Array, Array]:
    key, draw_key = split(key)
    normal_key, uniform_key = branch(draw_key)
    return key, normal(normal_key, like.shape), uniform(uniform_key, like.shape[:1])


def probe(
    target: Target,
    coupling: Coupling,
    sample: Sample,
    log_evidence: Float[Values, ""],
    size: int,
    key: PRNGKeyArray,
    tally: Tally,
) -> Probe:
    """Send batches of `size` points, while each finds mass farther out, or may have missed some."""
    xp, extent = arrays(), _extent(coupling, sample.position, sample.masses > 0)
    nowhere = xp.full(size, -np.inf)
    first = Probe(
        coupling, sample.position[:size], nowhere, nowhere, extent, xp.zeros(()), key, tally
    )

    def send(carry: tuple[Probe, Values, Values]) -> tuple[Probe, Values, Values]:
        new = _batch(target, carry[0], sample, log_evidence)
        farther = (xp.abs(new.extent) > PROBE_PROGRESS * xp.abs(carry[0].extent)).any()
        return new, carry[1] + 1, farther | (new.unseen > MOST_MISSED)

    def going(carry: tuple[Probe, Values, Values]) -> Values:
        return (coupling.num_roots > 0) & (
            (carry[1] < LEAST_PROBES) | (carry[2] & (carry[1] < MOST_PROBES))
        )

    return repeat(going, send, (first, np.int32(0), np.True_))[0]


def _extent(coupling: Coupling, points: Values, counted: Values) -> Float[Values, "2 roots"]:
    xp = arrays()
    own = xp.where(counted[:, None], coupling.inverse(points)[0][:, coupling.roots], 0)
    return xp.stack([own.min(axis=0), own.max(axis=0)])


def anchor(
    target: Target,
    coupling: Coupling,
    sample: Sample,
    seen: Float[Values, "n d"],
    log_evidence: Float[Values, ""],
    size: int,
    key: PRNGKeyArray,
    tally: Tally,
) -> tuple[Sample, PRNGKeyArray, Tally]:
    """The sample with a batch that an earlier warp's `coupling` places beyond all points `seen`.

    A fit to the bulk alone would forget what that warp had learned of the neck.
    """
    xp, extent = arrays(), _extent(coupling, seen, np.ones(len(seen), bool))
    nowhere = xp.full(size, -np.inf)
    none = Probe(coupling, seen[:size], nowhere, nowhere, extent, xp.zeros(()), key, tally)
    if is_eager() and not coupling.num_roots:
        return sample, key, tally

    def send(carry: tuple[Probe, Values]) -> tuple[Probe, Values]:
        return _weigh(target, none, sample, log_evidence)[:2]

    sent, scores = when(coupling.num_roots > 0, send, (none, xp.zeros_like(none.position)))
    return _joined(sample, sent, scores), sent.key, sent.tally


def _weigh(
    target: Target, last: Probe, sample: Sample, log_evidence: Values
) -> tuple[Probe, Float[Values, "n d"], Float[Values, "n d"]]:
    """A new batch in place of the last, its scores, and its residuals."""
    xp, coupling = arrays(), last.coupling
    key, *noise = _noise(last.key, last.position)
    u, log_density = _draw(coupling, spread(coupling, sample), last.extent, *on_arrays(noise))
    position, log_jacobian = coupling.forward(u)
    values, scores, tally = measure(target, position, last.tally)
    values, scores = on_arrays((values, scores))
    alive = values > -np.inf
    position = xp.where(alive[:, None], position, sample.position[:1])
    log_weights = xp.where(alive, values + log_jacobian - log_density - log_evidence, -np.inf)
    new = Probe(coupling, position, values, log_weights, last.extent, last.unseen, key, tally)
    return new, xp.where(alive[:, None], scores, 0), u


def _joined(sample: Sample, batch: Probe, scores: Float[Values, "n d"]) -> Sample:
    xp, (n, d) = arrays(), scores.shape
    # Far below the bulk there is no mass to fit, or the warp is too wrong for the scores to help.
    shares = (1 - xp.minimum(batch.log_weights, 0) / (10 + d)) ** -4 / n
    shares = xp.concatenate([sample.shares, shares])
    return Sample(
        xp.concatenate([sample.position, batch.position]),
        xp.concatenate([sample.scores, scores]),
        xp.concatenate([sample.masses, xp.zeros_like(batch.log_weights)]),
        shares / shares.sum(),
    )


def _batch(target: Target, last: Probe, sample: Sample, log_evidence: Values) -> Probe:
    xp, coupling = arrays(), last.coupling
    batch, scores, u = _weigh(target, last, sample, log_evidence)
    both, log_weights = _joined(sample, batch, scores), batch.log_weights
    massive = (log_weights > math.log(LEAST_PROBE_WEIGHT))[:, None] & (coupling.roots >= 0)[None]
    found = xp.concatenate([last.extent, xp.where(massive, u[:, coupling.roots], 0)])
    extent = xp.stack([found.min(axis=0), found.max(axis=0)])
    old, new = xp.split(misfits(coupling, both), [len(sample.shares)])
    resolved = (log_weights == -np.inf) | (new < MOST_MISFIT + 2 * (sample.masses * old).sum())
    unseen = _at_frontier(coupling, u, log_weights, resolved, extent)
    return replace(batch, coupling=refine(coupling, both), extent=extent, unseen=unseen)


def _at_frontier(
    coupling: Coupling,
    u: Float[Values, "n d"],
    log_weights: Float[Values, " n"],
    resolved: Bool[Values, " n"],
    found: Float[Values, "2 roots"],
) -> Float[Values, ""]:
    """The greatest share of a root's variance that may lie beyond where mass was `found`.

    A wrong warp gives low weights just as an empty tail does. So unless the points just beyond are
    `resolved`, the tail is taken to go on, with half as much again as its last stretch holds.
    """
    xp, own = arrays(), u[:, coupling.roots]
    depths = xp.stack([-own, own]) / xp.abs(found)[:, None]
    beyond = (depths > 1) & (depths < 1 + FRONTIER)
    is_blind = 2 * (beyond & resolved[None, :, None]).sum(axis=1) <= beyond.sum(axis=1)
    squares = xp.exp(xp.minimum(log_weights, math.log(len(u))))[:, None] * own**2
    shares = ratio(
        xp.where(depths > 1 - FRONTIER, squares[None], 0).sum(axis=1), squares.sum(axis=0)[None]
    )
    return xp.where(is_blind & (coupling.roots >= 0)[None], shares / 2, 0).max()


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
    u = xp.where(coupling.places[turn], stretched[:, None], product(normals, factor.T))

    own = u[:, coupling.roots]
    inside = used[None] & (own >= low[None]) & (own <= high[None])
    logs = xp.where(
        inside, own**2 / 2 + xp.log(math.sqrt(2 * math.pi) / (high - low))[None], -np.inf
    )
    log_stretch = xp.logaddexp.reduce(logs, axis=1) - xp.log(number.astype(u.dtype))
    whitened = xp.linalg.solve(factor, xp.where(coupling.places.any(axis=0)[None], 0, u).T)
    squares = (whitened**2).sum(axis=0) + xp.where(used[None], own**2, 0).sum(axis=1)
    log_normal = -(squares + d * math.log(2 * math.pi)) / 2 - xp.linalg.slogdet(factor)[1]
    return u, log_normal + log_stretch
