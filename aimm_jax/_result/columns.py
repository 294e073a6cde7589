"""A result's draws on the host: a named column for each scalar, and a function's value at each."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.jaxprs import unsplit
from .._base.staging import Partitioned, on_cpu
from .._base.trees import is_traced, namespace
from .._diagnostics.convergence import Periods, Values
from .._target.model import Labels, read_names
from .._target.space import Space, leaf_names
from .fields import AbstractResult

# The memory that one batch of draws may take on the device. The values gather on the host.
_BATCH_BYTES = 2**26


def distinct(names: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """The names, with underscores after each that is `taken` or has come before."""
    names, used = list(names), set(taken)
    given = set(names)
    for i, name in enumerate(names):
        while names[i] in used or (names[i] != name and names[i] in given):
            names[i] += "_"
        used.add(names[i])
    return names


def chosen_names(var_names: Sequence[str] | None, known: Collection[str]) -> list[str]:
    """The variables that the user asks for, once each; by default all."""
    names = known if var_names is None else read_names(var_names, known)
    if not names:
        raise ValueError("`var_names` must name at least one variable.")
    return list(dict.fromkeys(names))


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


def walls(draws: PyTree, space: Space | None, labels: Labels) -> tuple[Values, Values, Values]:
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


def periods(draws: PyTree, space: Space | None, labels: Labels) -> Periods | None:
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


def at_each_draw(
    function: Callable[[PyTree, PyTree], PyTree], draws: PyTree, args: PyTree = None
) -> PyTree:
    """`function(draw, args)`, in batches that fit in memory. Leading axes are chain and draw."""
    shape, held = jax.tree.leaves(draws)[0].shape[:2], Partitioned(args)
    size = shape[0] * shape[1]
    draws = jax.tree.map(lambda x: np.asarray(x).reshape(size, *x.shape[2:]), draws)

    @jax.jit
    def mapped(batch: PyTree, held: Partitioned) -> PyTree:
        return jax.vmap(lambda draw: function(draw, held.value))(batch)

    evaluate = jax.jit(functools.partial(unsplit, mapped)) if on_cpu() else mapped

    def take(indices: np.ndarray) -> PyTree:
        return jax.tree.map(lambda x: x[indices], draws)

    for_one = evaluate.lower(take(np.arange(1)), held)
    likes, structure = jax.tree.flatten(for_one.out_info)
    found = [np.empty((size, *x.shape[1:]), x.dtype) for x in likes]
    num_batches = min(-(-size * _bytes(for_one) // _BATCH_BYTES), size)
    length = -(-size // num_batches)
    for first in range(0, size, length):
        # The last batch repeats the last draw, so that all have one shape.
        indices = np.minimum(first + np.arange(length), size - 1)
        for whole, part in zip(found, jax.tree.leaves(evaluate(take(indices), held)), strict=True):
            whole[indices] = part
    return structure.unflatten([x.reshape(*shape, *x.shape[1:]) for x in found])


def _bytes(program: jax.stages.Lowered) -> int:
    """What a call allocates. A backend that does not say is given one draw at a time."""
    memory = program.compile().memory_analysis()
    if memory is None:
        return _BATCH_BYTES
    return max(memory.temp_size_in_bytes + memory.output_size_in_bytes, 1)
