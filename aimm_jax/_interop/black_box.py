"""A log density that JAX cannot trace, called on the host."""

import dataclasses
import functools
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.staging import Partitioned
from .._base.trees import float_dtype
from .._problem.target import AbstractHostDensity

# A vectorised function's batch goes to a pool in this many pieces, enough for the workers of one
# large machine: `map` is all that is known of a pool.
_PIECES = 64


def black_box(
    function: Callable[..., Any], vectorized: bool = False, pool: Any = None
) -> "BlackBox":
    """Wrap a log density written in NumPy, or in anything else, for `sample`.

    Args:
        function: `position -> scalar`, or `(position, args) -> scalar` when `sample` has `args`.
            It gets float64 NumPy arrays, and must give the same value for the same position.
        vectorized: Whether it takes a batch of positions along a leading axis, of any length,
            and returns a vector.
        pool: Anything with a `map(function, items)` method, over which a batch is spread. A pool
            of processes needs a function that can be pickled.
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of the position; got {function!r}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            f"`pool` must have a `map` method, as a `multiprocessing.Pool` does; got {pool!r}."
        )
    identity = jax.tree.structure(Partitioned((function, pool), traced=lambda _: False))
    return BlackBox(function, pool, identity, bool(vectorized))


# An exception that crosses XLA loses its type, so a supervised run leaves it here. Equal boxes
# share compiled programs, and so they must share this too.
_pending: dict["BlackBox", BaseException] = {}


@dataclasses.dataclass(frozen=True)
class BlackBox(AbstractHostDensity):
    """`identity` stands for the function and the pool, which need not have a hash."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    pool: Any = dataclasses.field(compare=False)
    identity: Any = dataclasses.field(repr=False)
    vectorized: bool
    is_supervised: bool = False

    def supervised(self) -> "BlackBox":
        box = dataclasses.replace(self, is_supervised=True)
        _pending.pop(box, None)
        return box

    def raise_pending(self) -> None:
        if self in _pending:
            raise _pending.pop(self)

    def evaluate(
        self, positions: PyTree, args: Partitioned | None, live: Bool[Array, " n"]
    ) -> Array:
        like = jax.ShapeDtypeStruct(live.shape, float_dtype())
        callback = functools.partial(self._callback, like.dtype)
        return jax.pure_callback(callback, like, positions, args, live, vmap_method="sequential")

    def _callback(
        self, dtype: np.dtype, positions: PyTree, args: Partitioned | None, live: Any
    ) -> Float[np.ndarray, " n"]:
        values, rows = np.full(len(live), np.inf, dtype), np.flatnonzero(np.asarray(live))
        if self in _pending or not len(rows):
            return values
        try:
            positions, args = jax.tree.map(_to_numpy, (positions, args))
            found = self._map(_take(positions, rows), () if args is None else (args.value,))
            # In float32, a huge negative number is as good as -inf.
            with np.errstate(over="ignore"):
                values[rows] = found
        except BaseException as error:
            if not self.is_supervised:
                # XLA passes on an exception's message, but not its notes.
                raise RuntimeError("".join(traceback.format_exception(error))) from error
            _pending[self] = error
        return values

    def _map(self, positions: PyTree, args: tuple[PyTree, ...]) -> Float[np.ndarray, " n"]:
        rows: Any = range(_length(positions))
        if self.vectorized:
            rows = np.array_split(rows, 1 if self.pool is None else min(_PIECES, len(rows)))
        work = functools.partial(_at_batch if self.vectorized else _at_point, self.function, args)
        items = [_take(positions, row) for row in rows]
        values = []
        for outcome in map(work, items) if self.pool is None else self.pool.map(work, items):
            if isinstance(outcome, _Failure):
                raise outcome.error
            values.append(outcome)
        return np.hstack(values)


def _to_numpy(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)[()]


def _take(positions: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], positions)


def _length(positions: PyTree) -> int:
    return len(jax.tree.leaves(positions)[0])


@dataclasses.dataclass
class _Failure:
    """An exception as a value, so that it leaves any pool in the same way."""

    error: BaseException

    @classmethod
    def at(cls, error: BaseException, position: PyTree) -> "_Failure":
        point = jax.tree.map(lambda x: x.tolist(), position)
        error.add_note(f"The log density was called at position {point}.")
        return cls(error)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling drops a traceback, and an exception that cannot be unpickled hangs a pool."""
        frames = "".join(traceback.format_tb(self.error.__traceback__))
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError("".join(traceback.format_exception_only(self.error)))
        error.add_note(f"Traceback in the pool's worker:\n{frames}")
        return _Failure, (error,)


def _at_point(function: Callable[..., Any], args: tuple[PyTree, ...], position: PyTree) -> Any:
    try:
        return _checked(function(jax.tree.map(lambda x: x.copy(), position), *args), ())
    except BaseException as error:
        return _Failure.at(error, position)


def _at_batch(function: Callable[..., Any], args: tuple[PyTree, ...], positions: PyTree) -> Any:
    """After an exception, halve the batch until one position raises it."""
    rows = np.arange(_length(positions))
    try:
        values = function(_take(positions, rows), *args)
    except Exception as error:
        if len(rows) == 1:
            return _Failure.at(error, _take(positions, 0))
        for half in np.array_split(rows, 2):
            outcome = _at_batch(function, args, _take(positions, half))
            if isinstance(outcome, _Failure) and type(outcome.error) is type(error):
                return outcome
        error.add_note(f"The log density was called on a batch of {len(rows)} positions.")
        return _Failure(error)
    except BaseException as error:
        return _Failure(error)
    return _checked(values, rows.shape)


def _checked(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"`logdensity` must return real numbers; it returned {value!r}.")
    if array.shape != shape:
        due = f"shape {shape}, one value for each position" if shape else "a scalar"
        raise ValueError(
            f"`logdensity` must return {due}, but it returned shape {array.shape}. If these are "
            f"terms of the log density, `sum` them{' for each position' if shape else ''}."
        )
    return array
