"""A result's draws on the host, one named column for each scalar: what tables and plots show."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.trees import is_traced
from .._problem.space import leaf_names
from .fields import AbstractResult


def is_concrete(result: AbstractResult) -> bool:
    """Whether every field holds numbers that this process can read."""

    def readable(leaf: Any) -> bool:
        if is_traced(leaf):
            return False
        if isinstance(leaf, jax.Array):
            return leaf.is_fully_addressable or leaf.is_fully_replicated
        return isinstance(leaf, np.ndarray | np.generic)

    leaves = jax.tree.leaves(result)
    return (
        all(map(readable, leaves))
        and result.status is not None
        and np.ndim(result.logdensity) == np.ndim(result.status) + 2
    )


def require_one_run(result: AbstractResult, caller: str) -> None:
    if not is_concrete(result):
        raise ValueError(
            f"`{caller}` needs the numbers of a result: call it outside `jax.jit` and `jax.vmap`, "
            "and gather draws that are spread over several hosts."
        )
    if np.ndim(result.status):
        raise ValueError(
            f"`{caller}` takes one run, but this result holds a batch of shape "
            f"{np.shape(result.status)}. Pick one with `jax.tree.map(lambda x: x[i], result)`."
        )


def column_names(result: AbstractResult) -> list[str]:
    """A name for each scalar of a draw, such as `beta[0]` or, with coords, `beta[age]`."""
    dims, coords = dict(result.labels.dims), dict(result.labels.coords)
    names = []
    for name, leaf in zip(leaf_names(result.draws), jax.tree.leaves(result.draws), strict=True):
        shape = leaf.shape[2:]
        axes = dims.get(name, (None,) * len(shape))
        ticks = [coords.get(axis or "", range(n)) for axis, n in zip(axes, shape, strict=True)]
        for index in np.ndindex(shape):
            inside = ", ".join(str(tick[i]) for tick, i in zip(ticks, index, strict=True))
            names.append(f"{name}[{inside}]" if index else name)
    return names


def columns(tree: PyTree, num_leading: int) -> list[np.ndarray]:
    """A view of each scalar, in the order of `column_names`, with the leading axes kept."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return [x[(..., *index)] for x in leaves for index in np.ndindex(x.shape[num_leading:])]


def named_values(result: AbstractResult) -> dict[str, np.ndarray]:
    """The draws, then the derived values: under `aux.` only where a name is taken or a number."""

    def named(tree: PyTree) -> dict[str, np.ndarray]:
        return dict(zip(leaf_names(tree), map(np.asarray, jax.tree.leaves(tree)), strict=True))

    group = named(result.draws)
    for name, values in named({"aux": result.aux}).items():
        short = name.removeprefix("aux.")
        name = name if short in group or short[:1].isdigit() else short
        while name in group:
            name = f"aux.{name}"
        group[name] = values
    return group
