"""The last resort for a flow whose cover stays poor: training by optax, from the regression."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._base.arrays import finite
from .._base.programs import compiled
from .._base.random import normal, onward
from .._base.staging import AbstractCarried, replace
from .._proposal.coefficients import Coefficients
from .._proposal.curved import TriangularMap
from .._target.target import Counters, Target
from .cover import Cover

# Up to this dimension, training is cheap and nearly always ends in a good cover. A flow is trained
# there below the first of these acceptances, and beyond it only below the second.
_FEW_DIMENSIONS, _GOOD_ENOUGH = 12, (0.35, 0.015)
# A round makes this many steps of Adam. Up to each dimension, training has cycles of so many
# rounds, and a step has so many points: small steps converge further for their cost.
_STEPS = 500
_SIZES = (6, (3,), 16), (_FEW_DIMENSIONS, (3,), 32), (math.inf, (1, 5), 32)
# Training ends after any cycle whose last so many steps show a good cover.
_JUDGED_STEPS = 64
# The greatest learning rate, times √d since every coordinate adds its noise to log W. It is reached
# after this share of a cycle, and then falls to zero.
_RATE, _RAMP = 0.03, 0.05
# A fit to its own draws would cut the tails. So each parent is drawn this much wider half the time,
# and a point weighs W to a power that rises to this.
_WIDENING, _MOST_POWER = 1.6, 0.5
# That fit still shuns a tail in which it follows the other coordinates less well. So this is added
# to the reciprocal tail index of the first so many parents.
_SPARE_TAIL, _LEADING_PARENTS = 0.15, 2
# One point's pull is at most this many times the typical one.
_MOST_PULL = 100.0

# A gradient, its cost, and log W at the points that gave it.
_Descent = tuple[Coefficients, Counters, Array]


class Training(AbstractCarried):
    """The `initial` map from which it began, and Adam's means of the gradient and its square."""

    initial: TriangularMap
    coefficients: Coefficients
    moments: tuple[Coefficients, Coefficients]

    @classmethod
    def blank(cls, dimension: int) -> "Training":
        zeros = Coefficients.zeros(dimension)
        return cls(TriangularMap.identity(dimension), zeros, (zeros, zeros))


def good_enough(dimension: int) -> float:
    """The acceptance above which a flow is not trained."""
    return _GOOD_ENOUGH[dimension > _FEW_DIMENSIONS]


@compiled
def train(
    key: PRNGKeyArray,
    target: Target,
    training: Training,
    rounds: Int[Array, ""],
) -> tuple[PRNGKeyArray, Counters, Training, TriangularMap, Bool[Array, ""]]:
    """One round, after so many. The last two are the flow so far, and whether it is finished."""
    import optax  # Only here, since it takes longer to import than all the rest.

    initial = training.initial
    cycles, batch = next(x[1:] for x in _SIZES if target.dimension <= x[0])
    (parents, d), ends = initial.tilt.shape, np.cumsum(cycles, dtype=np.int32)
    beginning = jnp.max(jnp.where(ends <= rounds, ends, 0))
    end = jnp.min(jnp.where(ends > rounds, ends, ends[-1]))
    rows, columns = np.ogrid[:batch, :d]
    widths = jnp.where(((rows + columns) % 2 == 0) & (columns < parents), _WIDENING, 1.0)
    rate = optax.warmup_cosine_decay_schedule(0.0, _RATE / d**0.5, int(_RAMP * _STEPS), _STEPS)
    clip, adam = optax.clip_by_global_norm(10 * d**0.5), optax.scale_by_adam(b2=0.99)

    def log_curved(flow: TriangularMap, x: Array) -> tuple[Array, Array]:
        z, log_jacobian = flow.inverse(x)
        each = -jnp.sum(z**2, axis=1) / 2 - log_jacobian
        return jnp.sum(each), each

    def descend(key: Array, trained: Coefficients, progress: Array) -> _Descent:
        """The difference of the two scores, pulled back through the map. It vanishes at a perfect
        fit, as the plain gradient does not (Roeder, Wu and Duvenaud)."""
        z = widths * normal(key, (batch, d))

        def place(trained: Coefficients) -> tuple[Array, TriangularMap]:
            return (flow := trained.applied_to(initial)).forward(z, True)[0], flow

        x, pull_back, flow = jax.vjp(place, trained, has_aux=True)
        log_target, gradient, _, counters = target.differentiate(x)
        score, log_own = jax.grad(log_curved, 1, has_aux=True)(flow, x)
        size = jnp.linalg.norm((score - gradient) * initial.unit[None], axis=1)
        log_weights = finite(log_target - log_own + 0 * size, -jnp.inf)
        weights = jax.nn.softmax(_MOST_POWER * progress * log_weights)
        weights *= jnp.minimum(1, _MOST_PULL * jnp.exp(jnp.mean(finite(jnp.log(size)))) / size)
        return pull_back(finite(weights[:, None] * (score - gradient)))[0], counters, log_weights

    def step(carry: tuple[Any, Any, Counters], key: Array) -> tuple[tuple, Array]:
        trained, state, counters = carry
        done = state.count.astype(float) / _STEPS - beginning.astype(float)
        progress = done / (end - beginning).astype(float)
        descent, spent, log_weights = descend(key, trained, progress)
        # optax mixes its integer types, which a caller may have forbidden.
        with jax.numpy_dtype_promotion("standard"):
            descent = clip.update(jax.tree.map(finite, descent), optax.EmptyState())[0]
            size = jnp.asarray(rate(_STEPS * progress))
            update, state = adam.update(descent, state)
            trained = optax.apply_updates(trained, optax.tree.scale(-size, update))
        return (trained, state, counters.counting(spent)), log_weights

    key, keys = onward(key, _STEPS)
    moments: Any = training.moments
    state: Any = optax.ScaleByAdamState(_STEPS * rounds, *moments)
    (trained, state, counters), log_weights = jax.lax.scan(
        step, (training.coefficients, state, Counters.empty(d)), keys
    )
    flow = trained.applied_to(initial)
    flow = replace(flow, tails=flow.tails.at[..., :_LEADING_PARENTS].add(_SPARE_TAIL))
    is_good = Cover.of(log_weights[-_JUDGED_STEPS:].ravel()).is_good
    has_ended = (rounds + 1 >= end) & (is_good | (end == ends[-1]))
    return key, counters, Training(initial, trained, (state.mu, state.nu)), flow, has_ended
