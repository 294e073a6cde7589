"""One step of weighted EM, from sums over the states that cost one pass an active component."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import matmul, select
from .._staging import replace
from .mixture import Mixture, invert, is_sound, squared_norms, take


FLOOR = 0.01
ABOUT = 0.0

class Cloud(eqx.Module):
    """Weighted states. A state that is not `fresh` repeats an earlier one, so it adds no news."""

    position: Float[Array, "n d"]
    weights: Float[Array, " n"]
    fresh: Bool[Array, " n"]

    def effective_size(self) -> Float[Array, ""]:
        """Kish's effective size, less the repeats. The weights sum to one."""
        return jnp.sum(jnp.where(self.fresh, self.weights, 0)) / jnp.sum(self.weights**2)


class Support(eqx.Module):
    """What the states say of each component.

    `size` is the effective number of states behind it; `worth` is the mean log density that
    they would lose without it.
    """

    size: Float[Array, " slots"]
    worth: Float[Array, " slots"]


def refit(
    mixture: Mixture, cloud: Cloud, log_density: Float[Array, " n"], gains: Float[Array, " slots"]
) -> tuple[Mixture, Support]:
    """Refit a mixture of Student t's. Responsibilities are shares of `log_density`.

    Moments are taken in each component's own whitened coordinates, where they are well
    conditioned, and each is shrunk toward its last value by d + 2 pseudo-states.
    """
    d, df = mixture.dimension, mixture.df
    assert df is not None
    columns, heights = cloud.position.T, mixture.heights()
    total = heights.from_log(log_density)[None]
    weights, fresh, shares = cloud.weights[None], cloud.fresh[None], mixture.weights

    def update(
        carry: tuple[Mixture, Support], slots: Int[Array, " group"]
    ) -> tuple[Mixture, Support]:
        whitened = mixture.whiten(slots, columns)
        squares = squared_norms(whitened)
        responsibility = jnp.minimum(heights.ratio(heights.at(slots, squares), total), 1)
        mass = weights * responsibility
        pull = mass * (df + d) / (df + squares)
        whitened = jnp.where(pull[:, None] > 0, whitened, 0)
        # The floor stands for a refit of the other components, which would recover some cover.
        loss = weights / jnp.maximum(1 - responsibility, FLOOR)
        terms = jnp.stack([mass, pull, pull**2, jnp.where(fresh, pull, 0), loss])
        mass, pull_sum, pull_squares, news, loss = jnp.sum(terms, axis=2)
        tiny = float(jnp.finfo(pull.dtype).tiny)
        size = pull_sum * news / jnp.maximum(pull_squares, tiny)

        weighted = whitened * (pull / jnp.maximum(pull_sum, tiny)[:, None])[:, None]
        first = jnp.sum(weighted, axis=2)[..., None]
        second = matmul(weighted, jnp.swapaxes(whitened, 1, 2))
        trust = (take(gains, slots) * size / (size + d + 2))[:, None, None]
        shift = trust * first
        spread = trust * second + (1 - trust) * jnp.eye(d)[None] - ABOUT * shift * jnp.swapaxes(shift, 1, 2)

        means, factors = take(mixture.means, slots), take(mixture.cholesky_factors, slots)
        new_means = means + matmul(factors, shift)[..., 0]
        new_factors = matmul(factors, jnp.linalg.cholesky(spread, symmetrize_input=False))
        inverses = invert(new_factors)
        old = means, factors, take(mixture.inverse_factors, slots)
        sound = is_sound(new_means, new_factors, inverses)
        means, factors, inverses = select(sound, (new_means, new_factors, inverses), old)
        log_weights = jnp.log(jnp.maximum(mass, tiny))
        fitted = Mixture(means, factors, log_weights, take(mixture.active, slots), inverses, df)
        worth = jnp.log(loss) + jnp.log1p(-jnp.minimum(take(shares, slots), 1 - 1e-4))
        new = fitted, Support(size, worth)
        return jax.tree.map(lambda whole, part: whole.at[slots].set(part), carry, new)

    zeros = jnp.zeros(mixture.capacity)
    return mixture.fold(
        update, (jax.tree.map(jnp.asarray, mixture), Support(zeros, zeros)), len(columns.T)
    )


def compact(mixture: Mixture, alongside: Array) -> tuple[Mixture, Array]:
    """Move the active components to the first slots, where they cost least."""
    ends = jnp.cumsum(mixture.active, dtype=jnp.int32)
    ranks = jnp.arange(mixture.capacity, dtype=jnp.int32)
    sources = jnp.minimum(jnp.sum(ends[None] <= ranks[:, None], axis=1), mixture.capacity - 1)
    mixture, alongside = jax.tree.map(lambda x: take(x, sources), (mixture, alongside))
    return replace(mixture, active=ranks < ends[-1]), alongside
