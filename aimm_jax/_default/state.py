"""The state of the default method."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import xp
from .._base.programs import decision, portable
from .._base.staging import AbstractCarried, Flag, on_cpu, on_host, replace
from .._method import Course, Report
from .._moves.independence import Points
from .._proposal.metric import Metric
from .._search.rounds import SearchState
from .._target.target import Counters
from .cover import Cover
from .draw import Moves
from .edges import Edges
from .grow import Growth
from .shape import Shaping
from .train import Training
from .walk import Trail

_add_on_device = portable(Counters.__add__)


class Stage:
    """The stages of warm-up, in their order. A run may skip one, and goes back at most twice."""

    REUSE, SUPPORT, PEAKS, ADOPT, WALK, MORE_PEAKS, SHAPE, GROW, EDGES, TRAIN, DRAW = np.arange(
        11, dtype=np.int32
    )


class State(AbstractCarried):
    """All that the method carries; the mixture is in `report`. What a run leaves out is None.

    `num_rounds` counts those of the present `stage`. `is_lost` says that no walker has density,
    `is_waiting` that the search has broken off until the mass is found, and
    `has_walked` that the peaks did not lead to the mass. It `is_rough` then, or if any cover has
    been. `pole` is a point at which warm-up met +inf, or NaN.
    `chains`, by chain and subchain, make the kept draws.

    A run that began from a fit has its `earlier_acceptance`, which turns NaN if it is refitted.
    """

    key: PRNGKeyArray
    stage: Int[Array, ""]
    num_rounds: Int[Array, ""]
    is_lost: Bool[Array, ""]
    is_waiting: Bool[Array, ""]
    has_walked: Bool[Array, ""]
    is_rough: Bool[Array, ""]
    pole: Float[Array, " d"]
    earlier_acceptance: Float[Array, ""] | None
    walkers: Points
    cover: Cover
    search: SearchState | None
    trail: Trail | None
    metric: Metric
    shaping: Shaping | None
    growth: Growth
    edges: Edges
    training: Training | None
    chains: Points
    moves: Moves
    report: Report

    def with_report(self, **fields: object) -> "State":
        return replace(self, report=replace(self.report, **fields))

    def charged(self, counters: Counters) -> "State":
        """To read the counts, the host would have to wait for an accelerator."""
        add = Counters.__add__ if on_cpu() else _add_on_device
        return self.with_report(counters=add(self.report.counters, counters))

    def then(self, stage: Int[Array, ""] | np.int32, has_ended: Flag = np.True_) -> "State":
        """After a round: on to `stage` if this one has ended."""
        return replace(self, num_rounds=on_host(self.num_rounds) + 1).skip_to(stage, has_ended)

    def skip_to(self, stage: Int[Array, ""] | np.int32, is_due: Flag) -> "State":
        """By arithmetic, which serves traced values and concrete ones alike."""
        now, rounds, due = on_host((self.stage, self.num_rounds, is_due))
        due = due.astype(np.int32)
        return replace(self, stage=now + due * (stage - now), num_rounds=(1 - due) * rounds)


def close_round(state: State, counts: Flag) -> State:
    """Enter the round in the course. +inf is set aside until the chains can say what it means."""
    report = state.report
    given = state.growth.temperature, state.cover.acceptance, state.walkers.log_target
    course, pole, is_full = _write_course(
        report.course, report.num_rounds, report.counters, report.mixture.active, state.pole, *given
    )
    return replace(state, pole=pole).with_report(
        course=course,
        num_rounds=on_host(report.num_rounds) + counts.astype(np.int32),
        out_of_slots=is_full,
        counters=replace(report.counters, num_infinite=np.int32(0)),
    )


@decision
def _write_course(
    course: Course,
    index: Int[Array, ""],
    counters: Counters,
    active: Bool[Array, " slots"],
    pole: Float[Array, " d"],
    temperature: Float[Array, ""],
    acceptance: Float[Array, ""],
    heights: Float[Array, " walkers"],
) -> tuple[Course, Array, Array]:
    """The course with this round in it, the pole, and whether the mixture is full."""
    entry = Course(
        counters.num_evaluations, temperature, xp.sum(active), acceptance, xp.mean(heights)
    )
    pole = xp.where(xp.isnan(pole) & (counters.num_infinite > 0), counters.infinite_point, pole)
    return course.write(index, entry), pole, xp.all(active)
