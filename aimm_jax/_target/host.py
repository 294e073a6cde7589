"""A log density that runs on the host, and what the host keeps for one run outside `jit`.

Runs share compiled programs, so a program is told whose it is by a number: the ticket.
"""

import abc
import itertools
import math
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._base.staging import Partitioned, replace
from .._base.trees import describe

# JAX has no longer floats, and takes no other byte order.
_CARRIED = frozenset(map(np.dtype, "?bBhHiIlLqQefdFD"))

# The serial number of a point that has no values, since its density is zero.
BLANK = 0

T = TypeVar("T")

_tickets = itertools.count(1)
_states: "weakref.WeakValueDictionary[int, HostState]" = weakref.WeakValueDictionary()


class AbstractHostDensity(abc.ABC):
    """A log density that JAX cannot trace, evaluated a batch at a time on the host."""

    @abc.abstractmethod
    def evaluate(
        self,
        positions: PyTree,
        args: Partitioned | None,
        live: Bool[Array, " n"],
        ticket: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        """The values at the `live` positions, and anything elsewhere. +inf halts the run.

        Also the serial number of each position's `aux`. Outside `jit`, `ticket` names the run's
        `HostState`, which keeps those values and any exception.
        """

    def traced(self, position: PyTree) -> "AbstractHostDensity":
        """With any part that JAX evaluates as its trace, for positions like this."""
        return self


def _is_carried(leaf: object) -> bool:
    """A subclass of NumPy's arrays would lose its mask or its units on the way through JAX."""
    is_plain = type(leaf) is np.ndarray or isinstance(leaf, np.generic | int | float)
    return np.asarray(leaf).dtype in _CARRIED if is_plain else isinstance(leaf, jax.Array)


class HostArgs(Partitioned):
    """The `args` of a density on the host, which must reach it as they were given.

    `value` is what JAX makes of them. An array that it narrows also travels as 32-bit `words`. So
    new numbers compile nothing, as they would if they were left out of the trace.
    """

    words: tuple[np.ndarray | None, ...]
    dtypes: tuple[np.dtype | None, ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        super().__init__(tree, _is_carried)
        parts = list(map(_split, self.arrays))
        self.arrays = tuple(array for array, _, _ in parts)
        self.words = tuple(words for _, words, _ in parts)
        self.dtypes = tuple(dtype for _, _, dtype in parts)

    @property
    def exact(self) -> PyTree:
        """On the host, the values with all their digits."""
        arrays = (
            x if words is None else np.array(words, order="C").view(dtype)[..., 0][()]
            for x, words, dtype in zip(self.arrays, self.words, self.dtypes, strict=True)
        )
        return replace(self, arrays=tuple(arrays)).value


def _split(leaf: ArrayLike | None) -> tuple[ArrayLike | None, np.ndarray | None, np.dtype | None]:
    if leaf is None or isinstance(leaf, jax.Array):
        return leaf, None, None
    array = np.asarray(leaf)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype:
        return leaf, None, None
    with np.errstate(over="ignore"):
        return array.astype(narrow), as_words(array), array.dtype


def as_words(array: ArrayLike) -> np.ndarray:
    """The bits of each number along a new last axis, in a form that JAX does not round."""
    return np.asarray(array, order="C")[..., None].view(np.uint32)


class Derived:
    """The `aux` of a function on the host: batches of rows, in the order of their serial numbers.

    Its shapes are unknown until the function has been called, and a program needs them sooner. So
    each point carries only a serial number, under which its values are kept here.
    """

    def __init__(self) -> None:
        self._like: PyTree = None
        self._batches: list[list[np.ndarray]] = []
        self._next, self._num_kept = BLANK + 1, 0

    def add(self, rows: PyTree, number: int) -> Int[np.ndarray, " n"]:
        """Keep `number` rows, which lie along the leading axis of every leaf."""
        like = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), rows)
        if self._batches:
            require_alike(self._like, like)
        self._like, serials = like, np.arange(self._next, self._next + number, dtype=np.int32)
        self._batches.append([serials, *jax.tree.leaves(rows)])
        self._next += number
        return serials

    def _joined(self) -> list[np.ndarray]:
        if len(self._batches) > 1:
            self._batches = [[np.concatenate(parts) for parts in zip(*self._batches, strict=True)]]
        return self._batches[0]

    @property
    def is_crowded(self) -> bool:
        """Whether the rows have doubled since the last `keep_only`, which then pays."""
        return sum(len(batch[0]) for batch in self._batches) > 2 * self._num_kept

    def keep_only(self, serials: Int[np.ndarray, " n"]) -> None:
        if self._batches:
            wanted = np.isin(self._joined()[0], serials)
            self._batches = [[x[wanted] for x in self._joined()]]
            self._num_kept = int(wanted.sum())

    def look_up(self, serials: Int[np.ndarray, "*batch"]) -> PyTree:
        """The rows. A blank one is NaN, or zero where its dtype has no NaN."""
        if not self._batches:
            return None
        known, *leaves = self._joined()
        found = serials != BLANK
        places = np.searchsorted(known, serials[found])

        def gather(leaf: np.ndarray) -> np.ndarray:
            blank = np.nan if leaf.dtype.kind in "fc" else 0
            rows = np.full((*serials.shape, *leaf.shape[1:]), blank, leaf.dtype)
            rows[found] = leaf[places]
            return rows

        return jax.tree.structure(self._like).unflatten(map(gather, leaves))

    def to_arrays(self) -> list[np.ndarray]:
        return self._joined() if self._batches else []

    def restored(self, arrays: list[np.ndarray]) -> "Derived | None":
        """What gave `to_arrays`, if its rows are like these, whose structure a file cannot hold."""
        restored = Derived()
        if not arrays or not len(arrays[0]):
            return restored
        if [x.shape[1:] for x in arrays[1:]] != [x.shape for x in jax.tree.leaves(self._like)]:
            return None
        restored._like, restored._batches = self._like, [arrays]
        restored._next = int(arrays[0][-1]) + 1
        return restored


