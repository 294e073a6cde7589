"""The state of the default method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import put
from ..._base.portable import Values, arrays, on_arrays
from ..._base.staging import AbstractBatch, AbstractCarried, replace
from ..._base.trees import float_dtype
from ..._mixture.mixture import Mixture
from ..._mixture.refit import Cloud
from ..._moves.independence import Points, Proposal
from ..._problem.reach import Reach
from ..method import Report
from ..scouts.survey import Survey
from .constants import START_SHARE, WINDOW


def _full(shape: tuple[int, ...], value: Any, dtype: Any = None) -> Any:
    return np.full(shape, value, float_dtype() if dtype is None else dtype)


def no_points(shape: tuple[int, ...], dimension: int) -> Points:
    """Points of zero density, which accept any proposal that has some."""
    return Points(_full((*shape, dimension), 0), _full(shape, -np.inf), _full(shape, 0))


class RecentRounds(AbstractBatch):
    """A weighted point from each walker in each of the last few rounds, in a ring.

    It is the walker's state or, while most are accepted, its proposal: a component in a tail then
    learns from all that it proposes, and not only from the few walkers that the tail holds.
    """

    points: Points
    log_weights: Float[Array, "walkers rounds"]
    fresh: Bool[Array, "walkers rounds"]

    def write(self, column: Int[Array, ""], entries: "RecentRounds") -> "RecentRounds":
        return jax.tree.map(lambda old, x: put(old, np.s_[:, column], x), self, entries)

    def cloud(self, temperatures: Float[Array, " rounds"], now: Float[Array, ""]) -> Cloud:
        """The points, reweighted to the temperature `now`. A round counts by its effective size."""
        points = self.points
        alive = points.log_target > -jnp.inf
        logs = self.log_weights + (now - temperatures)[None] * (
            points.log_target - points.log_start
        )
        logs = jnp.where(alive, logs, -jnp.inf)
        weights = jnp.where(
            logs > -jnp.inf, jnp.exp(logs - jnp.max(logs, axis=0, keepdims=True)), 0
        )
        weights *= (jnp.sum(weights, axis=0) / jnp.maximum(jnp.sum(weights**2, axis=0), 1))[None]
        position = points.position.reshape(weights.size, -1)
        return Cloud(position, weights.ravel() / jnp.sum(weights), self.fresh.ravel())


class Candidates(AbstractBatch):
    """For each walker, the proposal that the mixture now covers worst of all it has made.

    A mode that was seen once is remembered here after tempering has moved every walker away.
    `log_proposal` is log Q when the point was drawn.
    """

    points: Points
    log_proposal: Float[Array, " walkers"]
    num_tries: Int[Array, " walkers"]


class Heaviest(AbstractCarried):
    """The proposal with the greatest log W since the mixture was frozen."""

    position: Float[Array, " d"]
    log_target: Float[Array, ""]
    log_start: Float[Array, ""]
    log_weight: Float[Array, ""]


class Origins(AbstractBatch):
    """Where the walkers stood when last resampled."""

    position: Float[Array, "walkers d"]


class Stage:
    """What the next round of warm-up does."""

    SUPPORT, SCOUT, ADOPT, POPULATE, ADAPT = np.arange(5, dtype=np.int32)


class Schedule(AbstractCarried):
    """Progress along the path Q0^(1−t) π^t.

    `num_found` counts the proposals of positive density in the search for the support.
    `num_waited` counts rounds since the last heating, and `num_settled` the quiet ones at t = 1.
    `level` is the walkers' median log W.
    `recent` holds the last rounds' mean log π, mean log Q and independence acceptance.
    """

    stage: Int[Array, ""]
    num_found: Int[Array, ""]
    temperature: Float[Array, ""]
    history_temperatures: Float[Array, " rounds"]
    log_evidence: Float[Array, ""]
    level: Float[Array, ""]
    num_waited: Int[Array, ""]
    num_stalls: Int[Array, ""]
    num_settled: Int[Array, ""]
    num_reopened: Int[Array, ""]
    num_adoptions: Int[Array, ""]
    recent: Float[Array, "window 3"]


class Tuning(AbstractCarried):
    """`needs_local_moves` is set once independence proposals have proved not to be enough."""

    acceptance: Float[Array, ""]
    local_step: Float[Array, ""]
    leapfrog_step: Float[Array, ""]
    needs_local_moves: Bool[Array, ""]


class Straightening(AbstractCarried):
    """The tries at a warp: the round of the last one, how many were kept, and whether it was.
    One that went wrong and calls for another counts as kept.

    `missed` is the share of a root's variance that its probe found beyond the run's reach.
    `num_spreading` counts the rounds in which the walkers were spreading.
    """

    last_round: Int[Array, ""]
    num_kept: Int[Array, ""]
    was_kept: Bool[Array, ""]
    missed: Float[Array, ""]
    num_spreading: Int[Array, ""]


class State(AbstractCarried):
    """All that the method carries; the mixture is `report.mixture`.

    `latest` are this round's proposals, and `ages` the rounds since each component was added.
    `chains`, by chain and subchain, make the kept draws.
    """

    key: PRNGKeyArray
    walkers: Points
    origins: Origins
    history: RecentRounds
    candidates: Candidates
    latest: Candidates
    ages: Int[Array, " slots"]
    schedule: Schedule
    tuning: Tuning
    straightening: Straightening
    chains: Points
    heaviest: Heaviest
    survey: Survey
    reach: Reach
    report: Report

    @classmethod
    def initial(
        cls, key: PRNGKeyArray, mixture: Mixture, walkers: int, rounds: int, chains: tuple[int, int]
    ) -> "State":
        d, zero = mixture.dimension, _full((), 0, np.int32)
        candidates = Candidates(
            no_points((walkers,), d), _full((walkers,), 0), _full((walkers,), 0, np.int32)
        )
        schedule = Schedule(
            stage=_full((), Stage.SUPPORT, np.int32),
            num_found=zero,
            temperature=_full((), 0),
            history_temperatures=_full((rounds,), 0),
            log_evidence=_full((), 0),
            level=_full((), 0),
            num_waited=zero,
            num_stalls=zero,
            num_settled=zero,
            num_reopened=zero,
            num_adoptions=zero,
            recent=_full((WINDOW, 3), 0),
        )
        survey = Survey.empty(key, d)
        return cls(
            key=key,
            walkers=no_points((walkers,), d),
            origins=Origins(_full((walkers, d), 0)),
            history=RecentRounds(
                no_points((walkers, rounds), d),
                _full((walkers, rounds), 0),
                _full((walkers, rounds), False, bool),
            ),
            candidates=candidates,
            latest=candidates,
            ages=_full((mixture.capacity,), 0, np.int32),
            schedule=schedule,
            tuning=Tuning(
                _full((), 1), _full((), 0.5), _full((), 0.5 / d**0.25), _full((), False, bool)
            ),
            straightening=Straightening(zero, zero, _full((), False, bool), _full((), 0), zero),
            chains=no_points(chains, d),
            heaviest=Heaviest(_full((d,), 0), _full((), -np.inf), _full((), 0), _full((), -np.inf)),
            survey=survey,
            reach=Reach.empty(d),
            report=replace(Report.empty(mixture), search=survey.search),
        )

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.report.mixture, START_SHARE)

    @property
    def column(self) -> Int[Array, ""]:
        """This round's place in the history."""
        return (self.report.num_rounds - 1) % len(self.schedule.history_temperatures)

    def log_evidence(self) -> Values:
        """log Z as the walkers see it: their median W is about Z over the acceptance rate."""
        level, acceptance = on_arrays((self.schedule.level, self.tuning.acceptance))
        return level + arrays().log(arrays().maximum(acceptance, 1 / len(self.walkers.position)))

    def remember(self, entries: RecentRounds) -> "State":
        temperatures = put(
            self.schedule.history_temperatures, self.column, self.schedule.temperature
        )
        state = replace(self, history=self.history.write(self.column, entries))
        return state.with_schedule(history_temperatures=temperatures)

    def with_report(self, **fields: Any) -> "State":
        return replace(self, report=replace(self.report, **fields))

    def with_schedule(self, **fields: Any) -> "State":
        return replace(self, schedule=replace(self.schedule, **fields))

    def with_tuning(self, **fields: Any) -> "State":
        return replace(self, tuning=replace(self.tuning, **fields))
