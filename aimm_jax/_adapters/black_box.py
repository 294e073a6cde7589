"""A log density that JAX cannot trace, called on the host."""

import dataclasses
import itertools
import math
import multiprocessing
import multiprocessing.pool
import pickle
import traceback
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.staging import Partitioned, Static
from .._base.trees import describe, float_dtype
from .._target.density import read_aux, read_value, split_return
from .._target.host import BLANK, HostArgs, HostState, require_alike
from .._target.target import AbstractHostDensity

Item = TypeVar("Item")
T = TypeVar("T")

# A vectorised function's batch goes to a pool in this many pieces, enough for the workers of one
# large machine: `map` is all that is known of a pool.
_PIECES = 64
# A pool's workers are checked for life this often.
_POLL_SECONDS = 0.2


class Pool(Protocol):
    def map(self, function: Callable[[Item], T], items: list[Item], /) -> Iterable[T]: ...


def black_box(
    function: Callable[..., Any], vectorized: bool = False, pool: Pool | None = None
) -> "BlackBox":
    """Wrap a log density written in NumPy, or in anything else, for `sample`.

    Args:
        function: `position -> scalar`, or `(position, args) -> scalar` when `sample` has `args`.
            It gets float64 NumPy arrays, and must give the same value for the same position.
        vectorized: Whether it takes a batch of positions along a leading axis, of any length,
            and returns a vector.
        pool: Anything with a `map(function, items)` method, over which a batch is spread. A pool
            of processes needs a function that can be pickled, and one of threads a function that
            keeps no state between its steps.
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of the position; got {function!r}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            f"`pool` must have a `map` method, as a `multiprocessing.Pool` does; got {pool!r}."
        )
    return BlackBox(function, pool, (Static(function), Static(pool)), bool(vectorized))


@dataclasses.dataclass(frozen=True)
class BlackBox(AbstractHostDensity):
    """`identity` stands for the function and the pool, which need not have a hash.

    Each call reads the function's data afresh, so an edit of those needs no new program.
    """

    function: Callable[..., Any] = dataclasses.field(compare=False)
    pool: Pool | None = dataclasses.field(compare=False)
    identity: Hashable = dataclasses.field(repr=False)
    vectorized: bool

    def evaluate(
        self,
        positions: PyTree,
        args: Partitioned | None,
        live: Bool[Array, " n"],
        ticket: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        dtype, sent = float_dtype(), jax.tree.map(jnp.asarray, (positions, args))
        dtypes = jax.tree.map(lambda x: x.dtype, sent)

        def callback(
            sent: PyTree, live: Array, ticket: Array | None
        ) -> tuple[np.ndarray, np.ndarray]:
            positions, args = jax.tree.map(_from_words, sent, dtypes)
            values, serials = self._answer(positions, args, np.asarray(live), ticket)
            # In float32, a huge negative number is as good as -inf.
            with np.errstate(over="ignore"):
                return values.astype(dtype)[:, None].view(np.uint32), serials

        like = (
            jax.ShapeDtypeStruct((len(live), dtype.itemsize // 4), np.uint32),
            jax.ShapeDtypeStruct(live.shape, np.int32),
        )
        sent = jax.tree.map(_to_words, sent)
        words, serials = jax.pure_callback(
            callback, like, sent, live, ticket, vmap_method="sequential"
        )
        return words.view(dtype)[:, 0], serials

    def _answer(
        self, positions: PyTree, args: Partitioned | None, live: np.ndarray, ticket: Array | None
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        values, serials = np.full(len(live), np.inf), np.full(len(live), BLANK, np.int32)
        rows, host_state = (
            np.flatnonzero(live),
            HostState() if ticket is None else HostState.of(ticket),
        )
        if host_state is None or host_state.error is not None or not len(rows):
            return values, serials
        derived = host_state.derived
        data = () if args is None else (args.exact if isinstance(args, HostArgs) else args.value,)
        call = _Call(self.function, data, derived is not None)
        try:
            found, aux = host_state.call(lambda: self._map(call, _take(positions, rows)), len(rows))
            if derived is not None and (positive := rows[found > -np.inf]).size:
                serials[positive] = derived.add(aux, len(positive))
            values[rows] = found
        except BaseException as error:
            if ticket is None:
                # XLA passes on an exception's message, but not its notes.
                raise RuntimeError("".join(traceback.format_exception(error))) from error
            host_state.error = error
        return values, serials

    def _map(self, call: "_Call", positions: PyTree) -> "_Values":
        rows = np.arange(_length(positions))
        if self.vectorized:
            pieces = np.array_split(rows, 1 if self.pool is None else min(_PIECES, len(rows)))
        else:
            pieces = _pieces(rows, self.pool)
        work = call.at_batch if self.vectorized else call.at_each
        parts = []
        for outcome in spread(self.pool, work, [_take(positions, piece) for piece in pieces]):
            if isinstance(outcome, _Failure):
                raise outcome.error
            parts.append(outcome)
        return _join(parts)


def _pieces(rows: np.ndarray, pool: Pool | None) -> list[np.ndarray]:
    """The shares of a batch that a pool's workers take, one after another.

    Each share carries the function and its data, so few are best; but a worker that finishes first
    waits for the last share, so that should be one call. Where the workers can be counted, each
    share is therefore a fixed part of what is left (guided self-scheduling).
    """
    if pool is None:
        return [rows]
    if not _has_local_processes(pool):
        return np.array_split(rows, len(rows))
    workers, ends = max(len(multiprocessing.active_children()), 1), [0]
    while ends[-1] < len(rows):
        ends.append(ends[-1] + math.ceil((len(rows) - ends[-1]) / (2 * workers)))
    return [rows[a:b] for a, b in itertools.pairwise(ends)]


def _has_local_processes(pool: Pool) -> bool:
    if isinstance(pool, multiprocessing.pool.ThreadPool):
        return False
    return isinstance(pool, multiprocessing.pool.Pool | ProcessPoolExecutor)


def spread(pool: Pool | None, work: Callable[[Item], T], items: list[Item]) -> Iterable[T]:
    if isinstance(pool, multiprocessing.pool.Pool):
        return _map_while_alive(pool, work, items)
    return map(work, items) if pool is None else pool.map(work, items)


def _map_while_alive(
    pool: multiprocessing.pool.Pool, work: Callable[[Item], T], items: list[Item]
) -> list[T]:
    """A `multiprocessing.Pool` replaces a worker that dies, and waits for its task for ever.

    It has no public list of its workers. One that retires after `maxtasksperchild` exits with 0.
    """
    may_retire = getattr(pool, "_maxtasksperchild", None) is not None
    workers = {x for x in getattr(pool, "_pool", ()) if x.exitcode is None}
    # By default it would group the items again, into four equal chunks for each worker.
    pending = pool.map_async(work, items, chunksize=1)
    while not pending.ready():
        pending.wait(_POLL_SECONDS)
        workers.update(getattr(pool, "_pool", ()))
        for code in (worker.exitcode for worker in workers):
            if code or (code == 0 and not may_retire and _has_local_processes(pool)):
                raise RuntimeError(
                    f"A worker of the `pool` died, with exit code {code}, during a call of the log "
                    "density. It may have crashed, called `exit` or run out of memory."
                )
    return pending.get()


def _to_words(array: Array) -> Array:
    """A callback's thread knows nothing of `with jax.enable_x64()`, and would round to 32 bits."""
    return array[..., None].view(np.uint32) if array.dtype.itemsize > 4 else array


