"""One round of the search, and when the search may stop."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import count, xp
from .._base.jaxprs import work
from .._base.programs import bookkeeping, compiled, portable, seldom_run
from .._base.random import onward, to_normal
from .._base.staging import AbstractCarried, Partitioned, on_host, replace, when
from .._base.trees import float_dtype, is_traced
from .._method import Search
from .._moves.batches import breadth, evaluate_batch
from .._moves.independence import Points
from .._proposal.mixture import Mixture
from .._target.defensive import draw_start
from .._target.target import Counters, Target
from .constants import (
    BASE_DF,
    CREDIBLE_EFFICIENCY,
    DEAR_WORK,
    DOUBTFUL_EVALUATIONS,
    EVALUATIONS_A_MODE,
    FEW_DIMENSIONS,
    FEWEST_HITS,
    HITS_A_MODE,
    INSIDE_DIMENSION,
    INSIDE_EVALUATIONS,
    LATE_INSIDE_SHARE,
    LEADING_SHARE,
    LEAST_EVALUATIONS,
    LEAST_HITS,
    MANY_DIMENSIONS,
    MOST_EVALUATIONS,
    NUM_NEIGHBOURS,
    NUM_TRIES,
    NUM_VALLEY_POINTS,
    NUM_WEIGHING_DRAWS,
    PATIENT_EVALUATIONS,
    PEAKS_A_MODE,
    QUIET,
    RUGGED,
    RUGGED_EVALUATIONS,
    RUGGED_HITS,
    UNEVEN,
    WORTH_WEIGHING,
    num_scouts,
)
from .launch import Departures, Tries, chances, depart, launch
from .measure import Arrivals, arrive, claim, enter, weigh
from .sweep import promote, sweep
from .table import Peaks


class SearchState(AbstractCarried):
    """The search so far.

    `hit_rate` is the share of the starts that led to any mode that matters.
    `last_find` is the number of evaluations at which a mode that matters last turned up.
    """

    key: PRNGKeyArray
    peaks: Peaks
    record: Search
    hit_rate: Float[Array, ""]
    last_find: Int[Array, ""]
    by_differences: Bool[Array, ""]

    @classmethod
    def empty(cls, key: PRNGKeyArray, dimension: int) -> "SearchState":
        zero: Any = np.zeros((), np.int32)
        rest: Any = (
            np.ones((), float_dtype()),
            zero,
            np.zeros((), bool),
        )
        record = Search(zero, zero, zero, zero, np.zeros((), float_dtype()))  # type: ignore
        peaks = Peaks.empty(dimension, BASE_DF + dimension)
        return cls(key, peaks, record, *rest)


class Progress(AbstractCarried):
    """Whether the search `is_over`, and whether it may wait until walkers have found the mass."""

    is_over: Bool[Array, ""]
    may_wait: Bool[Array, ""]


def search_round(
    search: SearchState,
    target: Target,
    spares: Float[Array, "n d"],
    effort: float,
    num_swept: int = 0,
) -> tuple[SearchState, Counters, Progress]:
    """Launch scouts, let them climb, and enter and weigh the new peaks that they reach.

    The second round, which knows the broad peaks, also sweeps `num_swept` points for spikes.
    Also returns the cost, and how far the search has come.
    """
    rules, way = _rules(target, effort), _way(target, search)
    # The start alone: Q0's tail would send the density where nobody expects it.
    key, draws = draw_start(search.key, target.start.start, target.space, _num_draws(target))
    key, luck, noise = _chances(key, search.peaks.shapes, rules)
    tries = _launch(luck, search, draws, (target.start.centre, target.start.spread), rules)
    tried, counters = evaluate_batch(target, tries.position)
    size, aside = len(tries.position), Counters.empty(target.dimension)

    def with_sweep(carry: tuple[Points, Counters]) -> tuple[Points, Counters]:
        passes: Any = np.int32(num_swept // size)
        *swept, spent = sweep(target, search.peaks.shapes, draws, luck[3], passes)
        return promote(search.peaks, carry[0], *swept), spent

    if num_swept:
        is_due = (on_host(search.record.num_starts) == size) & (
            on_host(search.record.num_peaks) > 0
        )
        tried, aside = when(is_due, with_sweep, (tried, aside))
    departures, search = _depart(replace(search, key=key), tries, tried, spares)
    peaks, ends = claim(search.peaks, arrive(target, departures, way))
    is_dear = target.density is not None and work(target.density.jaxpr) > DEAR_WORK
    measure = _measure_dear if is_dear else _measure
    peaks, was_weighed, spent = measure(peaks, target, ends, search.record.num_starts, way, noise)
    given = ends.is_blind, (counters, ends.counters, spent), rules
    search, counters, progress = _take_stock(replace(search, peaks=peaks), was_weighed, *given)
    return search, counters + aside if num_swept else counters, progress


def _num_draws(target: Target) -> Partitioned:
    """Enough in any dimension, and as many as there are walkers, so that one program draws both."""
    return Partitioned(NUM_TRIES * num_scouts(1, target.host is not None, breadth(target)))


def _way(target: Target, search: SearchState) -> Partitioned:
    """Whether slopes come from differences. Where that is known, only one way is compiled."""
    by_differences = on_host(search.by_differences) if target.has_gradient else True
    return Partitioned(by_differences if is_traced(by_differences) else bool(by_differences))


class _Rules(AbstractCarried):
    """The `least` evaluations, of which so many look `inside` the peaks."""

    effort: Float[Array, ""]
    inside: Float[Array, ""]
    least: Float[Array, ""]
    is_black_box: bool = eqx.field(static=True)
    num_scouts: int = eqx.field(static=True)


def _rules(target: Target, effort: float) -> _Rules:
    is_black_box, d = target.host is not None, target.dimension
    inside = INSIDE_EVALUATIONS[is_black_box] * min(d**2, INSIDE_DIMENSION**3 / d)
    amounts = np.array([1, inside, inside + LEAST_EVALUATIONS[is_black_box]]) * effort
    fields: Any = *amounts.astype(float_dtype()), is_black_box
    return _Rules(*fields, num_scouts=num_scouts(d, is_black_box, breadth(target)))


@bookkeeping
def _chances(key: PRNGKeyArray, shapes: Mixture, rules: _Rules) -> tuple[Array, list[Array], tuple]:
    """A round's random numbers: those of its launch, and those with which its peaks are weighed."""
    (key, draw_key), kind, d = onward(key), rules.is_black_box, shapes.dimension
    draws = NUM_WEIGHING_DRAWS[kind], d + 1
    ways = min(NUM_NEIGHBOURS[kind], shapes.capacity), NUM_VALLEY_POINTS
    *luck, noise, ways = chances(draw_key, rules.num_scouts, d, draws, ways)
    return key, luck, (shapes.standard(to_normal(noise)), ways)


