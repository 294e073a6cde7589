"""Moving the population from one warp's coordinates into another's."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._base.portable import Values, arrays, by_rows, on_arrays, times
from ..._base.staging import replace
from ..._mixture.carry import landmarks, linearised
from ..._mixture.mixture import Mixture
from ..._mixture.warp import Warp
from ..._moves.independence import Points
from ..._problem.warped import log_start
from .adapt import adapt
from .constants import WARP_REFITS
from .state import Candidates, RecentRounds, State


def rewarp(state: State, old: Warp, new: Warp) -> State:
    """The same points and about the same mixture, in the new warp's coordinates."""
    xp, mixture = arrays(), on_arrays(state.report.mixture)
    history, candidates, latest = on_arrays((state.history, state.candidates, state.latest))
    batches = on_arrays(state.walkers), history.points, candidates.points, latest.points
    moved, gains = _move([*(x.position for x in batches), landmarks(mixture)], old, new)

    def points(i: int) -> Points:
        log_target = batches[i].log_target + gains[i]
        return replace(
            batches[i], position=moved[i], log_target=log_target, log_start=log_start(moved[i])
        )

    def rewarped(batch: Candidates, i: int) -> Candidates:
        lift = xp.where(gains[i] > -np.inf, gains[i], 0)
        return replace(batch, points=points(i), log_proposal=batch.log_proposal + lift)

    # Q0 changes, so the rounds from before t = 1 are reweighted now, once and for all.
    cooler = 1 - on_arrays(state.schedule.history_temperatures)
    energy = xp.where(history.points.log_target > -np.inf, history.points.log_target, 0)
    log_weights = history.log_weights + cooler[None] * (energy - history.points.log_start)
    return (
        replace(
            state,
            walkers=points(0),
            history=RecentRounds(points(1), log_weights, history.fresh),
            candidates=rewarped(candidates, 2),
            latest=rewarped(latest, 3),
            chains=replace(
                state.chains, log_target=xp.full_like(on_arrays(state.chains.log_target), -np.inf)
            ),
            ages=np.zeros(state.ages.shape, np.int32),
        )
        .with_schedule(history_temperatures=xp.ones_like(cooler))
        .with_report(mixture=linearised(mixture, moved[4]))
    )


def _move(batches: list[Values], old: Warp, new: Warp) -> tuple[list[Values], list[Values]]:
    """Each batch's new coordinates, and what its log densities gain. One pass compiles once."""
    xp, d = arrays(), batches[0].shape[-1]

    def move(points: Values) -> tuple[Values, Values]:
        x, before = old.forward(points)
        z, after = new.inverse(x)
        sound = xp.isfinite(z).all(axis=1) & xp.isfinite(after - before)
        return xp.where(sound[:, None], z, 0), xp.where(sound, after - before, -np.inf)

    z, gain = by_rows(move, xp.concatenate([batch.reshape(-1, d) for batch in batches]))
    ends = np.cumsum([batch.size // d for batch in batches])[:-1]
    return (
        [part.reshape(like.shape) for part, like in zip(xp.split(z, ends), batches, strict=True)],
        [
            part.reshape(like.shape[:-1])
            for part, like in zip(xp.split(gain, ends), batches, strict=True)
        ],
    )


def lower_inverse(factor: Float[Values, "d d"]) -> Float[Values, "d d"]:
    """The identity stands in for a singular factor, at which NumPy would raise."""
    xp = arrays()
    sound = xp.where(xp.diagonal(factor).min() > 0, factor, xp.eye(len(factor)))
    return xp.tril(xp.linalg.inv(sound))


def one_component(
    like: Mixture, mean: Float[Values, " d"], factor: Float[Values, "d d"]
) -> Mixture:
    xp, inverse = arrays(), lower_inverse(factor)

    def every(value: Values, slots: Values) -> Values:
        return xp.broadcast_to(xp.asarray(value, slots.dtype), slots.shape)

    return replace(
        like,
        means=every(mean, like.means),
        cholesky_factors=every(factor, like.cholesky_factors),
        inverse_factors=every(inverse, like.inverse_factors),
        log_weights=every(0, like.log_weights),
        active=np.arange(like.capacity) == 0,
    )


def forget(state: State, log_evidence: Float[Values, ""]) -> State:
    """Empty the history, and expect log W to be about `log_evidence` from now on."""
    xp, points = arrays(), state.history.points
    points = replace(points, log_target=xp.full_like(points.log_target, -np.inf))
    state = replace(state, history=replace(state.history, points=points))
    return state.with_schedule(level=log_evidence.astype(state.schedule.level.dtype))


def refit_afresh(state: State) -> tuple[State, Float[Values, ""]]:
    """A few EM steps after `rewarp`, and by how much the walkers' mean log W has then fallen."""
    history, bare = state.history, replace(state, history=None)

    def step(_: Any, carry: tuple[State, Array]) -> tuple[State, Array]:
        bare, findings = adapt(carry[0], history)
        return bare, findings.log_proposals

    blank: Any = np.zeros((3, len(state.walkers.position)), state.schedule.level.dtype)
    bare, log_proposals = times(WARP_REFITS, step, (bare, blank))
    log_proposals, log_target, recent = on_arrays(
        (log_proposals, state.walkers.log_target, state.schedule.recent)
    )
    gain = recent[-1, 0] - recent[-1, 1] - (log_target - log_proposals[0]).mean()
    return replace(bare, history=history), gain
