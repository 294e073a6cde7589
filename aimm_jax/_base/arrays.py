"""Array functions that are NumPy's on the host, and JAX's everywhere else.

On a CPU, compiling a small function takes a thousand times as long as NumPy takes to run it. One
that is written with `xp` and these helpers can run either way; `programs.portable` chooses.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Float, Int

T = TypeVar("T")

_in_numpy = contextvars.ContextVar("in_numpy", default=False)


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController  # Only a CPU needs it.

    return ThreadpoolController()


@contextlib.contextmanager
def using_numpy() -> Iterator[None]:
    """Within this, `xp` is NumPy, and as silent about NaN and overflow as JAX is.

    BLAS keeps to one thread: its idle ones would spin, and starve XLA's.
    """
    token = _in_numpy.set(True)
    try:
        with np.errstate(all="ignore"), _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _in_numpy.reset(token)


def is_numpy() -> bool:
    return _in_numpy.get()


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_numpy() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def matmul(a: Array, b: Array) -> Array:
    """A product in full precision: by default a GPU would use TF32 and a TPU bfloat16."""
    return a @ b if is_numpy() else jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def take(array: Array, rows: Array | np.ndarray) -> Array:
    """`array[rows]`, for rows that are known to exist."""
    if is_numpy():
        return array[rows]
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def assign(array: Array, index: Any, value: Any) -> Array:
    """A copy of `array`, with `value` at `index`."""
    if not is_numpy():
        return jnp.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def loop(number: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from zero."""
    if not is_numpy():
        return jax.lax.fori_loop(np.int32(0), number, step, state)
    for i in range(number):
        state = step(np.int32(i), state)
    return state


def barrier(array: Array) -> Array:
    """Keeps XLA from computing it again in every kernel that reads it."""
    return array if is_numpy() else jax.lax.optimization_barrier(array)


def top_k(values: Float[Array, " n"], k: int) -> tuple[Float[Array, " k"], Int[Array, " k"]]:
    if not is_numpy():
        return jax.lax.top_k(values, k)
    places = xp.argsort(-values, stable=True)[:k]
    return values[places], places


def logsumexp(values: Float[Array, " n"]) -> Float[Array, ""]:
    top = xp.max(values)
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.sum(xp.exp(values - top)))


def softmax(values: Float[Array, " n"]) -> Float[Array, " n"]:
    weights = xp.exp(values - xp.max(values))
    return weights / xp.sum(weights)


def ndtri(levels: Array) -> Array:
    """The standard normal's quantiles."""
    return (scipy.special if is_numpy() else jax.scipy.special).ndtri(levels)


def _or_nan(function: Callable[..., Array], *arrays: Array) -> Array:
    """NumPy raises where JAX returns NaN."""
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        return arrays[-1] * np.nan


def cholesky(matrices: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """From the lower triangle. It is NaN if that is not positive definite."""
    if is_numpy():
        return _or_nan(xp.linalg.cholesky, matrices)
    return jnp.linalg.cholesky(matrices, symmetrize_input=False)


def solve(matrices: Float[Array, "*batch d d"], columns: Float[Array, "*batch d k"]) -> Array:
    """For positive definite matrices."""
    if is_numpy():
        return _or_nan(xp.linalg.solve, matrices, columns)
    return jax.scipy.linalg.cho_solve((cholesky(matrices), True), columns)


def invert(factors: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """Of lower triangular L, by X L = I. From L X = I, X would not undo a factor whose scales lie
    far apart."""
    identity = xp.broadcast_to(xp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    if not is_numpy():
        return jax.lax.linalg.triangular_solve(factors, identity, left_side=False, lower=True)

    def one(factor: Any, identity: Any) -> Any:
        return scipy.linalg.solve_triangular(factor.T, identity, check_finite=False).T

    return _or_nan(np.vectorize(one, signature="(d,d),(d,d)->(d,d)"), factors, identity)
