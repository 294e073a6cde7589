"""Choosing the curved component's parents: the coordinates on which the others' shape depends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.numerics import finite, matmul

# Squared correlations below this are taken for noise.
_NOISE = 0.01
# A coordinate bends the others if its influence is this many times the median, within these.
_CLEAR_RATIO, _CLEAR = 3.0, (0.1, 0.3)
# One link counts for at most this, so that the scale of many comes before the partner of one.
_MOST_LINK = 0.12
# A square that explains this much of a residual, for what it leaves, counts half.
_SLIGHT = 0.3
# So many parents may be chosen for that alone. The rest are left for means.
_MOST_BENDING = 6

Rows = Float[Array, "n d"]


def parents_first(u: Rows, residuals: Rows, scores: Rows, number: int) -> Int[Array, " d"]:
    """An order of the coordinates, from standardised points `u`, each coordinate's residual given
    the others, and the gradients.

    First come those that set the others' spread, as a scale does, or shift them by their square.
    Then come those whose gradient is tied to many others', as that of the effects' mean is. Each is
    regressed out once chosen, so that a coordinate which only follows it is not chosen too.
    """
    n, d = u.shape
    others = 1 - jnp.eye(d)

    def correlations(a: Rows, b: Rows) -> Float[Array, "d d"]:
        a, b = (
            finite((x - jnp.mean(x, 0, keepdims=True)) / jnp.std(x, 0, keepdims=True))
            for x in (a, b)
        )
        return matmul(a.T, b) / n

    # A parent's square predicts a bent coordinate almost wholly, and the reverse is never so.
    squares = u**2 - 1
    slopes = matmul(residuals.T, squares) / n
    unexplained = jnp.var(squares - matmul(u, slopes), axis=0) + 1e-3
    gains = slopes.T**2 / jnp.var(residuals, axis=0)[None] / unexplained[:, None]
    # Many slight shifts would outweigh a scale, which matters more.
    shifts = 2 * jnp.log1p(gains) * gains / (gains + _SLIGHT)
    ties = jnp.sum(correlations(scores, scores) ** 2 * others, axis=1)

    def choose(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, links = carry
        spreads = jnp.minimum(jnp.sum(links[1:] ** 2, axis=0), _MOST_LINK)
        bends = jnp.maximum(spreads + shifts - _NOISE, 0)
        influence = finite(jnp.sum(bends * others, axis=1))
        is_clear = influence > jnp.clip(_CLEAR_RATIO * jnp.median(influence), *_CLEAR)
        merit = influence + jnp.where(is_clear & (i < _MOST_BENDING), 2 * d, ties)
        best = jnp.argmax(jnp.where(places == number, merit, -1))
        share = links[0, :, best] / jnp.maximum(links[0, best, best], _NOISE)
        return places.at[best].set(i), links - share[None, :, None] * links[:, best][:, None]

    widths = jnp.log(jnp.abs(scores) + 1e-12), jnp.abs(residuals)
    links = jnp.stack([correlations(u, x) for x in (u, *widths)])
    first = jnp.full(d, number, jnp.int32), links
    places = jax.lax.fori_loop(jnp.int32(0), jnp.int32(number), choose, first)[0]
    return jnp.argsort(places).astype(jnp.int32)
