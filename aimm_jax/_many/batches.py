"""Runs whose calls of one program are made together, as one `vmap` across the devices.

When every run is waiting for a program, the one with the most callers goes. So the runs move stage
by stage, and the few that need a later stage gather at its door while the others pass them by.

A batch is padded to a fixed width, so a set's arithmetic is the same whoever its neighbours are.
Between programs a run's arrays are in NumPy: one read from the devices serves the whole batch.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.stages import Compiled, Traced
from jaxtyping import PyTree

from .._base.processes import fetch, is_key
from .._base.programs import Program
from .._base.staging import on_cpu
from .._run.limits import available_bytes
from .crew import Crew, signature

# The most sets on one device at a time, for a CPU and for an accelerator; and on all of them.
_MOST_EACH, _MOST_RUNS = {True: 1, False: 64}, 256


@dataclasses.dataclass
class _Call:
    program: Program
    arguments: tuple[tuple, dict[str, Any]]
    outputs: PyTree = None
    error: Exception | None = None
    is_made: bool = False


class Batches(Crew):
    calls_singly = False

    def __init__(self, sharding: NamedSharding | None) -> None:
        super().__init__()
        self._sharding, self._each = sharding, 1
        self._num_devices = 1 if sharding is None else sharding.num_devices
        self._waiting: dict[Hashable, list[_Call]] = {}
        self._compiled: dict[Hashable, tuple[Compiled, int]] = {}

    def _num_runs(self, fitting: int) -> int:
        """The width is a power of two for each device, so that few widths are ever compiled."""
        most = min(_MOST_EACH[on_cpu()], min(fitting, _MOST_RUNS) // self._num_devices)
        while 2 * self._each <= most and self._each * self._num_devices < self._num_sets:
            self._each *= 2
        return min(self._each * self._num_devices, fitting)

    def call(self, program: Program, args: tuple, kwargs: dict[str, Any]) -> Any:
        own = _Call(program, (args, kwargs))
        self._waiting.setdefault(signature(program, own.arguments), []).append(own)
        while not own.is_made:
            if self._stop:
                raise KeyboardInterrupt
            if sum(map(len, self._waiting.values())) < self._num_working:
                self._turn.wait()
                continue
            kind = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
            self._serve(kind, self._waiting.pop(kind))
            self._turn.notify_all()
        if own.error is not None:
            raise own.error
        return own.outputs

    def _serve(self, kind: Hashable, calls: list[_Call]) -> None:
        try:
            if kind not in self._compiled:
                self._compiled[kind] = self._compile(calls[0])
        except Exception as error:
            for call in calls:
                call.error = error
        else:
            compiled, width = self._compiled[kind]
            for first in range(0, len(calls), width):
                self._make(compiled, width, calls[first : first + width])
        for call in calls:
            call.is_made = True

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
                calls[0].error = error
            for call in calls if len(calls) > 1 else ():
                self._make(compiled, width, [call])
            return
        for i, call in enumerate(calls):
            call.outputs = structure.unflatten([_like(x, np.array(host[i])) for x, host in columns])


def trace(program: Program, arguments: PyTree, each: int, sharding: NamedSharding | None) -> Traced:
    """`program`, for `each` calls on every device that are like the one with these `arguments`."""
    width = each * (1 if sharding is None else sharding.num_devices)

    def widen(leaf: Any) -> jax.ShapeDtypeStruct:
        one = jax.typeof(leaf)
        shape = width, *one.shape
        return jax.ShapeDtypeStruct(shape, one.dtype, sharding=sharding, weak_type=one.weak_type)

    return _batched(program, each, sharding).jitted(()).trace(jax.tree.map(widen, arguments))


@functools.cache
def _batched(program: Program, each: int, sharding: NamedSharding | None) -> Program:
    def batched(arguments: tuple[tuple, dict[str, Any]]) -> PyTree:
        def many(size: int) -> Any:
            return jax.vmap(lambda one: program.function(*one[0], **one[1]), axis_size=size)

        if sharding is None:
            return many(each)(arguments)
        if not any(x.size for x in jax.tree.leaves(arguments)):
            # XLA cannot compile a `shard_map` of empty arrays alone.
            return many(each * sharding.num_devices)(arguments)
        # The devices exchange nothing, and the loops of each end on their own.
        specs: dict[str, Any] = {"in_specs": sharding.spec, "out_specs": sharding.spec}
        return jax.shard_map(many(each), mesh=sharding.mesh, check_vma=False, **specs)(arguments)

    batched.__name__ = program.function.__name__
    return program.like(batched)


def _bytes_of(compiled: Compiled) -> int:
    sizes = compiled.memory_analysis()
    parts = () if sizes is None else ("argument", "output", "temp")
    return sum(getattr(sizes, f"{part}_size_in_bytes") for part in parts)


def _like(leaf: Any, values: Any) -> Any:
    """NumPy holds a key as its words."""
    if not is_key(leaf):
        return values
    return jax.random.wrap_key_data(values, impl=jax.random.key_impl(leaf))


def _stack(width: int, *leaves: Any) -> Any:
    is_keys = is_key(leaves[0])
    rows = fetch(list(leaves)) if is_keys else list(leaves)
    rows += rows[:1] * (width - len(rows))
    return _like(leaves[0], np.array(rows, None if is_keys else jax.typeof(leaves[0]).dtype))
