"""A result's draws on the host, one named column for each scalar: what tables and plots show."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.trees import is_traced, namespace
from .._diagnostics.status import FATAL
from .._target.model import Labels
from .._target.space import Space, leaf_names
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


def require_draws(result: AbstractResult, caller: str) -> None:
    require_one_run(result, caller)
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no draws for `{caller}`. {result.message}")


def distinct(names: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """The names, with underscores after each that is `taken` or has come before."""
    names, used = list(names), set(taken)
    given = set(names)
    for i, name in enumerate(names):
        while names[i] in used or (names[i] != name and names[i] in given):
            names[i] += "_"
        used.add(names[i])
    return names


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula, nor a table for two cells or rows."""
    name = "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def by_name(tree: PyTree) -> dict[str, np.ndarray]:
    """Each leaf under a name of its own."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return dict(zip(distinct(leaf_names(tree)), leaves, strict=True))


def column_names(result: AbstractResult) -> list[str]:
    """A name for each scalar of a draw, such as `beta[0]` or, with coords, `beta[age]`."""
    dims, coords = dict(result.labels.dims), dict(result.labels.coords)
    names = []
    for name, leaf in by_name(result.draws).items():
        shape = leaf.shape[2:]
        axes = dims.get(name, (None,) * len(shape))
        ticks = [coords.get(axis or "", range(n)) for axis, n in zip(axes, shape, strict=True)]
        for index in np.ndindex(shape):
            inside = ", ".join(str(tick[i]) for tick, i in zip(ticks, index, strict=True))
            names.append(f"{name}[{inside}]" if index else name)
    return distinct(names)


def columns(tree: PyTree, num_leading: int) -> list[np.ndarray]:
    """A view of each scalar, in the order of `column_names`, with the leading axes kept."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return [x[(..., *index)] for x in leaves for index in np.ndindex(x.shape[num_leading:])]


def named_values(result: AbstractResult) -> dict[str, np.ndarray]:
    """The draws, then the derived values: under `aux.` only where a name is taken or a number."""
    group = by_name(result.draws)
    for name, values in by_name({"aux": result.aux}).items():
        short = name.removeprefix("aux.")
        name = name if short in group or short[:1].isdigit() else short
        while name in group:
            name = f"aux.{name}"
        group[name] = values
    return group


def walls(draws: PyTree, space: Space | None, labels: Labels) -> tuple[Any, Any, Any]:
    """Each column's lower wall, its upper wall, and whether it wraps around them."""
    sizes = [math.prod(x.shape[2:]) for x in jax.tree.leaves(draws)]
    parts = [np.tile([-np.inf, np.inf, 0], (size, 1)) for size in sizes]
    supports = {support[0]: support[1:] for support in labels.supports}
    for name, part in zip(distinct(leaf_names(draws)), parts, strict=True):
        for i, values in enumerate(supports.get(name, ())):
            part[:, i] = values
    low, high, wraps = np.concatenate(parts).T
    if labels.links is not None or space is None or (box := space.box) is None:
        return low, high, wraps > 0
    # Each fixed column reads the open walls that follow the box's.
    xp, places = namespace(box), np.full(len(low), space.dimension)
    places[space.free] = np.arange(space.dimension)
    pairs = (box.low, -math.inf), (box.high, math.inf), (box.periodic, False)
    low, high, wraps = (xp.append(xp.asarray(own), free)[places] for own, free in pairs)
    return low, high, wraps


def periods(draws: PyTree, space: Space | None, labels: Labels) -> Any:
    """Each column's period, or zero; None if it is known that no column has one."""
    low, high, wraps = walls(draws, space, labels)
    if not is_traced(wraps) and not wraps.any():
        return None
    return namespace((low, wraps)).where(wraps, high - low, 0)


def sources(result: AbstractResult) -> dict[int, tuple[int, bool]]:
    """For each column that is a function of one coordinate: which, and whether that is its log."""
    space, links = result.mixture.space, result.labels.links
    if space is None:
        return {}
    if links is None:
        return {int(column): (i, False) for i, column in enumerate(space.free)}
    indices = space.unflatten(np.arange(space.dimension))
    found, first, kinds = {}, 0, dict(links)
    for name, leaf in by_name(result.draws).items():
        if name in kinds:
            for offset, index in enumerate(indices[name].flat):
                found[first + offset] = (int(index), kinds[name] == "log")
        first += math.prod(leaf.shape[2:])
    return found
