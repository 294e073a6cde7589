"""The processes that hold a mesh: gathering their arrays, and keeping them in step."""

import builtins
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


def everywhere(sharding: Any) -> NamedSharding:
    return NamedSharding(sharding.mesh, PartitionSpec())


def is_key(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(float))
    return not isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def fetch(tree: PyTree) -> PyTree:
    """Whole arrays in NumPy, with keys as their words. Every process of a mesh must call it."""

    return jax.tree.map(lambda x: fetch_array(jax.random.key_data(x) if is_key(x) else x), tree)


def fetch_array(array: Any) -> np.ndarray:
    if not getattr(array, "is_fully_addressable", True):
        array = jax.device_put(array, everywhere(array.sharding))
    return np.asarray(array)


@functools.partial(jax.jit, static_argnums=1)
def _first_row(rows: Array, sharding: NamedSharding) -> Array:
    return jax.lax.with_sharding_constraint(rows[0], everywhere(sharding))


class Team:
    """The processes that hold a mesh's devices. That of the first device leads.

    Only the leader touches files and reads the clock, and the others follow its word: a process
    that took another turn would leave the rest waiting for ever.
    """

    def __init__(self, sharding: Any) -> None:
        self._sharding: Any = sharding
        self.is_alone: bool = sharding is None or sharding.is_fully_addressable
        self.leads: bool = (
            self.is_alone or self._sharding.mesh.devices[0].process_index == jax.process_index()
        )

    def _broadcast(self, row: np.ndarray) -> np.ndarray:
        shape = (self._sharding.num_devices, len(row))
        rows = jax.make_array_from_callback(shape, self._sharding, lambda _: row[None])
        return np.asarray(_first_row(rows, self._sharding))

    def agree(self, flag: bool) -> bool:
        """The leader's `flag`."""
        return flag if self.is_alone else bool(self._broadcast(np.array([flag], np.uint8))[0])

    def share(self, *numbers: int) -> tuple[int, ...]:
        """The leader's `numbers`."""
        if self.is_alone:
            return numbers
        return tuple(self._broadcast(np.array(numbers, "<i8").view(np.uint8)).view("<i8").tolist())

    def delegate(self, task: Callable[[], bytes | None]) -> bytes | None:
        """Have the leader do `task`. All get its bytes, or raise if it failed."""
        if self.is_alone:
            return task()
        answer, failure = None, None
        try:
            answer = task() if self.leads else None
        except Exception as error:
            answer, failure = f"{type(error).__name__} {error}".encode(), error
        if not self.agree(answer is not None):
            return None
        size = self._broadcast(np.array([len(answer or b"")], "<u8").view(np.uint8)).view("<u8")
        content = np.frombuffer(answer or bytes(int(size[0])), np.uint8)
        answer = self._broadcast(content).tobytes() if size[0] else b""
        if self.agree(failure is not None):
            kind, _, message = answer.decode().partition(" ")
            raise failure or getattr(builtins, kind, RuntimeError)(message)
        return answer
