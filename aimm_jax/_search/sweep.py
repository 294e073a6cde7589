"""A long look for spikes, where evaluations are cheap.

A mode that is narrow and yet has weight must be high. So the sweep climbs nothing and only keeps
its highest points: one that is higher than the peak that should explain it proves a new mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import select
from .._base.jaxprs import work
from .._base.programs import compiled, portable
from .._base.staging import replace
from .._base.trees import float_dtype
from .._moves.independence import Points
from .._proposal.mixture import Mixture
from .._target.target import Counters, Target
from .constants import SURPRISE
from .table import Peaks

# A sweep computes about so many array elements, which takes a core some 30 ms. Making a point costs
# so many for each dimension.
_WORK, _WORK_A_DIMENSION = 2**25, 16
# A black box's work is unknown. It spends this share of the calls that its draws will take.
_BLACK_BOX_SHARE = 0.25
# A sweep of fewer points, or for a black box fewer calls, would add little to the scouts' own.
_LEAST_POINTS = 2**15, 2**12
# In few dimensions, so many points times the squared dimension find a spike a thousandth as wide as
# the start, and more would be waste.
_ENOUGH_POINTS = 2**15
# Past this dimension thirty times the points would find a spike that is barely narrower.
_MOST_DIMENSIONS = 8
# This share of the points come from the start. The rest lie in the peaks, at these scales of them.
_FRESH_SHARE, _SCALES = 0.25, (0.25, 1.0)
# Each pass shifts its points by up to this many sds, so that they fill the gaps of the others.
_SHIFT = 0.02


def affordable_points(target: Target, num_draws: int, effort: float) -> int:
    """By the density's work and not by the clock, so that a key repeats. A caller who has set a
    budget has said that evaluations are not cheap."""
    if target.is_metered or target.dimension > _MOST_DIMENSIONS:
        return 0
    if target.density is None:
        points = _BLACK_BOX_SHARE * num_draws
    else:
        points = _WORK / (work(target.density.jaxpr) + _WORK_A_DIMENSION * target.dimension)
        points = min(points, _ENOUGH_POINTS * target.dimension**2)
    return round(effort * points) if points >= _LEAST_POINTS[target.density is None] else 0


@compiled
def sweep(
    target: Target,
    shapes: Mixture,
    draws: Float[Array, "n d"],
    normals: Float[Array, "... d"],
    num_passes: Int[Array, ""],
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Counters]:
    """For each of n rows, the highest point of all passes and its height.

    Each pass combines the columns of the start's `draws`, and of the `normals`, in a new way. That
    is far cheaper than drawing again.
    """
    n, d = draws.shape
    fresh, dtype = int(_FRESH_SHARE * n), float_dtype()
    rows, columns = (x.astype(np.int32) for x in np.ogrid[:n, :d])
    scales = jnp.asarray(np.resize(np.geomspace(*_SCALES, 16, dtype=dtype), (n - fresh, 1)))
    slots = shapes.choose((jnp.arange(float(n - fresh)) + 0.5) / (n - fresh))
    normals = normals.reshape(n, d)

    def one_pass(i: Array, carry: tuple[Array, Array, Counters]) -> tuple[Array, Array, Counters]:
        sources, shift = (rows + (i + 1) * columns) % n, _SHIFT * jnp.tanh(normals[i % n])[None]
        outside = jnp.take_along_axis(draws, sources[:fresh], 0) + shift * target.start.spread[None]
        inside = shapes.place(
            slots, scales * (jnp.take_along_axis(normals, sources[fresh:], 0) + shift)
        )
        points = jnp.concatenate([outside, inside])
        heights, spent = target.evaluate(points)
        return *select(heights > carry[1], (points, heights), carry[:2]), carry[2].counting(spent)

    first = draws, jnp.full(n, -np.inf, float), Counters.empty(d)
    return jax.lax.fori_loop(np.int32(0), num_passes, one_pass, first)


@portable
def promote(
    peaks: Peaks, tried: Points, points: Float[Array, "n d"], heights: Float[Array, " n"]
) -> Points:
    """The scouts' tries, with each swept point that proves a new mode in the place of one."""
    match = peaks.match(points, heights)
    is_proof = match.excess > match.depth + SURPRISE
    points, heights = select(is_proof, (points, heights), (tried.position, tried.log_target))
    return replace(tried, position=points, log_target=heights)
