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
from jaxtyping import Array, ArrayLike, Bool, Float, Int

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_Index = Array | np.ndarray | int | slice

# No normal draw, made in float32, lies beyond 5.5.
_NORMAL_RANGE = 6.0

_in_numpy = contextvars.ContextVar("in_numpy", default=False)


@functools.cache
def _libraries() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController  # Only a CPU needs it.

    return ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Its idle ones would spin, and starve XLA's."""
    return _libraries().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def using_numpy() -> Iterator[None]:
    """Within this, `xp` is NumPy, and as silent about NaN and overflow as JAX is."""
    token = _in_numpy.set(True)
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            yield
    finally:
        _in_numpy.reset(token)


def in_jax(function: Callable[[], T]) -> T:
    """`function()`, for which `xp` is JAX's again."""
    context = contextvars.copy_context()
    context.run(_in_numpy.set, False)
    return context.run(function)


def is_numpy() -> bool:
    return _in_numpy.get()


@contextlib.contextmanager
def allowing_nans() -> Iterator[bool]:
    """Our arrays are padded with NaN and −inf. Says whether the caller had `debug_nans` on."""
    debugging = bool(jax.config.values["jax_debug_nans"])
    with jax.debug_nans(False), jax.debug_infs(False):
        yield debugging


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


def merged(array: Array) -> Array:
    """With its first two axes made one."""
    return array.reshape(-1, *array.shape[2:])


def columns(rows: Float[Array, "n d"], order: Int[Array, " k"]) -> Float[Array, "n k"]:
    """`rows[:, order]`, which NumPy would lay out by column, and so slow all that follows."""
    return xp.take(rows, order, axis=1, mode="clip")


def put_steps(array: Array, slots: Int[Array, " n"], values: Array) -> Array:
    """`array[:, slots] = values`, without the slots that lie past its end. It is used up."""
    if not is_numpy():
        return jnp.asarray(array).at[:, slots].set(values, mode="drop")
    array, exists = np.require(array, requirements="W"), slots < array.shape[1]  # type: ignore
    array[:, slots[exists]] = values[:, exists]
    return array


def mark_steps(flags: Array, slots: Int[Array, " n"], marks: Array) -> Array:
    """As `put_steps`, but a flag that is raised stays so, and a slot may come more than once."""
    if not is_numpy():
        return jnp.asarray(flags).at[:, slots].max(marks, mode="drop")
    chains, steps = np.nonzero(marks & (slots < flags.shape[1]))
    return assign(flags, (chains, slots[steps]), True) if len(steps) else flags


def assign(array: Array, index: _Index | tuple[_Index, ...], value: ArrayLike) -> Array:
    """A copy of `array`, with `value` at `index`."""
    if not is_numpy():
        return jnp.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def loop(number: Int[Array, ""] | np.integer | int, step: Callable[[Any, T], T], state: T) -> T:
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
    """The k greatest values, greatest first, and their places."""
    if not is_numpy():
        return jax.lax.top_k(values, k)
    places = xp.argsort(-values, stable=True)[:k]
    return values[places], places


def logsumexp(values: Float[Array, " n"]) -> Float[Array, ""]:
    """log Σ exp(values), without overflow."""
    top = xp.max(values)
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.sum(xp.exp(values - top)))


def softmax(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """exp(values) / Σ exp(values)."""
    weights = xp.exp(values - xp.max(values))
    return weights / xp.sum(weights)


def ndtri(levels: Array) -> Array:
    """The standard normal's quantiles."""
    return (scipy.special if is_numpy() else jax.scipy.special).ndtri(levels)


def _or_nan(function: Callable[..., Any], *arrays: Array) -> Array:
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

    def one(factor: np.ndarray, identity: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(factor.T, identity, check_finite=False).T

    each = one if factors.ndim == 2 else np.vectorize(one, signature="(d,d),(d,d)->(d,d)")
    return _or_nan(each, factors, identity)


def power_of_two(most: int) -> int:
    """The greatest that is at most `most`, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


def count(flags: Bool[Array, "..."]) -> Int[Array, ""]:
    return xp.sum(flags, dtype=np.int32)


def share(flags: Bool[Array, "..."]) -> Float[Array, ""]:
    return flags.astype(float).mean()


def select(flags: Bool[Array | np.ndarray, "..."] | np.bool_ | bool, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees, with `flags` matched to the leading axes of each leaf."""

    def one(a: Array, b: Array) -> Array:
        return xp.where(xp.expand_dims(flags, tuple(range(np.ndim(flags), np.ndim(a)))), a, b)

    return jax.tree.map(one, chosen, otherwise)


def finite(values: Array, otherwise: Array | float = 0.0) -> Array:
    """The values, with `otherwise` in place of NaN and ±inf."""
    return xp.where(xp.isfinite(values), values, otherwise)


def resample(log_weights: Float[Array, " n"], number: int) -> Int[Array, " number"]:
    """Systematic resampling. A weight of zero is never drawn, unless all are."""
    weights = finite(xp.exp(log_weights - xp.max(log_weights)))
    running_max: Any = np.maximum.accumulate if is_numpy() else jax.lax.cummax
    ends = running_max(xp.where(weights > 0, xp.cumsum(weights), 0))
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


@functools.cache
def _log_chi_square_series(df: int) -> np.ndarray:
    """The coefficients, constant first, of log(χ²_df / df) as a polynomial in z / `_NORMAL_RANGE`,
    for the normal z of the same quantile."""

    def log_quantile(scaled: np.ndarray) -> Any:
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
