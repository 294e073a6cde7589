"""One wave of the search, and when the search may stop."""

import math
from functools import partial
from typing import Any

import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import count
from ..._base.portable import arrays, on_arrays, portable
from ..._base.random import branch
from ..._base.staging import AbstractCarried, Partitioned, either, on_host, repeat, replace
from ..._base.trees import float_dtype, namespace
from ..._mixture.mixture import take
from ..._problem.tally import Tally
from ..._problem.target import Target
from ..method import Search
from .arrive import arrive, enter
from .constants import (
    BASE_DF,
    EVALUATIONS_A_MODE,
    FEW_DIMENSIONS,
    FEWEST_HITS,
    HITS_A_MODE,
    INSIDE_EVALUATIONS,
    LATE_INSIDE_SHARE,
    LEAST_EVALUATIONS,
    LEAST_HITS,
    MOST_EVALUATIONS,
    MOST_INSIDE_EVALUATIONS,
    NUM_SCOUTS,
    NUM_TRIES,
    PATIENT_EVALUATIONS,
    QUIET,
    RUGGED,
    RUGGED_EVALUATIONS,
    RUGGED_HITS,
    UNEVEN,
    WORTH_WEIGHING,
)
from .launch import Departures, launch
from .measure import weigh
from .peaks import Peaks


class Survey(AbstractCarried):
    """The search so far.

    `log_known` is a log evidence found by other means, beside which a peak may not matter.
    `hit_rate` is the share of the starts that led to any mode that matters.
    `last_find` is the number of evaluations at which a mode that matters last turned up.
    `tally` is the latest wave's.
    """

    key: PRNGKeyArray
    peaks: Peaks
    search: Search
    tally: Tally
    log_known: Float[Array, ""]
    hit_rate: Float[Array, ""]
    last_find: Int[Array, ""]
    by_differences: Bool[Array, ""]

    @classmethod
    def empty(cls, key: PRNGKeyArray, dimension: int) -> "Survey":
        zero: Any = np.zeros((), np.int32)
        rest: Any = (
            np.full((), -np.inf, float_dtype()),
            np.ones((), float_dtype()),
            zero,
            np.zeros((), bool),
        )
        search = Search(zero, zero, zero, zero)
        peaks = Peaks.empty(dimension, BASE_DF + dimension)
        return cls(branch(key)[0], peaks, search, Tally.empty(dimension), *rest)


@portable
def wave(survey: Survey, target: Target, spares: Float[Array, "n d"], effort: float) -> Survey:
    """Launch scouts, let them climb, and enter and weigh the new peaks that they reach."""
    inside, least = _least_evaluations(target, effort)
    spent, n = survey.search.num_evaluations.astype(float), NUM_SCOUTS[target.host is not None]
    share = arrays().where(spent < least, inside / least, LATE_INSIDE_SHARE)
    spares = take(on_arrays(spares), np.linspace(0, len(spares), n, False).astype(np.int32))
    key, departures, peaks, tally = launch(survey.key, target, survey.peaks, spares, share)
    search = replace(survey.search, num_starts=survey.search.num_starts + n * NUM_TRIES)
    survey = replace(survey, key=key, peaks=peaks, search=search, tally=tally)

    def explore(by_differences: bool, survey: Survey) -> Survey:
        way = Partitioned(by_differences)
        ends = on_arrays(arrive(target, departures, way))
        peaks, spent = enter(survey.peaks, target, ends, search.num_starts, way)
        is_blind = survey.by_differences | ends.is_blind
        return replace(survey, peaks=peaks, tally=survey.tally + spent, by_differences=is_blind)

    if target.has_gradient:
        survey = either(
            survey.by_differences, partial(explore, True), partial(explore, False), survey
        )
    else:
        survey = explore(True, survey)
    return _weigh(target, survey)


def lower_wave(target: Target) -> Lowered:
    n, d, dtype = NUM_SCOUTS[target.host is not None], target.dimension, float_dtype()
    reals = np.zeros((n, d), dtype), np.zeros((n, d, d), dtype)
    departures = Departures(*reals, np.zeros(n, bool), np.zeros(n, np.int32))
    return arrive.lower(target, departures, Partitioned(not target.has_gradient))


