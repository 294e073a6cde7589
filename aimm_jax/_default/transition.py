"""The default's moves for one chain, a step at a time, with a mixture that is already fitted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.arrays import share
from .._base.programs import compiled
from .._base.random import branch, fast_key, split
from .._moves.independence import accept_in_turn, evaluate, log_ratio
from .._proposal.metric import Metric
from .._proposal.mixture import Mixture
from .._target.target import Target
from .cover import propose
from .draw import Chart, Moves, local_move
from .pilot import first_moves

# Independence steps in one step. They are evaluated at once, and cost about as much as its
# Hamiltonian move.
_TRIES = 8


class FittedState(eqx.Module):
    """What the next step needs. It is large: keep only `position` from each step."""

    position: PyTree
    logdensity: Float[Array, ""]
    mixture: Mixture


class FittedInfo(eqx.Module):
    """Of a step's independence proposals: the share accepted, and the log of their mean π / Q,
    whose exponential has mean Z. `is_accepted` says whether the step moved at all."""

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]
    log_weight: Float[Array, ""]


@compiled
def fitted_state(target: Target, position: PyTree, mixture: Mixture) -> FittedState:
    return FittedState(position, target.evaluate_position(position), mixture)


@compiled
def fitted_step(
    target: Target, key: PRNGKeyArray, state: FittedState
) -> tuple[FittedState, FittedInfo]:
    """The current position is evaluated afresh, since the target may have changed."""
    turn_key, draw_key, move_key = branch(split(fast_key(key), 1)[0], 3)
    space, mixture = target.space, state.mixture
    here = jnp.asarray(space.to_point(state.position))[None]
    here = here if space.box is None else space.box.scatter(turn_key, here)
    moves, wanted = Moves.none(target.dimension), np.ones(_TRIES, bool)
    tries = propose(draw_key, target, mixture, here[None], wanted, moves.push)[1]
    points = evaluate(target, jnp.concatenate([here, tries.position]))[0]
    log_weights = log_ratio(
        points.log_target, jnp.append(tries.held.log_proposal, tries.drawn.log_proposal)
    )
    held, accepted = accept_in_turn(
        tries.log_uniforms[None], log_weights[:1], log_weights[None, 1:]
    )
    walker = jax.tree.map(lambda x: x[held[:, -1] + 1], points)

    heaviest = mixture.cholesky_factors[jnp.argmax(mixture.weights)]
    uses_flow = np.False_ if mixture.curved is None else mixture.curved.share > 0.5
    moves = first_moves(moves, Metric(heaviest, jnp.ones(())), uses_flow)
    walker = local_move(target, mixture, Chart.of(heaviest, uses_flow))(move_key, walker, moves)[0]
    position, log_jacobian = space.to_position(walker.position[0])
    log_weight = jax.nn.logsumexp(log_weights[1:], b=1 / _TRIES)
    info = FittedInfo(share(accepted), jnp.any(walker.position != here), log_weight)
    return FittedState(position, walker.log_target[0] - log_jacobian, mixture), info
