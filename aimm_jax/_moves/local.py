"""Moves without gradients that start from the walker's own position.

A Crank–Nicolson step (Tran, Pitt and Kohn) draws a component by its responsibility for the walker
and leaves that component invariant. The whole proposal is then reversible with respect to Q, and is
accepted as an independence proposal is, with probability min(1, W′ / W).

A stride is a symmetric jump of up to many sds along one axis of a component. It finds directions
in which the target is far wider than the mixture has yet learned.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.numerics import log_chi_square, select
from .._base.random import branch, normal, uniform
from .._base.staging import AbstractCarried
from .._problem.target import Tally, Target
from .independence import Points, Proposal, evaluate, log_ratio

# A stride's length is log-uniform between 1 and this many sds. An axis is estimated from some
# hundreds of states, so a longer one would fall off any ridge that it follows.
_LONGEST_STRIDE = 50


class Blend(eqx.Module):
    """The shares of strides and, among the rest, of Crank–Nicolson steps of size `step_size`."""

    stride_share: Float[Array, ""] | float
    local_share: Float[Array, ""] | float
    step_size: Float[Array, ""]


class Trial(AbstractCarried):
    """One proposal of each walker, its log density (rough, for a stride) and its fate.

    The log weights, at the proposal and at the old state, are log W for all but a stride.
    """

    points: Points
    log_proposal: Float[Array, " n"]
    log_weight: Float[Array, " n"]
    old_log_weight: Float[Array, " n"]
    is_independent: Bool[Array, " n"]
    is_local: Bool[Array, " n"]
    accepted: Bool[Array, " n"]
    tally: Tally


def blended_step(
    key: PRNGKeyArray,
    target: Target,
    proposal: Proposal,
    walkers: Points,
    temperature: Float[Array, ""] | float,
    blend: Blend,
    wanted: Bool[Array, ""] | bool = True,
) -> tuple[Points, Trial]:
    """Each walker tries a stride, a Crank–Nicolson step or an independence step, at random.

    In a component's whitened coordinates the second is z′ = √(1 − s²) z + s·r·ε, where r² is the
    Student t's latent variance given z. Where Q0 is responsible, Q0 is drawn afresh.
    """
    mixture, (n, d) = proposal.mixture, walkers.position.shape
    assert mixture.df is not None
    uniform_key, normal_key, start_key = branch(key, 3)
    kind, part, slot, accept, axis = uniform(uniform_key, (5, n))
    normals = normal(normal_key, (n, d + 1))
    is_stride = kind < blend.stride_share
    is_independent = 1 - kind <= (1 - blend.stride_share) * (1 - blend.local_share)
    is_local = ~is_stride & ~is_independent

    log_mixture, own_slots = mixture.explain(walkers.position, slot)
    log_current = proposal.blend(walkers.log_start, log_mixture)
    responsibility = proposal.start_share * jnp.exp(walkers.log_start - log_current)
    defensive = ~is_stride & (part < jnp.where(is_local, responsibility, proposal.start_share))
    slots = jnp.where(is_local, own_slots, mixture.choose(slot))

    z = mixture.standardise(slots, walkers.position)
    given = (mixture.df + jnp.sum(z**2, axis=1)) / (mixture.df + d)
    log_given = jnp.log(given) - log_chi_square(normals[:, d], mixture.df + d)
    log_variance = jnp.where(is_local, log_given, -log_chi_square(normals[:, d], mixture.df))
    noise = normals[:, :d] * jnp.exp(log_variance / 2)[:, None]
    near = jnp.sqrt(1 - blend.step_size**2) * z + blend.step_size * noise
    length = jnp.sign(normals[:, d]) * jnp.exp(math.log(_LONGEST_STRIDE) * part)
    along = jnp.floor(axis * d)[:, None] == jnp.arange(float(d))[None]
    z = select(is_stride, z + jnp.where(along, length[:, None], 0), select(is_local, near, noise))
    position = select(defensive, target.start.sample(start_key, n), mixture.place(slots, z))

    proposed, tally = evaluate(target, position, wanted)
    log_proposal = proposal.log_prob(proposed)
    new = log_ratio(proposed.log_tempered(temperature), jnp.where(is_stride, 0, log_proposal))
    old = log_ratio(walkers.log_tempered(temperature), jnp.where(is_stride, 0, log_current))
    accepted = new - jnp.log1p(-accept) > old
    reach = log_current - jnp.log(d * jnp.abs(length))
    log_proposal = jnp.where(is_stride, jnp.maximum(log_proposal, reach), log_proposal)
    trial = Trial(proposed, log_proposal, new, old, is_independent, is_local, accepted, tally)
    return select(accepted, proposed, walkers), trial
