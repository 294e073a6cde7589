"""The paper's transition as one step, in BlackJAX's convention."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ._defensive import read_space
from ._intake import read_target
from ._limits import check_size
from ._methods.blocks import draw
from ._methods.increment import Adaptation, Transitions, adapt
from ._methods.method import Plan
from ._methods.paper import AIMM, AbstractPaperMethod
from ._methods.settings import AbstractSettings, Compact
from ._mixture.mixture import Mixture
from ._moves.confined import Placed, log_odds
from ._moves.independence import Points, evaluate
from ._numerics import select
from ._programs import compiled
from ._random import fast_key, log_uniform, split
from ._target import Target
from ._trees import as_arrays, describe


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


class _Init(Protocol):
    def __call__(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> KernelState: ...


class _Step(Protocol):
    def __call__(
        self, rng_key: PRNGKeyArray, state: KernelState, args: PyTree = None
    ) -> tuple[KernelState, KernelInfo]: ...


class Kernel(NamedTuple):
    """A pair, as BlackJAX's `SamplingAlgorithm` is, so that it unpacks."""

    init: _Init
    step: _Step


def kernel(
    logdensity: Any,
    start: Any,
    method: AbstractPaperMethod | None = None,
    *,
    args: PyTree = None,
    fixed_target: bool = False,
) -> Kernel:
    """`init(position, rng_key=None)` and `step(rng_key, state, args=None) -> (state, info)`.

    One `step` is one whole transition of the paper's chain, increment included, and is fit for
    `jit`, `lax.scan` and `vmap`. `sample` runs the same chain much faster, and checks the result.

    Args:
        logdensity: As for `sample`. NaN and +inf count as zero density.
        start: The paper's Q0, as for `sample`.
        method: `AIMM(...)` or `FastAIMM(...)`; `AIMM()` by default.
        args: Data for `logdensity`, unless `step` is given its own.
        fixed_target: A promise that the density is the same at every step. By default each step
            evaluates it at the current position too, as one block of a Gibbs sweep must.
    """
    method = require_paper_method(method)
    space = read_space(start, None, None)
    check_size(method, Plan(1, 0, 0), space.dimension, 0)
    method.check_dimension(space.dimension)

    def read(args: PyTree) -> Target:
        # A fixed key, so that a kernel built again has the same Q0.
        return read_target(logdensity, start, space, args, fast_key(jax.random.key(0)))

    default = read(args)

    def init(position: PyTree, rng_key: PRNGKeyArray | None = None) -> KernelState:
        return first_state(method, default, position)

    def step(
        rng_key: PRNGKeyArray, state: KernelState, args: PyTree = None
    ) -> tuple[KernelState, KernelInfo]:
        if args is not None and fixed_target:
            raise ValueError("`step` takes no new `args` when `fixed_target` is set.")
        move = _transition_on_fixed_target if fixed_target else transition
        return move(method, default if args is None else read(args), rng_key, state)

    return Kernel(init, step)


def require_paper_method(method: Any) -> AbstractPaperMethod:
    if method is not None and not isinstance(method, AbstractPaperMethod):
        raise TypeError(
            "`method` must be aimm.AIMM() or aimm.FastAIMM(), which move one chain a step at a "
            f"time; got {type(method).__name__}. PopulationAIMM runs only through `aimm.sample`."
        )
    return AIMM() if method is None else method


def first_state(method: AbstractSettings, target: Target, position: PyTree) -> KernelState:
    space, position = target.space, as_arrays(position, "position")
    method.check_dimension(space.dimension)
    leaves, structure = jax.tree.flatten(position)
    if structure != space.structure or tuple(x.shape for x in leaves) != space.shapes:
        like = space.unflatten(target.start.centre)
        raise ValueError(f"`position` has {describe(position)}, but `start` has {describe(like)}.")
    return _at(target, position, Adaptation.empty(method, space.dimension, 1))


@compiled
def _at(target: Target, position: PyTree, adaptation: Adaptation) -> KernelState:
    point = jnp.asarray(target.space.to_point(position))
    log_target = target.evaluate(point[None])[0][0]
    return KernelState(position, log_target - target.space.to_position(point)[1], adaptation)


@compiled
def transition(
    method: AbstractSettings, target: Target, key: PRNGKeyArray, state: KernelState
) -> tuple[KernelState, KernelInfo]:
    """Evaluate the current position afresh, since the target may have changed, and move."""
    state = _at(target, state.position, state.adaptation)
    return _transition_on_fixed_target(method, target, key, state)


@compiled
def _transition_on_fixed_target(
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
