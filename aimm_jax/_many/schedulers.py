"""The order in which a catalogue's runs call their programs: in turn, in threads, or in batches.

Each run is ordinary Python, so a batch needs a thread for each of its places. Only the thread that
has the *turn* runs Python, since tracing a model is not safe in two threads: NumPyro's handlers are
one global stack. A run gives up its turn while it waits for a program.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.stages import Compiled, Traced
from jaxtyping import Array, ArrayLike, PyTree

from .._base.devices import fetch, without_mesh
from .._base.jaxprs import may_wait
from .._base.programs import AbstractScheduler, Program, current_scheduler
from .._base.staging import on_cpu
from .._base.threads import Workers, add_worker, num_cores, stop_if_interrupted
from .._base.trees import is_key
from .._run.limits import available_bytes

# Python is a tenth of a run or more, so the turn could keep no more runs than this busy on a CPU.
_MOST_THREADS = 8
# The most sets of a batch on one device, for a CPU and for an accelerator; and on all of them.
_MOST_EACH, _MOST_BATCHED = {True: 1, False: 64}, 256

# Those of one call, by position and by name.
_Arguments = tuple[tuple, dict[str, PyTree]]


def signature(program: Program, arguments: PyTree) -> Hashable:
    """Equal for two calls of one compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return program, structure, *map(jax.typeof, leaves)


class InTurn(AbstractScheduler):
    """`fit(i)` for one index after another, in the caller's thread. A black box or a clock counts
    on that."""

    def __init__(self, fit: Callable[[int], None], indices: list[int]) -> None:
        self._fit, self._left, self._num_sets = fit, collections.deque(indices), len(indices)

    def work(self) -> None:
        token = current_scheduler.set(self)
        try:
            while self._left:
                stop_if_interrupted()
                self._fit(self._left.popleft())
        finally:
            self._left.clear()
            current_scheduler.reset(token)

    def admit(self, run_bytes: int, result_bytes: int) -> None:
        needed, available = run_bytes + self._num_sets * result_bytes, available_bytes()
        if on_cpu() and needed > available:
            raise MemoryError(
                f"The results of {self._num_sets:,} data sets need about {needed / 1e9:,.1f} GB of "
                f"memory, and there are {available / 1e9:,.1f} GB. Lower `num_draws`, or fit a "
                "part of the catalogue at a time."
            )

    def call(self, program: Program, args: tuple, kwargs: dict[str, PyTree]) -> PyTree:
        return program.run(*args, **kwargs)


