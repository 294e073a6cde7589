"""Which arrays lie across a mesh of devices, and which are copied to each."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding

from .processes import everywhere, is_key
from .staging import AbstractBatch, is_eager

T = TypeVar("T")


def require_divisible(name: str, number: int, devices: int) -> None:
    if number % devices:
        raise ValueError(
            f"`{name}` must be a multiple of the {devices} devices of `mesh`; it is {number}. "
            f"Try {name}={-(-number // devices) * devices}."
        )


def place(tree: T, sharding: NamedSharding | None) -> T:
    """Shard the leading axis of every batch, and copy all else to every device."""
    if sharding is None:
        return jax.device_put(tree) if is_eager() else tree

    def shard(leaf: Any) -> Any:
        require_divisible("num_walkers", len(leaf), sharding.num_devices)
        return put(leaf, sharding)

    def is_batch(node: Any) -> bool:
        return isinstance(node, AbstractBatch)

    whole = everywhere(sharding)
    return jax.tree.map(
        lambda node: jax.tree.map(shard, node) if is_batch(node) else put(node, whole),
        tree,
        is_leaf=is_batch,
    )


def put(leaf: Any, sharding: NamedSharding) -> Any:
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
