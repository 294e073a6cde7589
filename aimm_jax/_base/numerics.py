"""Small numerical tools that several layers share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from .arrays import is_numpy, loop, xp

T = TypeVar("T")


def count(flags: Bool[Array, "..."]) -> Int[Array, ""]:
    return xp.sum(flags, dtype=np.int32)


def share(flags: Bool[Array, "..."]) -> Float[Array, ""]:
    return flags.astype(float).mean()


def select(flags: Bool[Array | np.ndarray, "..."] | bool, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees, with `flags` matched to the leading axes of each leaf."""

    def one(a: Array, b: Array) -> Array:
        return xp.where(xp.expand_dims(flags, tuple(range(np.ndim(flags), np.ndim(a)))), a, b)

    return jax.tree.map(one, chosen, otherwise)


def finite(values: Array, otherwise: Array | float = 0.0) -> Array:
    return xp.where(xp.isfinite(values), values, otherwise)


def _running_max(values: Array) -> Any:
    return np.maximum.accumulate(values) if is_numpy() else jax.lax.cummax(values)


def resample(log_weights: Float[Array, " n"], number: int) -> Int[Array, " number"]:
    """Systematic resampling. A weight of zero is never drawn, unless all are."""
    weights = finite(xp.exp(log_weights - xp.max(log_weights)))
    ends = _running_max(xp.where(weights > 0, xp.cumsum(weights), 0))
    levels = (xp.arange(float(number)) + 0.5) / number * ends[-1]
    return count_below(ends, levels)


def pick(batch: T, index: Int[Array, ""]) -> T:
    """One row of each leaf. As a sum, a sharded batch sends one row and not all of them."""

    def one(x: Array) -> Array:
        if jax.device_count() == 1:
            return jax.lax.dynamic_index_in_dim(x, index, keepdims=False)
        chosen = jnp.arange(len(x), dtype=index.dtype) == index
        return jnp.sum(select(chosen, x, jnp.zeros_like(x)), axis=0, dtype=x.dtype)

    return jax.tree.map(one, batch)


def sort(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """By way of integers that have the floats' order, which a CPU sorts four times as fast."""
    if is_numpy():
        return xp.sort(values)
    integers = np.dtype(f"int{8 * values.dtype.itemsize}")

    def mirror(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integers).max, bits)

    return mirror(jax.lax.sort(mirror(values.view(integers)), is_stable=False)).view(values.dtype)


def count_below(ordered: Float[Array, " n"], values: Float[Array, " m"]) -> Int[Array, " m"]:
    """`searchsorted`, for values up to the greatest. It finds the count a binary digit at a time,
    which a CPU does three times as fast."""
    if is_numpy():
        return xp.minimum(xp.searchsorted(ordered, values), len(ordered) - 1)
    digits = (len(ordered) - 1).bit_length()
    padded = jnp.pad(ordered, (0, 2**digits - len(ordered)), constant_values=jnp.inf)

    def refine(i: Array, below: Array) -> Array:
        more = below + (np.int32(2**digits // 2) >> i)
        last = padded.at[more - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(last < values, more, below)

    return jax.lax.fori_loop(
        np.int32(0), np.int32(digits), refine, jnp.zeros(len(values), np.int32)
    )


def bisect(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The largest x in [low, high] at which `holds`, true up to some point, is still true."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return select(holds(middle), (middle, ends[1]), (ends[0], middle))

    return loop(steps, halve, (low, high))[0]


# No normal draw, made in float32, lies beyond 5.5.
_NORMAL_RANGE = 6.0


@functools.cache
def _log_chi_square_series(df: int) -> np.ndarray:
    def log_quantile(scaled: Any) -> Any:
        z = scaled * _NORMAL_RANGE
        lower = scipy.special.gammaincinv(df / 2, scipy.special.ndtr(z))
        upper = scipy.special.gammainccinv(df / 2, scipy.special.ndtr(-z))
        return np.log(2 * np.where(z < 0, lower, upper) / df)

    series = np.polynomial.chebyshev.chebinterpolate(log_quantile, 20)
    return np.polynomial.chebyshev.cheb2poly(series)


def log_chi_square(normal: Array, df: int) -> Array:
    """Map standard normals to logs of χ²_df / df, through the quantile function.

    A polynomial gives it to 1e-7 for df >= 5, where `jax.random.gamma` needs a rejection loop.
    """
    scaled, total = normal / _NORMAL_RANGE, xp.zeros_like(normal)
    for coefficient in _log_chi_square_series(df)[::-1]:
        total = total * scaled + float(coefficient)
    return total