def _from_words(words: Array, dtype: np.dtype) -> np.ndarray | np.generic:
    array = np.asarray(words, order="C")
    array = array.view(dtype)[..., 0] if dtype.itemsize > 4 else array
    return array.astype(np.float64 if dtype.kind == "f" else dtype)[()]


def _take(positions: PyTree, rows: np.ndarray | int | None) -> PyTree:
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

    def __reduce__(self) -> tuple[type, tuple[BaseException]]:
        """Pickling drops a traceback, and an exception that cannot be unpickled hangs a pool."""
        frames = "".join(traceback.format_tb(self.error.__traceback__))
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError("".join(traceback.format_exception_only(self.error)))
        error.add_note(f"Traceback in the pool's worker:\n{frames}")
        return _Failure, (error,)


# The values at some positions, and the `aux` of those of positive density: None if there are none.
_Values = tuple[Float[np.ndarray, " n"], PyTree]


def _join(parts: list[_Values]) -> _Values:
    values = np.concatenate([values for values, _ in parts])
    rows = [aux for values, aux in parts if aux is not None]
    for aux in rows[1:]:
        require_alike(_take(rows[0], 0), _take(aux, 0))
    return values, jax.tree.map(lambda *x: np.concatenate(x), *rows) if rows else None


@dataclasses.dataclass(frozen=True)
class _Call:
    """The work that goes to a pool."""

    function: Callable[..., Any]
    args: tuple[PyTree, ...]
    has_aux: bool

    def at_each(self, positions: PyTree) -> "_Values | _Failure":
        parts = []
        for row in range(_length(positions)):
            position = _take(positions, row)
            try:
                returned = self.function(jax.tree.map(lambda x: x.copy(), position), *self.args)
                parts.append(self._read(returned, ()))
            except BaseException as error:
                return _Failure.at(error, position)
        return _join(parts)

    def at_batch(self, positions: PyTree) -> "_Values | _Failure":
        """After an exception, halve the batch until one position raises it."""
        rows = np.arange(_length(positions))
        try:
            returned = self.function(_take(positions, rows), *self.args)
        except Exception as error:
            if len(rows) == 1:
                return _Failure.at(error, _take(positions, 0))
            for half in np.array_split(rows, 2):
                outcome = self.at_batch(_take(positions, half))
                if isinstance(outcome, _Failure) and type(outcome.error) is type(error):
                    return outcome
            error.add_note(f"The log density was called on a batch of {len(rows)} positions.")
            return _Failure(error)
        except BaseException as error:
            return _Failure(error)
        return self._read(returned, rows.shape)

    def _read(self, returned: object, batch: tuple[int, ...]) -> _Values:
        """Where the density is zero, `aux` may be anything, or be left out."""
        if (
            isinstance(returned, float | np.floating)
            and not batch
            and not (self.has_aux and returned > -np.inf)
        ):
            return np.array([returned], float), None
        value, aux = split_return(returned, self.has_aux)
        values = np.array(read_value(value, batch), float).reshape(-1)
        if not self.has_aux or not (positive := values > -np.inf).any():
            return values, None
        aux = read_aux(aux)
        if not batch:
            return values, _take(aux, None)
        if any(leaf.shape[:1] != batch for leaf in jax.tree.leaves(aux)):
            raise ValueError(
                f"A vectorised `logdensity` must return an `aux` with one row for each of its "
                f"{batch[0]} positions; it has {describe(aux)}."
            )
        return values, _take(aux, positive)
