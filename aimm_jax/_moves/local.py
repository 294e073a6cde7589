"""The local move: a Crank–Nicolson step around one component (Tran, Pitt and Kohn).

The component is drawn by its responsibility for the walker, and the step leaves that component
invariant. So the whole proposal is reversible with respect to Q, and is accepted with the same
probability as an independence proposal: min(1, W′ / W).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics import log_chi_square, select
from .._random import normal, split, uniform
from .._target import Tally, Target
from .independence import Points, Proposal, evaluate, log_ratio


class Trial(eqx.Module):
    """One proposal of each walker, with log Q there and what became of it."""

    points: Points
    log_proposal: Float[Array, " n"]
    is_local: Bool[Array, " n"]
    accepted: Bool[Array, " n"]
    tally: Tally


def crank_nicolson(
    key: PRNGKeyArray,
    target: Target,
    proposal: Proposal,
    walkers: Points,
    temperature: Float[Array, ""] | float,
    step_size: Float[Array, ""],
    local_share: Float[Array, ""] | float,
    wanted: Bool[Array, ""] | bool = True,
) -> tuple[Points, Trial]:
    """Move each walker locally with probability `local_share`, else by an independence step.

    In the component's whitened coordinates, z′ = √(1 − s²) z + s·r·ε, where s is `step_size` and
    r² is the Student t's latent variance given z. Where Q0 is responsible, it is drawn afresh.
    """
    mixture, (n, d) = proposal.mixture, walkers.position.shape
    assert mixture.df is not None
    uniform_key, normal_key, start_key = split(key, 3)
    kind, part, slot, accept = uniform(uniform_key, (4, n))
    normals = normal(normal_key, (n, d + 1))
    is_local = kind < local_share

    log_mixture, own_slots = mixture.explain(walkers.position, slot)
    log_current = proposal.blend(walkers.log_start, log_mixture)
    responsibility = proposal.start_share * jnp.exp(walkers.log_start - log_current)
    defensive = part < jnp.where(is_local, responsibility, proposal.start_share)
    slots = jnp.where(is_local, own_slots, mixture.choose(slot))

    z = mixture.standardise(slots, walkers.position)
    given = (mixture.df + jnp.sum(z**2, axis=1)) / (mixture.df + d)
    log_given = jnp.log(given) - log_chi_square(normals[:, d], mixture.df + d)
    log_variance = jnp.where(is_local, log_given, -log_chi_square(normals[:, d], mixture.df))
    noise = normals[:, :d] * jnp.exp(log_variance / 2)[:, None]
    z = select(is_local, jnp.sqrt(1 - step_size**2) * z + step_size * noise, noise)
    position = select(defensive, target.start.sample(start_key, n), mixture.place(slots, z))

    proposed, tally = evaluate(target, position, wanted)
    log_proposal = proposal.log_prob(proposed)
    new = log_ratio(proposed.log_tempered(temperature), log_proposal)
    accepted = new - jnp.log1p(-accept) > log_ratio(walkers.log_tempered(temperature), log_current)
    return select(accepted, proposed, walkers), Trial(
        proposed, log_proposal, is_local, accepted, tally
    )
