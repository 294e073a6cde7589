"""A mesh of devices: which arrays lie across it."""

import contextlib
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._base.processes import everywhere, is_key
from .._base.staging import AbstractBatch, is_eager, replace
from .._base.trees import is_traced

T = TypeVar("T")


def read_mesh(mesh: Mesh | None, num_chains: int, inputs: PyTree) -> NamedSharding | None:
    """The sharding of a batch's leading axis. The compiler lays out all else, so it is `Auto`."""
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
    automatic: Any = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))
    traced = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs) if is_traced(x))
    meshes = (jax.sharding.get_abstract_mesh(), *traced)
    if not is_eager() and any(other.explicit_axes for other in meshes):
        # The caller's program names the devices already, and may not name them in two ways.
        automatic = automatic.abstract_mesh
    return NamedSharding(automatic, PartitionSpec(*mesh.axis_names))


def _require_divisible(name: str, number: int, devices: int) -> None:
    if number % devices:
        raise ValueError(
            f"`{name}` must be a multiple of the {devices} devices of `mesh`; it is {number}. "
            f"Try {name}={-(-number // devices) * devices}."
        )


def within(sharding: NamedSharding | None) -> contextlib.AbstractContextManager[Any]:
    """Put our view of the mesh in place of one that the caller has set with `jax.set_mesh`."""
    if sharding is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    mesh: Any = sharding.mesh
    return jax.set_mesh(mesh) if is_eager() else jax.sharding.use_abstract_mesh(mesh.abstract_mesh)


def hand_back(result: Any, mesh: Mesh | None) -> Any:
    """Under `jax.set_mesh`, arrays must have the axis types of the caller's mesh, and not ours."""
    if mesh is None or not jax.sharding.get_abstract_mesh().explicit_axes:
        return result

    def lay(tree: PyTree, *axes: str) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return (jax.device_put if is_eager() else jax.sharding.reshard)(tree, sharding)

    by_chain = {name: getattr(result, name) for name in ("draws", "logdensity", "is_accepted")}
    rest = lay(replace(result, **dict.fromkeys(by_chain)))
    return replace(rest, **lay(by_chain, *mesh.axis_names))


def place(tree: T, sharding: NamedSharding | None) -> T:
    """Shard the leading axis of every batch, and copy all else to every device."""
    if sharding is None:
        return jax.device_put(tree) if is_eager() else tree

    def shard(leaf: Any) -> Any:
        _require_divisible("num_walkers", len(leaf), sharding.num_devices)
        return _put(leaf, sharding)

    def is_batch(node: Any) -> bool:
        return isinstance(node, AbstractBatch)

    whole = everywhere(sharding)
    return jax.tree.map(
        lambda node: jax.tree.map(shard, node) if is_batch(node) else _put(node, whole),
        tree,
        is_leaf=is_batch,
    )


def _put(leaf: Any, sharding: NamedSharding) -> Any:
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
        words = _put(jax.random.key_data(leaf), sharding)
        return jax.device_put(
            jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf)), sharding
        )
    values = np.asarray(leaf)
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])
