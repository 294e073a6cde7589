"""Going to t = 1 in one leap, in many dimensions, where tempering takes a hundred rounds.

Normals are fitted from the start and from every peak. They approach the mass from all the sides
that are known, so if they all end as one, tempering has no second region to weigh.
"""

import numpy as np
from jaxtyping import Bool

from ..._base.portable import Values, arrays, choose, on_arrays, quietly, times
from ..._base.random import lots, to_normal
from ..._base.staging import on_host, repeat, replace, when
from ..._problem.target import Target
from .adopt import finds_stray_mass, populate
from .constants import (
    FIRST_NORMAL_SD,
    LEAP_DIMENSION,
    MOST_DISAGREEMENT,
    MOST_LEAP_PEAKS,
    POPULATING_ROUNDS,
)
from .probe import batch_size
from .rewarp import one_component
from .state import State
from .variational import NormalFit, balanced, fit_normal


def leap(target: Target, state: State) -> State:
    """Before tempering has begun, draw the walkers at t = 1 if one normal holds the mass."""
    walkers, d = state.walkers.position.shape
    if d <= LEAP_DIMENSION or batch_size(walkers, d) < 4 * d:
        return state
    schedule, active = on_host((state.schedule, state.survey.peaks.shapes.active))
    is_fresh = (schedule.temperature == 0) & (schedule.num_waited + schedule.num_adoptions == 0)
    are_few = active.any() & (active.sum() <= MOST_LEAP_PEAKS)
    with quietly():
        return when(is_fresh & are_few, lambda s: _try_leap(target, s), state)


def _try_leap(target: Target, state: State) -> State:
    if not target.has_gradient:
        return state
    state, fit, is_agreed = _fit_from_all_sides(replace(target, reach=state.reach), state)

    def land(state: State) -> State:
        mixture = one_component(state.report.mixture, fit.mean, fit.factor)
        state = state.with_report(mixture=mixture).with_schedule(
            temperature=arrays().ones_like(fit.elbo), log_evidence=fit.elbo
        )

        state = times(POPULATING_ROUNDS, lambda _, state: populate(state, target), state)
        return state.with_schedule(log_evidence=state.schedule.level)

    walkers, log_support = on_arrays((state.walkers, state.schedule.log_evidence))
    is_partial = finds_stray_mass(walkers, fit.depths(walkers.position), fit.elbo - log_support)
    return when(is_agreed & ~is_partial, land, state)


def _fit_from_all_sides(target: Target, state: State) -> tuple[State, NormalFit, Bool[Values, ""]]:
    """The fit from the start, and whether that from each peak came to rest beside it."""
    xp, (walkers, d) = arrays(), state.walkers.position.shape
    key, (noise,) = lots(state.key, (batch_size(walkers, d), d))
    peaks, centre, spread = on_arrays(
        (state.survey.peaks.shapes, target.start.centre, target.start.spread)
    )
    draws, num_peaks = balanced(to_normal(noise)), peaks.num_active
    slots = xp.argsort(~peaks.active)[:MOST_LEAP_PEAKS]
    means = xp.concatenate([centre[None], peaks.means[slots]])
    axes = xp.concatenate([xp.diag(FIRST_NORMAL_SD * spread)[None], peaks.cholesky_factors[slots]])

    def fit_next(carry: tuple) -> tuple:
        i, first, _, tally = carry
        fit, at_rest, tally = fit_normal(target, means[i], axes[i], draws, tally)
        first = choose(i == 0, fit, first)
        return i + 1, first, at_rest & (first.divergence(fit) < MOST_DISAGREEMENT), tally

    blank = NormalFit(centre, axes[0], xp.zeros((), centre.dtype), centre, axes[0])
    carry: tuple = np.int32(0), blank, np.True_, state.report.tally
    _, fit, is_agreed, tally = repeat(lambda c: c[2] & (c[0] <= num_peaks), fit_next, carry)
    return replace(state, key=key).with_report(tally=tally), fit, is_agreed
