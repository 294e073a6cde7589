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

from ..._base.portable import Values, arrays, on_arrays, product
from ..._base.programs import bookkeeping, compiled
from ..._base.random import branch, normal, split, uniform
from ..._base.staging import repeat
from ..._mixture.warp import Coupling
from ..._mixture.warp_fit import Sample, misfits, spread
from ..._mixture.warp_roots import refine
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import (
    FRONTIER_POINTS,
    LEAST_PROBE_WEIGHT,
    LEAST_PROBES,
    MOST_MISFIT,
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
    """Send batches of `size` points, while each finds mass farther out than the one before."""
    xp, own = arrays(), coupling.inverse(sample.position)[0][:, coupling.roots]
    nowhere = xp.full(size, -np.inf)
    extent = xp.stack([own.min(axis=0), own.max(axis=0)])
    first = Probe(
        coupling, sample.position[:size], nowhere, nowhere, extent, xp.zeros(()), key, tally
    )

    def send(carry: tuple[Probe, Values, Values]) -> tuple[Probe, Values, Values]:
        new = _batch(target, carry[0], sample, log_evidence)
        return (
            new,
            carry[1] + 1,
            (xp.abs(new.extent) > PROBE_PROGRESS * xp.abs(carry[0].extent)).any(),
        )

    def going(carry: tuple[Probe, Values, Values]) -> Values:
        return (coupling.num_roots > 0) & (
            (carry[1] < LEAST_PROBES) | (carry[2] & (carry[1] < MOST_PROBES))
        )

    return repeat(going, send, (first, np.int32(0), np.True_))[0]


def _batch(target: Target, last: Probe, sample: Sample, log_evidence: Values) -> Probe:
    xp, coupling = arrays(), last.coupling
    key, *noise = _noise(last.key, last.position)
    u, log_density = _draw(coupling, spread(coupling, sample), last.extent, *on_arrays(noise))
    position, log_jacobian = coupling.forward(u)
    values, scores, tally = measure(target, position, last.tally)
    values, scores = on_arrays((values, scores))
    alive = values > -np.inf
    position = xp.where(alive[:, None], position, sample.position[:1])
    log_weights = xp.where(alive, values + log_jacobian - log_density - log_evidence, -np.inf)

    # Far below the bulk there is no mass to fit, or the warp is too wrong for the scores to help.
    shares = (1 - xp.minimum(log_weights, 0) / (10 + target.dimension)) ** -4 / len(u)
    shares = xp.concatenate([sample.shares, shares])
    both = Sample(
        xp.concatenate([sample.position, position]),
        xp.concatenate([sample.scores, xp.where(alive[:, None], scores, 0)]),
        xp.concatenate([sample.masses, xp.zeros_like(values)]),
        shares / shares.sum(),
    )
    massive = (log_weights > math.log(LEAST_PROBE_WEIGHT))[:, None] & (coupling.roots >= 0)[None]
    found = xp.concatenate([last.extent, xp.where(massive, u[:, coupling.roots], 0)])
    extent = xp.stack([found.min(axis=0), found.max(axis=0)])
    old, new = xp.split(misfits(coupling, both), [len(sample.shares)])
    resolved = ~alive | (new < MOST_MISFIT + 2 * old.mean())
    unseen = _at_frontier(coupling, u, log_weights, resolved, last.extent, extent)
    return Probe(refine(coupling, both), position, values, log_weights, extent, unseen, key, tally)


def _at_frontier(
    coupling: Coupling,
    u: Float[Values, "n d"],
    log_weights: Float[Values, " n"],
    resolved: Bool[Values, " n"],
    extent: Float[Values, "2 roots"],
    found: Float[Values, "2 roots"],
) -> Float[Values, ""]:
    """The most that density times u² comes to, at the last points of any root that are `resolved`.

    A wrong warp gives low weights just as an empty tail does, so those beyond say nothing, unless
    they have `found` mass much farther out. The batch was drawn from `extent`.
    """
    xp, own = arrays(), u[:, coupling.roots]
    number = xp.maximum(coupling.num_roots, 1)
    turn = np.arange(len(u), dtype=np.int32) % number
    counted = resolved[:, None] & (turn[:, None] == np.arange(own.shape[1], dtype=np.int32)[None])
    depths = xp.where(counted[None], xp.stack([-own, own]), 0)
    is_last = depths >= xp.sort(depths, axis=1)[:, -FRONTIER_POINTS, None]
    is_last &= PROBE_GROWTH * depths > xp.abs(found)[:, None]
    widths = PROBE_GROWTH * (extent[1] - extent[0]) * number.astype(u.dtype)
    densities = xp.exp(xp.minimum(log_weights[:, None] - xp.log(widths)[None], 0))
    return xp.where(is_last & (depths > 0), densities[None] * depths**2, 0).max()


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
