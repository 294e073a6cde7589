"""Mass that lies where the arithmetic ends: within rounding of a bound, or past an overflow.

The density is wrong there, so the draws are too few. As at any edge, the last octaves that can be
trusted show how the mass falls off, and thus how much should lie beyond them.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.trees import namespace
from .convergence import Values
from .status import Status, flag

# Values are not trusted within this many octaves of the last one.
_MARGIN = 4
# The two bands that are compared each span this share of a float's digits, and so many times that
# at the end of its range, where there is room.
_BAND, _WIDER = 1 / 6, 4
# The range ends where a square would overflow or vanish, give or take this factor.
_SLACK = 2.0**8
# The ratio of the bands is taken for no more than the first of these. Above the second, at the end
# of the range, the mass does not fall off at all.
_MOST_RATIO, _LEVEL_RATIO = 0.95, 0.8
# A run is flagged if it lacks this share of the mass.
_MOST_MISSING = 0.005


def judge_limits(
    columns: Float[Values, "draws n"], counts: Bool[np.ndarray, " n"] | bool = True
) -> tuple[Float[Values, ""], Int[Values, ""], Int[Values, ""]]:
    """Of the columns that count: the greatest share of the mass that one lacks, the status, and
    that column."""
    xp, limits = namespace(columns), np.finfo(columns.dtype)
    low, high = columns.min(axis=0), columns.max(axis=0)
    ends, inward = xp.stack([low, high]), np.array([[1], [-1]], columns.dtype)
    sizes, has_one_sign = xp.abs(ends), ((low > 0) | (high < 0))[None]
    is_tiny = has_one_sign & (sizes < float(np.sqrt(limits.tiny)) * _SLACK)
    is_huge = sizes > float(np.sqrt(limits.max)) / _SLACK

    def share_within(bands: int) -> Any:
        near, far = (2.0 ** (_MARGIN + bands * x * int(limits.nmant * _BAND)) for x in (1, _WIDER))
        edge = ends + inward * sizes * (near * float(limits.eps))
        edge = xp.where(is_tiny, ends * far, xp.where(is_huge, ends / far, edge))
        flags = xp.stack([columns <= edge[:1], columns >= edge[1:]])
        return flags.mean(axis=1, dtype=columns.dtype)

    beyond, outer, inner, bulk = map(share_within, range(4))
    outer, inner = outer - beyond, inner - outer
    ratio = xp.minimum(outer / xp.maximum(inner, 1 / len(columns)), _MOST_RATIO)
    # A column whose bulk lies this near its end is merely narrow, or discrete.
    is_judged = (bulk < 1) & np.broadcast_to(counts, bulk.shape)
    missing = xp.where(is_judged, xp.maximum(outer * ratio / (1 - ratio) - beyond, 0), 0).ravel()
    worst = xp.argmax(missing)
    is_short = missing[worst] > _MOST_MISSING
    is_level = ((is_tiny | is_huge) & (ratio > _LEVEL_RATIO)).ravel()[worst]
    status = flag(Status.IMPROPER, is_short & is_level) | flag(
        Status.ROUNDING, is_short & ~is_level
    )
    return missing[worst], status, (worst % columns.shape[1]).astype(np.int32)
