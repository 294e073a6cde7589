"""The default method's increment: a new component where the mixture covers the target thinly."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import matmul, take
from .._base.numerics import bisect
from .._proposal.mixture import Mixture, squared_norms
from .._proposal.refit import Cloud

# A new component's share of the mixture: enough for tens of proposals in its first round.
NEW_WEIGHT = 0.03


def num_neighbours(dimension: int) -> int:
    """Enough states for a covariance, and few enough that it is local."""
    return max(20 * dimension, 150)


def _shape_and_scale(
    covariance: Float[Array, "d d"],
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The Cholesky factor scaled to a determinant of one, and the log of its divisor."""
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    log_scale = jnp.mean(jnp.log(jnp.diagonal(factor)))
    return factor * jnp.exp(-log_scale), log_scale


def increment(
    mixture: Mixture,
    cloud: Cloud,
    point: Float[Array, " d"],
    log_density: Float[Array, ""],
) -> Mixture:
    """Put a component at `point`, in the first free slot, with its neighbours' spread about it.

    Distance is measured by the component that covers the point best. A mode far narrower than
    the gaps between points has no true neighbours, so the component shrinks until its weighted
    peak reaches `log_density`, which is about the normalised target at the point. The more it
    shrinks, the less it keeps of their shape, which for a row of distant modes is a needle.
    """
    d = mixture.dimension
    offsets = matmul(mixture.inverse_factors, (point[None] - mixture.means)[..., None])
    log_covers = mixture.log_peaks() + mixture.log_falloff(squared_norms(offsets)[:, 0])
    best = jnp.argmax(log_covers)
    whitened = matmul(take(mixture.inverse_factors, best), cloud.position.T - point[:, None])
    distances = squared_norms(whitened[None])[0]
    usable = (distances > 0) & (cloud.weights > 0.1 / len(cloud.weights))
    distances = jnp.where(usable, distances, jnp.inf)

    def are_few(log_radius: Array) -> Array:
        return jnp.sum(distances < jnp.exp(log_radius)) <= num_neighbours(d)

    near = distances < jnp.exp(bisect(are_few, jnp.array(-16.0), jnp.array(16.0), 12))
    whitened, size = jnp.where(near[None], whitened, 0), jnp.sum(near.astype(float))
    scatter = matmul(whitened, whitened.T)
    # Sphere-like pseudo-states of the neighbours' own spread give the covariance full rank.
    ridge = jnp.where(size > 1, jnp.trace(scatter) / (d * size), 1)
    local, log_scale = _shape_and_scale((scatter + d * ridge * jnp.eye(d)) / (size + d))

    log_peak = mixture.log_peaks()[best] + jnp.log(NEW_WEIGHT / mixture.weights[best])
    log_shrink = jnp.minimum((log_peak - log_density) / d - log_scale, 0)
    kept = jnp.exp(2 * log_shrink)
    local, _ = _shape_and_scale(kept * matmul(local, local.T) + (1 - kept) * jnp.eye(d))
    factor = jnp.exp(log_scale + log_shrink) * matmul(take(mixture.cholesky_factors, best), local)
    log_total = mixture.log_weights[best] - jnp.log(mixture.weights[best])
    log_weight = log_total + jnp.log(NEW_WEIGHT)
    free = ~jnp.all(mixture.active)
    return mixture.insert(jnp.argmin(mixture.active), point, factor, log_weight, free)
