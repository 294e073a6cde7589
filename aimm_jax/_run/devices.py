"""The user's mesh of devices: its checks, and the result's return to it."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._base.placement import require_divisible
from .._base.staging import is_eager, platform, replace
from .._base.trees import float_dtype, is_traced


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
    require_divisible("num_chains", num_chains, mesh.size)
    automatic: Any = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))
    traced = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs) if is_traced(x))
    meshes = (jax.sharding.get_abstract_mesh(), *traced)
    if not is_eager() and any(other.explicit_axes for other in meshes):
        # The caller's program names the devices already, and may not name them in two ways.
        automatic = automatic.abstract_mesh
    return NamedSharding(automatic, PartitionSpec(*mesh.axis_names))


def refuse_float64_on_tpu(mesh: Any = None) -> None:
    """Its compiler would fail on a sort or a factorisation, in words that do not name the cause."""
    chosen = mesh.devices.flat[0].platform if isinstance(mesh, Mesh) else platform()
    if chosen == "tpu" and float_dtype() == np.float64:
        raise ValueError(
            'A TPU has no float64. Turn it off, with `jax.config.update("jax_enable_x64", False)`, '
            'or run on the CPU, inside `with jax.default_device("cpu"):` and with no `mesh`.'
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
