"""A batch in parts, side by side.

XLA shares a loop of small kernels among a CPU's cores so badly that two halves of the batch, in two
threads, take half the time. The parts are independent, so the result does not depend on the timing.
"""

import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import xp
from .pool import may_wait, num_cores
from .programs import Program, is_precompiling, portable, runs_in_numpy
from .settings import adopting, thread_settings
from .staging import is_eager, on_host

T = TypeVar("T")

_overlapping = weakref.WeakKeyDictionary[Any, bool]()


def in_parts(program: Program[..., T], number: int, shared: tuple, batch: PyTree) -> list[T]:
    """`program(*shared, part, index)` for each of so many parts of the `batch`'s leading axis."""
    indices = np.arange(number, dtype=np.int32)
    if number == 1:
        return [program(*shared, batch, indices[0])]
    stacked = jax.tree.map(lambda x: x.reshape(number, -1, *x.shape[1:]), on_host(batch)), indices
    if not is_eager():
        outputs = jax.lax.map(lambda own: program(*shared, *own), stacked)
        return [jax.tree.map(lambda x, i=i: x[i], outputs) for i in range(number)]
    calls = [(*shared, *jax.tree.map(lambda x, i=i: x[i], stacked)) for i in range(number)]
    if num_cores() == 1 or is_precompiling() or not runs_in_numpy(shared):
        return [program(*call) for call in calls]
    jitted, settings = program.jitted(calls[0]), thread_settings()
    if not _can_overlap(jitted.trace(*calls[0]).jaxpr):
        return [program(*call) for call in calls]

    def every_other(first: int) -> list[T] | None:
        with adopting(settings) as adopted:
            return [jax.block_until_ready(jitted(*x)) for x in calls[first::2]] if adopted else None

    with ThreadPoolExecutor(1) as helper:
        later = helper.submit(every_other, 1)
        even = [jax.block_until_ready(jitted(*call)) for call in calls[::2]]
        odd = later.result() or [program(*call) for call in calls[1::2]]
    return [(even, odd)[i % 2][i // 2] for i in range(number)]


def _can_overlap(jaxpr: Any) -> bool:
    """Not at its first call, or both threads would compile it. Nor if it may wait: two such
    programs at once could hang, or call a function of the user's in two threads."""
    if jaxpr in _overlapping:
        return _overlapping[jaxpr]
    _overlapping[jaxpr] = not may_wait(jaxpr)
    return False


@portable
def _concatenate(parts: list[T]) -> T:
    return jax.tree.map(lambda *x: xp.concatenate(x), *parts)


def joined(parts: Any) -> Any:
    """Along the leading axis."""
    return parts[0] if len(parts) == 1 else _concatenate(list(parts))
