"""A mesh of devices: its checks, what lies across it, and the processes that hold it."""

import builtins
import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .staging import AbstractBatch, is_eager, platform, replace
from .trees import float_dtype, is_key, is_traced

T = TypeVar("T")


def read_mesh(mesh: Mesh | None, num_chains: int, inputs: PyTree) -> NamedSharding | None:
    """The sharding of a batch's leading axis. The compiler lays out all else, so it is `Auto`."""
    refuse_float64_on_tpu(mesh)
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as "
            f'`jax.make_mesh((jax.device_count(),), ("chains",))`; got {mesh!r}.'
        )
    if len(mesh.axis_names) != 1:
        raise ValueError(
            f"`mesh` must have one axis; got {dict(mesh.shape)}. "
            'Flatten it: `jax.sharding.Mesh(mesh.devices.ravel(), "chains")`.'
        )
    _require_divisible("num_chains", num_chains, mesh.size)
    automatic: Mesh | AbstractMesh = Mesh(
        mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,)
    )
    traced = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs) if is_traced(x))
    meshes = (jax.sharding.get_abstract_mesh(), *traced)
    if not is_eager() and any(other.explicit_axes for other in meshes):
        # The caller's program names the devices already, and may not name them in two ways.
        automatic = automatic.abstract_mesh
    return NamedSharding(automatic, PartitionSpec(*mesh.axis_names))


def refuse_float64_on_tpu(mesh: Mesh | None = None) -> None:
    """Its compiler would fail on a sort or a factorisation, in words that do not name the cause."""
    chosen = mesh.devices.flat[0].platform if isinstance(mesh, Mesh) else platform()
    if chosen == "tpu" and float_dtype() == np.float64:
        raise ValueError(
            'A TPU has no float64. Turn it off, with `jax.config.update("jax_enable_x64", False)`, '
            'or run on the CPU, inside `with jax.default_device("cpu"):` and with no `mesh`.'
        )


def _require_divisible(name: str, number: int, devices: int) -> None:
    if number % devices:
        raise ValueError(
            f"`{name}` must be a multiple of the {devices} devices of `mesh`; it is {number}. "
            f"Try {name}={-(-number // devices) * devices}."
        )


def within(sharding: NamedSharding | None) -> contextlib.AbstractContextManager[object]:
    """Put our view of the mesh in place of one that the caller has set with `jax.set_mesh`."""
    if sharding is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    mesh: Any = sharding.mesh
    return jax.set_mesh(mesh) if is_eager() else jax.sharding.use_abstract_mesh(mesh.abstract_mesh)


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Hide a mesh that the caller has set."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def hand_back(result: T, mesh: Mesh | None) -> T:
    """Under `jax.set_mesh`, arrays must have the axis types of the caller's mesh, and not ours."""
    if mesh is None or not jax.sharding.get_abstract_mesh().explicit_axes:
        return result

    def lay(tree: PyTree, *axes: str) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return (jax.device_put if is_eager() else jax.sharding.reshard)(tree, sharding)

    by_chain = {name: getattr(result, name) for name in ("draws", "logdensity", "is_accepted")}
    rest = lay(replace(result, **dict.fromkeys(by_chain)))
    return replace(rest, **lay(by_chain, *mesh.axis_names))


def everywhere(sharding: NamedSharding) -> NamedSharding:
    return NamedSharding(sharding.mesh, PartitionSpec())


def place(tree: T, sharding: NamedSharding | None) -> T:
    """Shard the leading axis of every batch, and copy all else to every device."""
    if sharding is None:
        return jax.device_put(tree) if is_eager() else tree

    def shard(leaf: Array) -> Array:
        _require_divisible("num_walkers", len(leaf), sharding.num_devices)
        return put(leaf, sharding)

    def is_batch(node: object) -> bool:
        return isinstance(node, AbstractBatch)

    whole = everywhere(sharding)
    return jax.tree.map(
        lambda node: jax.tree.map(shard, node) if is_batch(node) else put(node, whole),
        tree,
        is_leaf=is_batch,
    )


def put(leaf: Array, sharding: NamedSharding) -> Array:
    if not is_eager():
        if jax.typeof(leaf).sharding.mesh.explicit_axes:
            leaf = jax.sharding.reshard(leaf, everywhere(sharding))
        return jax.lax.with_sharding_constraint(leaf, sharding)
    if isinstance(leaf, jax.Array) and leaf.sharding == sharding:
        return leaf
    if sharding.is_fully_addressable or not getattr(leaf, "is_fully_addressable", True):
        return jax.device_put(leaf, sharding)
    # Every process holds this same value. `device_put` would send it round to make sure.
    if is_key(leaf):
        words = put(jax.random.key_data(leaf), sharding)
        return jax.device_put(
            jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf)), sharding
        )
    values = np.asarray(leaf)
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])


def fetch(tree: PyTree) -> PyTree:
    """Whole arrays in NumPy, with keys as their words. Every process of a mesh must call it."""

    def one(leaf: Array) -> np.ndarray:
        array: Any = jax.random.key_data(leaf) if is_key(leaf) else leaf
        if not getattr(array, "is_fully_addressable", True):
            array = jax.device_put(array, everywhere(array.sharding))
        return np.asarray(array)

    return jax.tree.map(one, tree)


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

    def share(self, *numbers: int) -> tuple[int, ...]:
        """The leader's `numbers`."""
        if self.is_alone:
            return numbers
        return tuple(self._broadcast(np.array(numbers, "<i8").view(np.uint8)).view("<i8").tolist())

    def agree(self, flag: bool) -> bool:
        """The leader's `flag`."""
        return bool(self.share(flag)[0])

    def delegate(self, task: Callable[[], bytes | None]) -> bytes | None:
        """Have the leader do `task`. All get its bytes, or raise if it failed."""
        if self.is_alone:
            return task()
        failure = None
        try:
            answer = task() if self.leads else None
        except Exception as error:
            answer, failure = f"{type(error).__name__} {error}".encode(), error
        size, has_failed = self.share(-1 if answer is None else len(answer), failure is not None)
        if size <= 0:
            return None if size else b""
        answer = self._broadcast(np.frombuffer(answer or bytes(size), np.uint8)).tobytes()
        if has_failed:
            kind, _, message = answer.decode().partition(" ")
            raise failure or getattr(builtins, kind, RuntimeError)(message)
        return answer
