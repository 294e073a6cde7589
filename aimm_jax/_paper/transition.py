"""One whole transition of the paper's chain, increment included."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._base.arrays import select
from .._base.programs import compiled
from .._base.random import fast_key, log_uniform, split
from .._moves.confined import Placed, log_odds
from .._moves.independence import Points, evaluate
from .._proposal.mixture import Mixture
from .._target.target import Target
from .adaptation import Adaptation, Transitions, adapt
from .blocks import draw
from .method import AIMM, AbstractPaperMethod
from .settings import AbstractSettings, Compact


class KernelState(eqx.Module):
    """What the next step needs. It is large: keep only `position` from each step."""

    position: PyTree
    logdensity: Float[Array, ""]
    adaptation: Adaptation

    @property
    def mixture(self) -> Mixture:
        return self.adaptation.mixture

    @property
    def num_increments(self) -> Int[Array, ""]:
        return self.adaptation.num_increments

    @property
    def out_of_slots(self) -> Bool[Array, ""]:
        return self.adaptation.out_of_slots


class KernelInfo(eqx.Module):
    """What a step reports. `log_weight` is the proposal's log π / Q; its exponential has mean Z."""

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]
    is_incremented: Bool[Array, ""]
    log_weight: Float[Array, ""]


def require_paper_method(method: object) -> AbstractPaperMethod:
    if method is not None and not isinstance(method, AbstractPaperMethod):
        raise TypeError(
            "`method` must be aimm.AIMM() or aimm.FastAIMM(), which move one chain a step at a "
            f"time; got {type(method).__name__}. PopulationAIMM runs only through `aimm.sample`, "
            "whose result gives a kernel of its moves."
        )
    return AIMM() if method is None else method


def first_state(method: AbstractSettings, target: Target, position: PyTree) -> KernelState:
    method.check_dimension(target.dimension)
    return _at(target, target.space.read(position), Adaptation.empty(method, target.dimension, 1))


@compiled
def _at(target: Target, position: PyTree, adaptation: Adaptation) -> KernelState:
    return KernelState(position, target.evaluate_position(position), adaptation)


@compiled
def transition(
    method: AbstractSettings, target: Target, key: PRNGKeyArray, state: KernelState
) -> tuple[KernelState, KernelInfo]:
    """Evaluate the current position afresh, since the target may have changed, and move."""
    state = _at(target, state.position, state.adaptation)
    return transition_on_fixed_target(method, target, key, state)


@compiled
def transition_on_fixed_target(
    method: AbstractSettings, target: Target, key: PRNGKeyArray, state: KernelState
) -> tuple[KernelState, KernelInfo]:
    """Lines 4 to 12 of Algorithm 1, on a batch of one chain and one step."""
    draw_key, accept_key = split(fast_key(key))
    old, space = state.adaptation, target.space
    point = jnp.asarray(space.to_point(state.position))[None]
    log_target = state.logdensity + space.to_position(point)[1]
    current = Points(point[None], log_target[None], target.start.log_prob(point)[None])
    proposed = evaluate(target, draw(draw_key, method, target, old, point, 1))[0]

    log_weight, log_ratio = _weigh(method, old, current, proposed)
    accepted = log_uniform(accept_key, ()) < log_ratio
    made = Transitions(
        current,
        jnp.full((1, 1), -1, jnp.int32),
        proposed,
        log_weight.reshape(1, 1),
        accepted.reshape(1, 1),
    )
    adaptation = adapt(method, target, old, made, 1)

    position, log_jacobian = space.to_position(proposed.position[0, 0])
    there = position, proposed.log_target[0, 0] - log_jacobian
    position, logdensity = select(accepted, there, (state.position, state.logdensity))
    incremented = adaptation.num_increments > old.num_increments
    info = KernelInfo(jnp.exp(jnp.minimum(log_ratio, 0)), accepted, incremented, log_weight)
    return KernelState(position, logdensity, adaptation), info


def _weigh(
    method: AbstractSettings, adaptation: Adaptation, current: Points, proposed: Points
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The proposal's log weight, and the log of the Metropolis–Hastings ratio W(x′) / W(x)."""
    both = jax.tree.map(lambda a, b: jnp.concatenate([a[0], b[0]]), current, proposed)
    compact = method.ergodic
    if isinstance(compact, Compact):
        placed = Placed(both, adaptation.proposal.log_prob(both), compact.contains(both.position))
        x, y = (jax.tree.map(lambda leaf, i=i: leaf[i], placed) for i in (0, 1))
        return y.log_weights(x.inside), log_odds(x, y, compact.max_jump)
    here, there = adaptation.proposal.log_weights(both)
    return there, jnp.where(there > -jnp.inf, there - here, -jnp.inf)