def _least_evaluations(target: Target, effort: float) -> tuple[float, float]:
    """Those that look inside the peaks, and all."""
    is_dear = target.host is not None
    inside = min(INSIDE_EVALUATIONS[is_dear] * target.dimension**2, MOST_INSIDE_EVALUATIONS)
    return effort * inside, effort * (inside + LEAST_EVALUATIONS[is_dear])


def progress(target: Target, survey: Survey, effort: float) -> tuple[Array, Array, Array]:
    """Whether the search has had its least effort, whether it may stop, and whether, if it stops,
    it is unfinished."""
    search, last_find, hit_rate = on_host((survey.search, survey.last_find, survey.hit_rate))
    is_dear, xp = target.host is not None, namespace(search)
    counts = search.num_evaluations, search.rarest_hits, search.num_peaks, last_find
    spent, hits, modes, last_find = (x.astype(float_dtype()) for x in counts)
    begun, quiet = spent >= _least_evaluations(target, effort)[1], spent >= QUIET * last_find
    patient = spent < effort * PATIENT_EVALUATIONS[is_dear]
    wanted = xp.where(patient, HITS_A_MODE * modes, 0)
    rugged = (hit_rate < RUGGED) & (spent < effort * RUGGED_EVALUATIONS[is_dear])
    wanted = xp.maximum(wanted, xp.where(rugged, RUGGED_HITS, LEAST_HITS))
    uneven = hits * modes < UNEVEN * hit_rate * search.num_starts.astype(float_dtype())
    earned = xp.where(uneven, max(target.dimension / FEW_DIMENSIONS, 1.0), 1.0) * (modes - 1)
    brief = patient & (spent < effort * EVALUATIONS_A_MODE[is_dear] * earned)
    sure = (modes == 0) | (quiet & ~brief & (hits >= effort * wanted))
    done = (begun & sure) | (spent >= min(effort * MOST_EVALUATIONS[is_dear], 2.0**30))
    return begun, done, (modes > 0) & ~(quiet & (hits >= FEWEST_HITS))


def _weigh(target: Target, survey: Survey) -> Survey:
    """Weigh each new peak that might matter, heaviest first, and close the wave's accounts."""
    xp = arrays()

    def waiting(peaks: Peaks) -> Array:
        least = peaks.log_total(survey.log_known) + math.log(WORTH_WEIGHING)
        return xp.where(~peaks.is_weighed & (peaks.log_masses > least), peaks.log_masses, -np.inf)

    def weigh_next(carry: tuple[Survey, Array]) -> tuple[Survey, Array]:
        survey, masses = carry
        slot = xp.argmax(masses).astype(np.int32)
        key, peaks, tally = weigh(survey.key, target, survey.peaks, slot, survey.tally)
        return replace(survey, key=key, peaks=peaks, tally=tally), waiting(peaks)

    before = survey.peaks
    survey, _ = repeat(
        lambda carry: xp.max(carry[1]) > -np.inf, weigh_next, (survey, waiting(before))
    )
    peaks, spent = survey.peaks, survey.search.num_evaluations + survey.tally.num_evaluations
    # A peak is a find unless its basin was known to hold half as much.
    known = peaks.together & before.is_weighed[None]
    known &= peaks.log_masses[None] > peaks.log_masses[:, None] - math.log(2)
    found = xp.any(peaks.matter(survey.log_known) & ~xp.any(known, axis=1))
    # A scout may climb onto a singularity that holds no mass, so what it meets is no pole.
    return replace(
        _take_count(survey, spent),
        last_find=xp.where(found, spent, survey.last_find),
        tally=replace(survey.tally, num_infinite=np.int32(0)),
    )


def _take_count(survey: Survey, spent: Int[Array, ""]) -> Survey:
    xp, peaks, known = arrays(), survey.peaks, survey.log_known
    modes = peaks.matter(known)
    search = Search(survey.search.num_starts, count(modes), peaks.rarest_hits(known), spent)
    hits = xp.sum(xp.where(modes, peaks.basin_hits, 0))
    hit_rate = hits.astype(float) / xp.maximum(search.num_starts, 1).astype(float)
    return replace(survey, search=search, hit_rate=hit_rate)


def compare_with(survey: Survey, log_evidence: Float[Array, ""]) -> Survey:
    """From now on a peak matters only beside this evidence."""
    return _take_count(replace(survey, log_known=log_evidence), survey.search.num_evaluations)
