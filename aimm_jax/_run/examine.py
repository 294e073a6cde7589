"""The points of a run at which its density is inspected."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import take, top_k, xp
from .._base.programs import portable
from .._base.staging import replace
from .._base.trees import float_dtype
from .._diagnostics.evidence import Evidence
from .._search.constants import LEAST_PEAKS
from .._search.table import Peaks
from .._target.counters import Counters
from .._target.inspection import NUM_DRAWS, Findings, cost_of_inspection, inspect
from .._target.rounding import Exact
from .._target.target import Target


def cost(target: Target) -> Counters:
    """The evaluations that `examine` makes."""
    number = np.int32(cost_of_inspection(target, LEAST_PEAKS))
    return replace(Counters.empty(target.dimension), num_evaluations=number)


def nothing_found() -> Findings:
    fields: Any = *np.zeros(2, float_dtype()), np.False_, None
    return Findings(*fields)


def examine(
    target: Target,
    exact: Exact | None,
    draws: Float[Array, "chains slots d"],
    spare: Float[Array, " d"],
    peaks: Peaks | None,
    evidence: Evidence,
) -> Findings:
    """At draws from all over the chains, and at the heaviest peaks. The `spare` point stands in
    if there is no draw."""
    if target.density is None:
        return nothing_found()
    chosen = _choose(draws, spare, peaks, evidence)
    return inspect(replace(target, is_metered=False, ticket=None), exact, *chosen)


@portable
def _choose(
    draws: Array, spare: Array, peaks: Peaks | None, evidence: Evidence
) -> tuple[Float[Array, "n d"], tuple[Float[Array, "m d"], Float[Array, " m"]]]:
    index, made = np.arange(NUM_DRAWS), xp.sum(~xp.isnan(draws[0, :, 0]), dtype=float)
    slots = ((index + 0.5) / NUM_DRAWS).astype(float_dtype()) * made
    draws = draws[index % len(draws), slots.astype(np.int32)]
    draws = xp.where(xp.isnan(draws), spare[None], draws)
    tops, shares = draws[:LEAST_PEAKS], xp.zeros(LEAST_PEAKS)
    if peaks is not None:
        shares, heaviest = top_k(peaks.shares(evidence.log_value), LEAST_PEAKS)
        tops = xp.where(shares[:, None] > 0, take(peaks.shapes.means, heaviest), tops)
    return draws, (tops, shares)
