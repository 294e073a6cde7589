"""Whether the walkers are still working their way out along a ridge.

If the start was narrower than the target, the mixture ends where they have got to. Along a thin,
curved ridge next to no proposal lands beyond that end, so no weight gives the missing mass away.
"""

import numpy as np
from jaxtyping import Bool

from ..._base.portable import Values, arrays, on_arrays
from .constants import SPREADING
from .state import State

# A proposal with under this share of the mean weight lies beyond the mass.
_LEAST_WEIGHT = 0.1


def is_spreading(state: State) -> Bool[Values, ""]:
    xp, (history, rounds) = arrays(), on_arrays((state.history, state.report.num_rounds))
    points, length = history.points, history.fresh.shape[1]
    at_end = on_arrays(state.schedule.history_temperatures) == 1
    weights = xp.where(at_end[None] & (points.log_target > -np.inf), xp.exp(history.log_weights), 0)
    is_recent = ((rounds - 1 - np.arange(length, dtype=np.int32)) % length < length // 2)[None]
    earlier, later = (weights > _LEAST_WEIGHT) & ~is_recent, history.fresh & is_recent
    sides = xp.concatenate([points.position, -points.position], axis=2)
    ends = xp.where(earlier[..., None], sides, -np.inf).max(axis=(0, 1), keepdims=True)
    beyond = xp.where(later[..., None] & (sides > ends), weights[..., None], 0).sum(axis=(0, 1))
    return (earlier | is_recent).any(axis=0).all() & (beyond.max() > SPREADING)