@portable
def _launch(
    luck: list[Array], search: SearchState, draws: Array, frame: tuple[Array, Array], rules: _Rules
) -> Tries:
    early = search.record.num_evaluations.astype(float) < rules.least
    share = xp.where(early, rules.inside / rules.least, LATE_INSIDE_SHARE)
    return launch(luck, search.peaks, draws[: luck[3].size // draws.shape[1]], *frame, share)


@portable
def _depart(
    search: SearchState, tries: Tries, tried: Points, spares: Array
) -> tuple[Departures, SearchState]:
    assert search.record.num_effective_starts is not None
    departures, peaks, effective = depart(search.peaks, tries, tried, spares)
    record = replace(
        search.record,
        num_starts=search.record.num_starts + len(tries.position),
        num_effective_starts=search.record.num_effective_starts + effective,
    )
    return departures, replace(search, peaks=peaks, record=record)


@seldom_run
def _measure(
    peaks: Peaks, target: Target, ends: Arrivals, first_label: Array, way: Partitioned, noise: tuple
) -> tuple[Peaks, Bool[Array, " slots"], Counters]:
    """Enter the new peaks, and weigh those that might matter, heaviest first. Also which peaks had
    been weighed before."""
    entered, counters = enter(peaks, target, ends, first_label, way.value)

    def weigh_next(carry: tuple[Peaks, Counters]) -> tuple[Peaks, Counters]:
        slot = jnp.argmax(_waiting(carry[0])).astype(np.int32)
        peaks, spent = weigh(target, carry[0], slot, *noise)
        return peaks, carry[1].counting(spent)

    peaks, counters = jax.lax.while_loop(
        lambda carry: jnp.max(_waiting(carry[0])) > carry[0].log_total() + math.log(WORTH_WEIGHING),
        weigh_next,
        (entered, counters),
    )
    return peaks, entered.is_weighed, counters


_measure_dear = compiled(_measure.function)


def _waiting(peaks: Peaks) -> Float[Array, " slots"]:
    """The log masses of the peaks that are yet to be weighed; −inf for the others."""
    return xp.where(peaks.is_weighed, -np.inf, peaks.log_masses)


@portable
def _take_stock(
    search: SearchState,
    was_weighed: Bool[Array, " slots"],
    is_blind: Bool[Array, ""],
    costs: tuple[Counters, ...],
    rules: _Rules,
) -> tuple[SearchState, Counters, Progress]:
    """After a round with these `costs`, whose peaks are in the table."""
    peaks, counters = search.peaks, functools.reduce(Counters.counting, costs)
    spent, modes = search.record.num_evaluations + counters.num_evaluations, peaks.matter()
    # A peak is a find unless its basin was known to hold half as much.
    known = peaks.together & was_weighed[None]
    known &= peaks.log_masses[None] > peaks.log_masses[:, None] - math.log(2)
    found = xp.any(modes & ~xp.any(known, axis=1))
    record = replace(
        search.record,
        num_peaks=count(modes),
        rarest_hits=peaks.rarest_hits(),
        num_evaluations=spent,
    )
    hits = xp.sum(xp.where(modes, peaks.basin_hits, 0))
    search = SearchState(
        search.key,
        peaks,
        record,
        hits.astype(float) / record.num_starts.astype(float),
        xp.where(found, spent, search.last_find),
        search.by_differences | is_blind,
    )
    return search, counters, jax.tree.map(lambda x: x & ~is_blind, _progress(search, rules))


def _progress(search: SearchState, rules: _Rules) -> Progress:
    """The stopping rule. After its least evaluations, the search is over if it has found no mode,
    or if it is quiet, has spent what its modes have earned, and has hit the rarest often enough. It
    is over in any case at its most evaluations.

    It may wait if the draws that weighed the modes were too inefficient to be believed.
    """
    record, peaks, effort, kind = search.record, search.peaks, rules.effort, rules.is_black_box
    counts = record.num_evaluations, record.rarest_hits, record.num_peaks, record.num_starts
    spent, hits, modes, starts = (x.astype(float) for x in counts)
    patient = spent < effort * PATIENT_EVALUATIONS[kind]
    rugged = (search.hit_rate < RUGGED) & (spent < effort * RUGGED_EVALUATIONS[kind])
    wanted = xp.where(patient, HITS_A_MODE * modes, 0)
    wanted = xp.maximum(wanted, xp.where(rugged, RUGGED_HITS, LEAST_HITS[kind]))
    uneven = hits * modes < UNEVEN * search.hit_rate * starts
    earned = xp.where(uneven, max(peaks.shapes.dimension / FEW_DIMENSIONS, 1.0), 1.0) * (modes - 1)
    if not kind:
        earned = xp.maximum(earned, peaks.shapes.num_active.astype(float) / PEAKS_A_MODE - 1)
    brief = patient & (spent < effort * EVALUATIONS_A_MODE[kind] * earned)
    sure = _is_quiet(search) & ~brief & (hits >= effort * wanted)
    is_doubtful = xp.sum(peaks.shares() * peaks.efficiency) < CREDIBLE_EFFICIENCY
    has_begun = spent >= rules.least
    is_spent = spent >= xp.minimum(effort * MOST_EVALUATIONS[kind], 2.0**30)
    if peaks.shapes.dimension > MANY_DIMENSIONS:
        is_spent |= is_doubtful & (spent >= effort * DOUBTFUL_EVALUATIONS)
    return Progress((has_begun & (sure | (modes == 0))) | is_spent, has_begun & is_doubtful)


def evaluations_left(search: SearchState, target: Target, effort: float) -> float:
    """At the least, and if no other mode turns up. Not for a traced search."""
    goal = max(float(_rules(target, effort).least), QUIET * int(search.last_find))
    return max(goal - int(search.record.num_evaluations), 0)


def _is_quiet(search: SearchState) -> Bool[Array, ""]:
    """Whether the evaluations are at least `QUIET` times those at the last find."""
    return search.record.num_evaluations.astype(float) >= QUIET * search.last_find.astype(float)


def lead_to_mass(search: SearchState, log_evidence: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the modes together hold over `LEADING_SHARE` of the evidence Z."""
    return search.peaks.log_total() > log_evidence + math.log(LEADING_SHARE)


def is_unfinished(search: SearchState, log_evidence: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether modes were still turning up, or seldom hit, or have filled the table, if the peaks
    are what led to the mass."""
    settled = _is_quiet(search) & (search.peaks.rarest_hits(log_evidence) >= FEWEST_HITS)
    is_full = xp.all(search.peaks.matter(log_evidence))
    return lead_to_mass(search, log_evidence) & (~settled | is_full)
