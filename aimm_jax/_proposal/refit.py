"""One step of weighted EM, from sums over the points that cost one pass an active component."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import invert, matmul, select, take
from .._base.staging import replace
from .metric import is_large
from .mixture import Mixture, is_sound, squared_norms


class Cloud(eqx.Module):
    """Points with weights that sum to one. One that is not `fresh` repeats an earlier one."""

    position: Float[Array, "n d"]
    weights: Float[Array, " n"]
    fresh: Bool[Array, " n"]


def refit(
    mixture: Mixture, cloud: Cloud, log_density: Float[Array, " n"], gain: Float[Array, ""]
) -> Mixture:
    """Refit a mixture of Student t's whose density at the cloud's points is `log_density`.

    Moments are taken in each component's own whitened coordinates, where they are well
    conditioned. Each is shrunk toward its last value by d + 2 + d² / 4 pseudo-points, and moves
    only by the `gain`. Spread is measured about the old mean, so a component on a slope stretches
    along it and does not shrink. In many dimensions that would leave nothing of a change that
    costs d² a point, so only the weights are fitted.
    """
    d, df = mixture.dimension, mixture.df
    assert df is not None
    columns, heights = cloud.position.T, mixture.heights()
    total, tiny = heights.from_log(log_density)[None], float(jnp.finfo(columns.dtype).tiny)
    weights, fresh = cloud.weights[None], cloud.fresh[None]

    def measure(carry: tuple[Array, Array], slots: Int[Array, " group"]) -> tuple[Array, Array]:
        whitened = mixture.whiten(slots, columns)
        squares = squared_norms(whitened)
        responsibility = jnp.minimum(heights.ratio(heights.at(slots, squares), total), 1)
        pull = weights * responsibility * (df + d) / (df + squares)
        # Otherwise XLA computes the pull again for every coordinate.
        responsibility, pull, root = jax.lax.optimization_barrier(
            (responsibility, pull, jnp.sqrt(pull))
        )
        terms = weights * responsibility, pull, pull**2, jnp.where(fresh, pull, 0)
        sums = jnp.stack([jnp.sum(term, axis=1) for term in terms], axis=1)
        if is_large(d):
            return carry[0].at[slots].set(sums), carry[1]
        # Whitened and pulled in, every term is small, so float32 is exact enough and twice as fast.
        rows = jnp.where(root[:, None] > 0, whitened * root[:, None], 0).astype(jnp.float32)
        first = matmul(rows, root[..., None].astype(jnp.float32))
        second = matmul(rows, jnp.swapaxes(rows, 1, 2))
        moments = jnp.concatenate([first, second], axis=2).astype(columns.dtype)
        return carry[0].at[slots].set(sums), carry[1].at[slots].set(moments)

    zeros = jnp.zeros((mixture.capacity, 4)), jnp.zeros((mixture.capacity, d, d + 1))
    sums, moments = mixture.fold(measure, zeros, len(cloud.position))
    mass, pull, pull_squares, news = sums.T
    log_weights = jnp.log(jnp.where(mass > tiny, mass, tiny))
    if is_large(d):
        return replace(mixture, log_weights=log_weights)
    size = pull * news / jnp.maximum(pull_squares, tiny)
    trust = (gain * size / (size + d + 2 + d**2 / 4))[:, None, None]
    moments /= jnp.maximum(pull, tiny)[:, None, None]
    spread = trust * _denoised(moments[..., 1:], size) + (1 - trust) * jnp.eye(d)[None]

    def reshape(fitted: Mixture, slots: Int[Array, " group"]) -> Mixture:
        old = jax.tree.map(lambda x: take(x, slots), mixture)
        shift = take(trust, slots) * take(moments, slots)[..., :1]
        means = old.means + matmul(old.cholesky_factors, shift)[..., 0]
        root = jnp.linalg.cholesky(take(spread, slots), symmetrize_input=False)
        factors = matmul(old.cholesky_factors, root)
        new = replace(old, means=means, cholesky_factors=factors, inverse_factors=invert(factors))
        new = select(is_sound(means, factors, new.inverse_factors), new, old)
        return jax.tree.map(lambda whole, x: whole.at[slots].set(x), fitted, new)

    # In small groups, or jaxlib would share them out among threads, and hang if all run devices.
    fitted = mixture.fold(reshape, jax.tree.map(jnp.asarray, mixture), d * d)
    return replace(fitted, log_weights=log_weights)


def _denoised(
    scatter: Float[Array, "slots d d"], size: Float[Array, " slots"]
) -> Float[Array, "slots d d"]:
    """Shrink the off-diagonal terms by the share of them that is noise (James and Stein).

    They are whitened, so a component that fits already keeps its correlations. In many dimensions
    it would otherwise trade them for an estimate that is worse.
    """
    d = scatter.shape[-1]
    variances, is_diagonal = jnp.diagonal(scatter, axis1=1, axis2=2), jnp.eye(d, dtype=bool)[None]
    scales = variances[:, :, None] * variances[:, None]
    squares = jnp.where(is_diagonal | (scales == 0), 0, scatter**2 / scales)
    noise, seen = max(d * (d - 1) - 4, 0), size * jnp.sum(squares, axis=(1, 2))
    kept = jnp.where(seen > noise, 1 - noise / seen, 0)
    return jnp.where(is_diagonal, scatter, kept[:, None, None] * scatter)