def require_alike(one: PyTree, other: PyTree) -> None:
    def layout(tree: PyTree) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [leaf.shape for leaf in leaves]

    if layout(one) != layout(other):
        raise ValueError(
            "`aux` must have the same structure and shapes wherever the density is positive; it "
            f"had {describe(one)}, and then {describe(other)}."
        )


class Allowance:
    """The evaluations that one step of a run may make. Every batch asks before it is evaluated.

    After one refusal all are refused: the step is lost, and should end as cheaply as it can.
    """

    def __init__(
        self, calls: float = math.inf, deadline: float = math.inf, seconds_a_call: float = 0.0
    ) -> None:
        self._calls, self._deadline, self._seconds_a_call = calls, deadline, seconds_a_call
        self.asked, self.used, self.refused = 0, 0, False

    def admit(self, number: int) -> bool:
        late = time.monotonic() + number * self._seconds_a_call > self._deadline
        self.refused |= number > 0 and (late or self.used + number > self._calls)
        self.asked += number
        self.used += 0 if self.refused else number
        return not self.refused


class HostState:
    """What one run's callbacks share with its loop.

    `error` is what a function on the host has raised: across XLA it would lose its type.
    `on_caller` runs a task in the thread that called `sample`.
    """

    def __init__(self, has_aux: bool = False) -> None:
        self.ticket = np.asarray(next(_tickets), np.int32)
        self.allowance = Allowance()
        self.derived = Derived() if has_aux else None
        self.error: BaseException | None = None
        self.on_caller: Callable[[Callable[[], Any]], Any] = lambda task: task()
        self._seconds, self._calls = 0.0, 0
        _states[int(self.ticket)] = self

    @staticmethod
    def of(ticket: ArrayLike | None) -> "HostState | None":
        """None once the run has been abandoned."""
        return _states.get(int(np.asarray(ticket)))

    def call(self, task: Callable[[], T], number: int) -> T:
        """Have the caller's thread make `number` calls of a function on the host, and time them."""
        began = time.perf_counter()
        outcome = self.on_caller(task)
        self._seconds += time.perf_counter() - began
        self._calls += number
        return outcome

    @property
    def seconds_a_call(self) -> float | None:
        """None until a function on the host has been called."""
        return self._seconds / self._calls if self._seconds else None

    def raise_pending(self) -> None:
        if self.error is not None:
            raise self.error


def admit(ticket: ArrayLike, number: ArrayLike, _: ArrayLike) -> np.bool_:
    """For a callback. Its last argument ties it to one batch, so that XLA cannot share it."""
    state = HostState.of(ticket)
    return np.bool_(state is not None and state.allowance.admit(int(np.asarray(number))))
