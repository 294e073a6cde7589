"""The state of the default method."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.staging import AbstractCarried, on_host, replace
from ..._moves.independence import Points
from ..._problem.tally import Tally
from ..method import Report
from ..peaks.survey import Survey
from .bend import Training
from .cover import Cover
from .draw import Moves
from .grow import Growth
from .walk import Metric, Trail


class Stage:
    """The stages of warm-up, in their order. A run may skip one, and never returns to one."""

    SUPPORT, PEAKS, ADOPT, WALK, MORE_PEAKS, GROW, BEND, DRAW = np.arange(8, dtype=np.int32)


class State(AbstractCarried):
    """All that the method carries; the mixture is in `report`. What a run leaves out is None.

    `num_rounds` counts those of the present `stage`. `is_lost` says that no walker has density,
    `is_waiting` that the search has broken off until the mass is found, and
    `has_walked` that the peaks did not lead to the mass. It `is_rough` then, or if any cover has
    been. `pole` is a point at which warm-up met
    +inf, or NaN. `chains`, by chain and subchain, make the kept draws.
    """

    key: PRNGKeyArray
    stage: Int[Array, ""]
    num_rounds: Int[Array, ""]
    is_lost: Bool[Array, ""]
    is_waiting: Bool[Array, ""]
    has_walked: Bool[Array, ""]
    is_rough: Bool[Array, ""]
    pole: Float[Array, " d"]
    walkers: Points
    cover: Cover
    survey: Survey | None
    trail: Trail | None
    metric: Metric
    growth: Growth
    training: Training | None
    chains: Points
    moves: Moves
    report: Report

    def with_report(self, **fields: Any) -> "State":
        return replace(self, report=replace(self.report, **fields))

    def charged(self, tally: Tally) -> "State":
        return self.with_report(tally=self.report.tally + tally)

    def then(self, stage: Any, has_ended: Any = np.True_) -> "State":
        """After a round: on to `stage` if this one has ended. It is arithmetic, so that it serves
        traced values and concrete ones alike."""
        now, rounds, ended = on_host((self.stage, self.num_rounds, has_ended))
        ended = ended.astype(np.int32)
        return replace(
            self, stage=now + ended * (stage - now), num_rounds=(1 - ended) * (rounds + 1)
        )