class InThreads(InTurn):
    """Runs whose programs overlap. The first run says how many of them memory can hold."""

    def __init__(self, fit: Callable[[int], None], indices: list[int]) -> None:
        super().__init__(fit, indices)
        self._turn = threading.Condition(threading.Lock())
        self._may_wait: dict[Hashable, bool] = {}
        self._num_working, self._has_spread = 1, False

    def work(self) -> None:
        with without_mesh():
            Workers(self._take_turns).run()
        # These are left if the caller has a setting of JAX's that no other thread can take on.
        InTurn(self._fit, list(self._left)).work()

    def _take_turns(self) -> None:
        with self._turn:
            try:
                super().work()
            finally:
                self._num_working -= 1
                self._turn.notify_all()

    def _num_runs(self, fitting: int) -> int:
        """One for each core and one for Python, if memory is `fitting` for so many."""
        return min(num_cores() + 1, _MOST_THREADS, fitting)

    def admit(self, run_bytes: int, result_bytes: int) -> None:
        super().admit(run_bytes, result_bytes)
        if not self._has_spread:
            self._has_spread, fitting = True, max(available_bytes() // 2 // run_bytes, 1)
            for _ in range(min(self._num_runs(fitting) - 1, len(self._left))):
                add_worker()
                self._num_working += 1

    def call(self, program: Program, args: tuple, kwargs: dict[str, PyTree]) -> PyTree:
        stop_if_interrupted()
        if (kind := signature(program, (args, kwargs))) not in self._may_wait:
            traced = program.jitted((args, kwargs)).trace(*args, **kwargs)
            self._may_wait[kind] = may_wait(traced.jaxpr.jaxpr)
        outputs = program.run(*args, **kwargs)
        if self._may_wait[kind]:
            # Two such programs at once could hang, or call a function of the user's in two threads.
            return jax.block_until_ready(outputs)
        self._turn.release()
        try:
            return jax.block_until_ready(outputs)
        finally:
            self._turn.acquire()


class _Call(NamedTuple):
    program: Program
    arguments: _Arguments
    outputs: Future[PyTree]


class InBatches(InThreads):
    """Runs whose calls of one program are made together, as one `vmap` across the devices.

    When every run is waiting for a program, the one with the most callers goes. So the runs move
    stage by stage, and the few that need a later stage gather there while the others pass them by.

    A batch is padded to a fixed width, so a set's arithmetic is the same whoever its neighbours
    are. Between programs a run's arrays are in NumPy: one read from the devices serves the batch.
    """

    calls_singly = False

    def __init__(
        self, fit: Callable[[int], None], indices: list[int], sharding: NamedSharding | None
    ) -> None:
        super().__init__(fit, indices)
        self._sharding, self._each = sharding, 1
        self._num_devices = 1 if sharding is None else sharding.num_devices
        self._waiting: dict[Hashable, list[_Call]] = {}
        self._compiled: dict[Hashable, tuple[Compiled, int]] = {}

    def _num_runs(self, fitting: int) -> int:
        """The width is a power of two for each device, so that few widths are ever compiled."""
        most = min(_MOST_EACH[on_cpu()], min(fitting, _MOST_BATCHED) // self._num_devices)
        while 2 * self._each <= most and self._each * self._num_devices < self._num_sets:
            self._each *= 2
        return min(self._each * self._num_devices, fitting)

    def call(self, program: Program, args: tuple, kwargs: dict[str, PyTree]) -> PyTree:
        own = _Call(program, (args, kwargs), Future())
        self._waiting.setdefault(signature(program, own.arguments), []).append(own)
        while not own.outputs.done():
            if sum(map(len, self._waiting.values())) < self._num_working:
                self._turn.wait()
            else:
                kind = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
                self._serve(kind, self._waiting.pop(kind))
                self._turn.notify_all()
        return own.outputs.result()

    def _serve(self, kind: Hashable, calls: list[_Call]) -> None:
        try:
            stop_if_interrupted()
            if kind not in self._compiled:
                self._compiled[kind] = self._compile(calls[0])
        except BaseException as error:
            for call in calls:
                call.outputs.set_exception(error)
            return
        compiled, width = self._compiled[kind]
        for first in range(0, len(calls), width):
            self._make(compiled, width, calls[first : first + width])

    def _compile(self, call: _Call) -> tuple[Compiled, int]:
        """The program at the greatest width that fits in half of a device's memory."""
        each = self._each
        while True:
            try:
                compiled = trace(call.program, call.arguments, each, self._sharding)
                compiled = compiled.lower().compile()
                if each == 1 or _bytes_of(compiled) <= available_bytes() // 2:
                    return compiled, each * self._num_devices
            except jax.errors.JaxRuntimeError as error:
                if each == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            each //= 2

    def _make(self, compiled: Compiled, width: int, calls: list[_Call]) -> None:
        """The padding repeats a call, and so lengthens no loop."""
        rows = [call.arguments for call in calls]
        try:
            batch = jax.tree.map(functools.partial(_stack, width), *rows)
            leaves, structure = jax.tree.flatten(compiled(jax.device_put(batch, self._sharding)))
            columns = list(zip(leaves, fetch(leaves), strict=True))
        except Exception as error:
            # A check in the user's function can fail a whole batch for one set's data.
            if len(calls) == 1:
                calls[0].outputs.set_exception(error)
            else:
                for call in calls:
                    self._make(compiled, width, [call])
            return
        for i, call in enumerate(calls):
            own = [_like(x, np.array(host[i])) for x, host in columns]
            call.outputs.set_result(structure.unflatten(own))


def trace(program: Program, arguments: PyTree, each: int, sharding: NamedSharding | None) -> Traced:
    """`program`, for `each` calls on every device that are like the one with these `arguments`."""
    width = each * (1 if sharding is None else sharding.num_devices)

    def widen(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
        one = jax.typeof(leaf)
        shape = width, *one.shape
        return jax.ShapeDtypeStruct(shape, one.dtype, sharding=sharding, weak_type=one.weak_type)

    return _batched(program, each, sharding).jitted(()).trace(jax.tree.map(widen, arguments))


@functools.cache
def _batched(program: Program, each: int, sharding: NamedSharding | None) -> Program:
    def batched(arguments: _Arguments) -> PyTree:
        def many(size: int) -> Callable[[_Arguments], PyTree]:
            return jax.vmap(lambda one: program.function(*one[0], **one[1]), axis_size=size)

        if sharding is None:
            return many(each)(arguments)
        if not any(x.size for x in jax.tree.leaves(arguments)):
            # XLA cannot compile a `shard_map` of empty arrays alone.
            return many(each * sharding.num_devices)(arguments)
        # The devices exchange nothing, and the loops of each end on their own.
        mesh, spec = sharding.mesh, sharding.spec
        on_each = jax.shard_map(
            many(each), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        return on_each(arguments)

    batched.__name__ = program.function.__name__
    return program.like(batched)


def _bytes_of(compiled: Compiled) -> int:
    sizes = compiled.memory_analysis()
    parts = () if sizes is None else ("argument", "output", "temp")
    return sum(getattr(sizes, f"{part}_size_in_bytes") for part in parts)


def _like(leaf: Array, values: Any) -> Array | np.ndarray:
    """NumPy holds a key as its words."""
    if not is_key(leaf):
        return values
    return jax.random.wrap_key_data(values, impl=jax.random.key_impl(leaf))


def _stack(width: int, *leaves: Array) -> Array | np.ndarray:
    is_keys = is_key(leaves[0])
    rows = fetch(list(leaves)) if is_keys else list(leaves)
    rows += rows[:1] * (width - len(rows))
    return _like(leaves[0], np.array(rows, None if is_keys else jax.typeof(leaves[0]).dtype))
