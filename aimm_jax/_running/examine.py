"""The points of a finished run at which its density is inspected."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.programs import seldom_run
from .._base.staging import replace
from .._base.trees import float_dtype
from .._methods.method import Report
from .._methods.peaks.constants import LEAST_PEAKS
from .._methods.peaks.table import Peaks
from .._mixture.mixture import take
from .._problem.inspection import NUM_DRAWS, Findings, cost_of_inspection, inspect
from .._problem.rounding import Exact
from .._problem.target import Target
from .record import Record


def cost(target: Target) -> int:
    """The evaluations that `examine` makes."""
    return cost_of_inspection(target, LEAST_PEAKS)


def nothing_found() -> Findings:
    fields: Any = np.zeros((), float_dtype()), np.False_, None
    return Findings(*fields)


def examine(
    target: Target, exact: Exact | None, record: Record, report: Report, peaks: Peaks | None
) -> Findings:
    """At draws from all over the run and at the heaviest peaks; or, if there are no draws, where
    the density was NaN."""
    if target.density is None:
        return nothing_found()
    target = replace(target, is_metered=False, ticket=None)
    return _examine(target, exact, record, report.tally.nan_point, peaks)


@seldom_run
def _examine(
    target: Target,
    exact: Exact | None,
    record: Record,
    spare: Float[Array, " d"],
    peaks: Peaks | None,
) -> Findings:
    position, index = record.kept.position, np.arange(NUM_DRAWS, dtype=np.int32)
    slots = index.astype(float_dtype()) / NUM_DRAWS * record.num_draws.astype(float)
    draws = position[index % len(position), slots.astype(np.int32)]
    draws = jnp.where(jnp.isnan(draws), spare[None], draws)
    tops, shares = draws[:LEAST_PEAKS], jnp.zeros(LEAST_PEAKS)
    if peaks is not None:
        shares, heaviest = jax.lax.top_k(peaks.shares(record.evidence.log_value), LEAST_PEAKS)
        tops = jnp.where(shares[:, None] > 0, take(peaks.shapes.means, heaviest), tops)
    return inspect(target, exact, draws, (tops, shares))
