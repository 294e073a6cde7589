"""The Hamiltonian move: leapfrog steps preconditioned by one component of the mixture."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.numerics import select
from .._base.random import branch, normal, uniform
from .._mixture.mixture import Mixture, take
from .._problem.target import Tally, Target
from .independence import Points

NUM_LEAPFROG_STEPS = 8
# Each walker shrinks the step by a random factor of up to e to this power, most of them by
# little: that breaks resonances, and lets some walkers into a narrow neck.
_JITTER = 2.0
# Up to this dimension, each walker gets its own copy of a factor for the whole trajectory.
_COPY_DIMENSION = 16


def hamiltonian(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    walkers: Points,
    temperature: Float[Array, ""] | float,
    step_size: Float[Array, ""],
) -> tuple[Points, Bool[Array, " n"], Tally]:
    """Draw a component k by its responsibility r(k | x), and use its scale as inverse mass.

    The move leaves π(x)·r(k | x) invariant, so r at both ends enters the acceptance ratio.
    """
    uniform_key, momentum_key = branch(key)
    slot, jitter, accept = uniform(uniform_key, (3, len(walkers.position)))
    momentum = normal(momentum_key, walkers.position.shape)
    log_mixture, slots = mixture.explain(walkers.position, slot)
    size = (step_size * jnp.exp(-_JITTER * jitter**3))[:, None]
    scale, scale_transposed = _preconditioner(mixture, slots)

    def leap(carry: tuple[Array, Array, tuple, Tally], kick_and_drift: Array) -> tuple[tuple, None]:
        position, momentum, _, tally = carry
        log_target, gradient, aux, spent = target.differentiate_with_aux(position, temperature)
        momentum += kick_and_drift[0] * size * scale_transposed(gradient)
        position += kick_and_drift[1] * size * scale(momentum)
        return (position, momentum, (log_target, aux), tally + spent), None

    # Half a kick at each end, and no drift after the last: the gradient is compiled only once.
    schedule = jnp.array([(0.5, 1.0), *[(1.0, 1.0)] * (NUM_LEAPFROG_STEPS - 1), (0.5, 0.0)])
    first = (
        walkers.position,
        momentum,
        (walkers.log_target, walkers.aux),
        Tally.empty(target.dimension),
    )
    position, last_momentum, (log_target, aux), tally = jax.lax.scan(leap, first, schedule)[0]
    proposed = Points(position, log_target, target.start.log_prob(position), aux)

    def log_joint(points: Points, momentum: Array, log_mixture: Array) -> Array:
        log_share = _log_component(mixture, slots, points.position) - log_mixture
        return points.log_tempered(temperature) + log_share - jnp.sum(momentum**2, axis=1) / 2

    gain = log_joint(proposed, last_momentum, mixture.log_prob(position))
    gain -= log_joint(walkers, momentum, log_mixture)
    accepted = (jnp.log1p(-accept) < gain) & jnp.isfinite(gain)
    return select(accepted, proposed, walkers), accepted, tally


def _preconditioner(mixture: Mixture, slots: Int[Array, " n"]) -> tuple[Callable, Callable]:
    """Products with each walker's Cholesky factor, and with its transpose."""
    factors = mixture.cholesky_factors
    if mixture.dimension > _COPY_DIMENSION:
        transposed = jnp.swapaxes(factors, 1, 2)
        return partial(mixture.apply, factors, slots), partial(mixture.apply, transposed, slots)
    own = jnp.moveaxis(take(factors, slots), 0, 2)
    return lambda v: jnp.sum(own * v.T[None], 1).T, lambda v: jnp.sum(own * v.T[:, None], 0).T


def _log_component(mixture: Mixture, slots: Int[Array, " n"], points: Array) -> Float[Array, " n"]:
    """Each point's density under its own component, up to that component's constant."""
    return mixture.log_falloff(jnp.sum(mixture.standardise(slots, points) ** 2, axis=1))
