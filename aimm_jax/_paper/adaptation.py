"""The paper's incremental process: when to add a component, and which.

`kernel` calls this after each transition and `sample` after each block. The proposal and its
threshold change only at an increment and at the end of an epoch, so a block that stops at either
has the law of the same transitions made one by one.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import count, select
from .._base.staging import replace, when
from .._base.trees import float_dtype
from .._diagnostics.evidence import Evidence
from .._moves.independence import Points, Proposal
from .._proposal.mixture import Mixture
from .._proposal.neighbourhood import History, local_factor
from .._target.target import Target
from .settings import AbstractSettings, Compact, Unlimited

# Proposals in an epoch. The largest of their weights is f-AIMM's rough 0.999 quantile.
_EPOCH = 1024
# A neighbourhood holds at least this many states for each of d + 1, for a usable covariance.
_LEAST_NEIGHBOURS = 5
# Its share of the history lies between these. Below, the components in the tails are so small
# that a window never stops turning; above, those near a mode are too wide to follow its shape.
_LEAST_SHARE = 0.05
_MOST_SHARE = 0.2
# A threshold near 1 asks for a closer fit than such components can give, and they would be added
# without end. So the share is multiplied by log W̄ where that is under 1, down to this.
_FINEST = 0.25


def epoch_length(num_chains: int) -> int:
    """In transitions of each chain; a multiple of four, so that blocks divide it."""
    return 4 * math.ceil(_EPOCH / 4 / num_chains)


class Adaptation(eqx.Module):
    """The proposal Q_n, and what the chains have shown of the target.

    `log_bar` is the log weight that triggers an increment: log W̄ + log Z. `evidence` estimates Z,
    with each weight counted in proportion to its step, so that the poor early ones fade.
    `log_quantile` is f-AIMM's adapted threshold. `start_mass` is Σ β over `num_lowered` increments
    that added Q0. `arrivals` holds the step at which each chain reached its state.
    """

    mixture: Mixture
    start_share: Float[Array, ""]
    log_bar: Float[Array, ""]
    history: History
    arrivals: Int[Array, " chains"]
    evidence: Evidence
    epoch: Evidence
    log_peak: Float[Array, ""]
    log_quantile: Float[Array, ""]
    is_settled: Bool[Array, ""]
    start_mass: Float[Array, ""]
    num_lowered: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_increments: Int[Array, ""]
    out_of_slots: Bool[Array, ""]

    @classmethod
    def empty(cls, settings: AbstractSettings, dimension: int, num_chains: int) -> "Adaptation":
        real = float_dtype().type
        fields: dict[str, Any] = {
            "start_share": real(1),
            "log_bar": real(-np.inf),
            "arrivals": np.full(num_chains, -1, np.int32),
            "log_peak": real(-np.inf),
            "log_quantile": real(np.inf),
            "is_settled": np.bool_(not settings.has_window),
            "start_mass": real(0),
            "num_lowered": np.int32(0),
            "num_steps": np.int32(0),
            "num_increments": np.int32(0),
            "out_of_slots": np.False_,
        }
        return cls(
            mixture=Mixture.empty(settings.capacity, dimension),
            history=History.empty(settings.history_length(dimension), dimension),
            evidence=Evidence.empty(),
            epoch=Evidence.empty(),
            **fields,
        )

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.mixture, self.start_share)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self.evidence.log_value - jnp.log((self.num_steps.astype(float) + 1) / 2)


class Transitions(eqx.Module):
    """What each chain proposed at each step, from which state, and whether it moved.

    `origin` is the step of this block at which that state was accepted, or −1.
    """

    before: Points
    origin: Int[Array, "chains steps"]
    proposed: Points
    log_weights: Float[Array, "chains steps"]
    accepted: Bool[Array, "chains steps"]

    @property
    def steps(self) -> Int[Array, "1 steps"]:
        return jnp.arange(self.accepted.shape[1], dtype=jnp.int32)[None]


def _is_adapting(
    settings: AbstractSettings, adaptation: Adaptation, made: Transitions
) -> Bool[Array, "chains steps"]:
    step, position = adaptation.num_steps + made.steps, made.before.position
    adapting = (step >= settings.first_adaptation(position.shape[-1])) & (
        step < settings.last_adaptation()
    )
    if isinstance(settings.ergodic, Compact):
        adapting &= settings.ergodic.contains(position)
    return jnp.broadcast_to(adapting & ~adaptation.out_of_slots, made.accepted.shape)


def triggers(
    settings: AbstractSettings, adaptation: Adaptation, made: Transitions
) -> Bool[Array, "chains steps"]:
    """The event E_n: W_n(proposal) > W̄, after the first N0 steps."""
    return _is_adapting(settings, adaptation, made) & (made.log_weights > adaptation.log_bar)


def adapt(
    settings: AbstractSettings,
    target: Target,
    adaptation: Adaptation,
    made: Transitions,
    length: Int[Array, ""] | int,
) -> Adaptation:
    """Learn from the first `length` steps, of which only the last may trigger an increment.

    If several chains trigger at once, the heaviest proposal gets the component.
    """
    triggered = triggers(settings, adaptation, made) & (made.steps == length - 1)
    log_weights = jnp.where(triggered, made.log_weights, -jnp.inf).ravel()
    heaviest, log_weight = jnp.argmax(log_weights), jnp.max(log_weights)
    point = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[heaviest], made.proposed)

    adaptation = _observe(settings, adaptation, made, made.steps < length)
    has_room = settings.has_window | (adaptation.num_increments < settings.capacity)
    adds = jnp.any(triggered) & has_room

    def add(mixture: Mixture) -> Mixture:
        slot = adaptation.num_increments % settings.capacity
        return mixture.insert(slot, *_component(settings, target, adaptation, point))

    adaptation = replace(
        adaptation,
        mixture=when(adds, add, adaptation.mixture),
        num_increments=adaptation.num_increments + adds.astype(jnp.int32),
        out_of_slots=adaptation.out_of_slots | jnp.any(triggered) & ~has_room,
        log_quantile=jnp.maximum(adaptation.log_quantile, log_weight),
    )
    return _refresh(settings, adaptation, adds)


def _observe(
    settings: AbstractSettings, old: Adaptation, made: Transitions, counted: Bool[Array, "1 steps"]
) -> Adaptation:
    """Add the weights to the running sums, and each state that a chain has left to the history."""
    step, moved = old.num_steps + made.steps, made.accepted & counted
    arrived = jnp.where(made.origin < 0, old.arrivals[:, None], old.num_steps + made.origin)
    left = made.before.position, step - arrived, moved & (made.before.log_target > -jnp.inf)
    log_targets = jnp.where(counted, made.proposed.log_target, -jnp.inf)
    new = replace(
        old,
        history=old.history.add(*(jnp.swapaxes(x, 0, 1).reshape(-1, *x.shape[2:]) for x in left)),
        arrivals=jnp.maximum(old.arrivals, jnp.max(jnp.where(moved, step, -1), axis=1)),
        evidence=old.evidence.add(made.log_weights + jnp.log1p(step.astype(float)), counted),
        epoch=old.epoch.add(made.log_weights, counted),
        log_peak=jnp.maximum(old.log_peak, jnp.max(log_targets)),
        num_steps=old.num_steps + count(counted),
    )
    if not isinstance(settings.ergodic, Unlimited):
        return new
    # The event F_n adds Q0. It is common, so its effect on Q_n waits for the next refresh.
    gap = settings.log_prescribed(old.mixture.dimension) - settings.ergodic.log_lower_threshold
    lowered = counted & _is_adapting(settings, old, made) & (made.log_weights < old.log_bar - gap)
    lowered, log_targets = lowered.T.ravel(), log_targets.T.ravel()
    order = old.num_increments + old.num_lowered + jnp.cumsum(lowered, dtype=jnp.int32)
    log_peaks = jnp.maximum(old.log_peak, jax.lax.cummax(log_targets))
    masses = jnp.exp(_log_beta(settings, log_targets - log_peaks, order))
    return replace(
        new,
        start_mass=old.start_mass + jnp.sum(jnp.where(lowered, masses, 0)),
        num_lowered=old.num_lowered + count(lowered),
    )


def _log_beta(settings: AbstractSettings, log_height: Array, order: Array) -> Array:
    """A2: β = (η + π^γ) / (1 + η)^M for the M-th increment, with π in units of its peak."""
    assert isinstance(settings.ergodic, Unlimited)
    decay = jnp.asarray(settings.ergodic.decay, float)
    numerator = jnp.logaddexp(jnp.log(decay), settings.weight_power * log_height)
    return numerator - order.astype(float) * jnp.log1p(decay)


def _component(
    settings: AbstractSettings, target: Target, adaptation: Adaptation, point: Points
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, ""]]:
    """The mean, Cholesky factor and log β of N(x, Cov(N(x | X1, ..., Xn))), with β = π(x)^γ."""
    history, mean, metric = adaptation.history, point.position, settings.metric(target)
    distances = history.distances(mean, metric)
    log_height, scale = point.log_target - adaptation.log_peak, settings.neighbourhood_scale
    if settings.neighbourhood == "radius":
        density = jnp.exp(point.log_target - adaptation.log_evidence)
        number = count(distances <= scale * history.num_added.astype(float) * density)
    else:
        share = jnp.clip(scale * jnp.exp(log_height), _LEAST_SHARE, _MOST_SHARE)
        share *= jnp.clip(settings.log_prescribed(target.dimension), _FINEST, 1)
        number = (share * history.num_held.astype(float)).astype(jnp.int32)
    number = jnp.maximum(number, _LEAST_NEIGHBOURS * (target.dimension + 1))

    log_beta = settings.weight_power * point.log_target
    if isinstance(settings.ergodic, Unlimited):
        order = adaptation.num_increments + adaptation.num_lowered + 1
        log_beta = _log_beta(settings, log_height, order)
    if isinstance(settings.ergodic, Compact):
        limit = settings.ergodic.clip
        mean = jnp.clip(mean, -limit, limit)
        history = replace(history, columns=jnp.clip(history.columns, -limit, limit))
    factor = local_factor(history, mean, distances, number, metric, settings.log_floor(metric))
    return mean, factor, log_beta


def _start_share(settings: AbstractSettings, adaptation: Adaptation) -> Float[Array, ""]:
    """ω = 1 / (1 + κ M), where M counts the components that a window has dropped as well."""
    mixture = adaptation.mixture
    if isinstance(settings.ergodic, Unlimited):
        mass = jnp.sum(jnp.where(mixture.active, jnp.exp(mixture.log_weights), 0))
        total = mass + adaptation.start_mass
        omega = jnp.maximum(1 / (1 + total), settings.ergodic.least_start_share)
        return jnp.where(mass > 0, 1 - (1 - omega) * mass / total, 1)
    omega = 1 / (1 + settings.start_decay * adaptation.num_increments.astype(float))
    return jnp.where(jnp.any(mixture.active), omega, 1)


def _refresh(settings: AbstractSettings, old: Adaptation, added: Bool[Array, ""]) -> Adaptation:
    """Set ω and the threshold anew, if a component was added or an epoch has ended.

    f-AIMM lowers its threshold to the last epoch's largest weight, until that weight over the
    epoch's mean weight has come within 1 of W̄.
    """
    dimension = old.mixture.dimension
    log_prescribed = settings.log_prescribed(dimension)
    ended = old.num_steps % epoch_length(len(old.arrivals)) == 0
    begun = old.num_steps > settings.first_adaptation(dimension)
    is_settled = old.is_settled | ended & begun & (old.epoch.heaviest < jnp.exp(log_prescribed) + 1)
    log_quantile = jnp.where(ended, old.epoch.log_top, old.log_quantile)
    log_bar = log_prescribed + old.log_evidence
    log_bar = jnp.where(is_settled, log_bar, jnp.minimum(log_bar, log_quantile))
    due = (added | ended) & (old.num_steps <= settings.last_adaptation())
    return replace(
        old,
        start_share=jnp.where(due, _start_share(settings, old), old.start_share),
        log_bar=jnp.where(due, log_bar, old.log_bar),
        epoch=select(ended, Evidence.empty(), old.epoch),
        log_quantile=log_quantile,
        is_settled=is_settled,
    )
