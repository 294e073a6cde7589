"""A local move that needs no gradient (Tran, Pitt and Kohn).

It draws an ellipsoid by its responsibility for the walker, and takes a step that leaves that one
invariant. The proposal is then reversible with respect to the ellipsoids' mixture, and is accepted
by the ratio of weights, as an independence proposal is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.arrays import log_chi_square, select, share
from .._base.random import to_normal, uniforms
from .._proposal.mixture import Mixture
from .._target.target import Counters, Target
from .independence import Points, evaluate, log_ratio

# The step is tuned for this acceptance. At 1 it would be an independent draw of the ellipsoid.
_ACCEPTANCE, _MOST_STEP = 0.35, 0.9


def crank_nicolson(
    key: PRNGKeyArray,
    target: Target,
    mixture: Mixture,
    walkers: Points,
    step_size: Float[Array, ""],
    temperature: Float[Array, ""] | float = 1.0,
) -> tuple[Points, Bool[Array, " n"], Counters]:
    """z′ = √(1 − s²) z + s·r·ε in whitened coordinates, where r² is the t's variance given z.

    Returns the walkers, whether each accepted its step, and the cost.
    """
    n, d = walkers.position.shape
    assert mixture.df is not None
    (picks, accept), noise = uniforms(key, (2, n), (n, d + 1))
    normals = to_normal(noise)
    log_mixture, slots = mixture.explain(walkers.position, picks)
    z = mixture.standardise(slots, walkers.position)
    variance = (mixture.df + jnp.sum(z**2, axis=1)) / (mixture.df + d)
    scale = step_size * jnp.sqrt(variance * jnp.exp(-log_chi_square(normals[:, d], mixture.df + d)))
    z = jnp.sqrt(1 - step_size**2) * z + scale[:, None] * normals[:, :d]
    proposed, counters = evaluate(target, mixture.place(slots, z))
    new = log_ratio(proposed.log_tempered(temperature), mixture.explain(proposed.position)[0])
    accepted = new - jnp.log(accept) > log_ratio(walkers.log_tempered(temperature), log_mixture)
    return select(accepted, proposed, walkers), accepted, counters


def tuned(step_size: Float[Array, ""], accepted: Bool[Array, " n"]) -> Float[Array, ""]:
    """s·exp(2 (a − `_ACCEPTANCE`)), up to a limit, where a is the share accepted."""
    return jnp.minimum(step_size * jnp.exp(2 * (share(accepted) - _ACCEPTANCE)), _MOST_STEP)
