"""Indices out of range in a density, which JAX clamps without a word.

Only those that the data alone decide are looked at, so the density itself is never evaluated, and
one with no such index compiles nothing. `checkify` would need a position, and objects to clamping
that was asked for.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jaxtyping import Array, Int

from .._base.programs import Jitted, bookkeeping
from .._base.trees import float_dtype
from .target import Target, call_density


class _Place(NamedTuple):
    """A line that indexes, its last index in range, and whether it adds into an array."""

    line: str
    last: int
    adds: bool


# The least and the greatest index.
Extremes = dict[_Place, Int[Array, " 2"]]

# The primitives that run one program once, on their own inputs.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def stray_indices(target: Target) -> str:
    """What to tell the user, or nothing if every index is in range. Outside `jit`."""
    if target.host is not None or not _find.jitted.eval_shape(target):
        return ""
    # JAX has already added the length to a negative index.
    strays = [
        f"{high if high > last else low - last - 1} where the last is {last}, at {line}"
        for (line, last, adds), (low, high) in jax.device_get(_measure(target)).items()
        # Padding is often dropped from a sum in this way, so there only labels from 1 count.
        if ((low, high) == (1, last + 1) if adds else low < 0 or high > last)
    ]
    if not strays:
        return ""
    return (
        f"An index is out of range: {'; '.join(strays)}. JAX clamps or drops it, so the density is "
        "probably not the one that you meant. Labels must count from 0. If those elements go "
        "unused, bring the index into range with `jnp.clip`."
    )


@Jitted
def _find(target: Target) -> Extremes:
    space, found = target.space, {}
    position = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in space.shapes]
    program = jax.make_jaxpr(
        lambda x: call_density(target.function, x, target.args, target.has_aux)
    )(space.structure.unflatten(position))
    _run(program, [None] * len(position), found)
    return found


@bookkeeping
def _measure(target: Target) -> Extremes:
    return _find(target)


def _run(closed: Any, inputs: Sequence[Any], found: Extremes) -> list[Any]:
    """Evaluate what can be of a jaxpr. None stands for a value that depends on the position."""
    program = getattr(closed, "jaxpr", closed)
    known = dict(zip(program.constvars, getattr(closed, "consts", ()), strict=True))
    known |= zip(program.invars, inputs, strict=True)

    def read(variable: Any) -> Any:
        is_literal = isinstance(variable, jax.extend.core.Literal)
        return variable.val if is_literal else known.get(variable)

    for equation in program.eqns:
        values, name = list(map(read, equation.invars)), equation.primitive.name
        _note(equation, values, found)
        if all(x is not None for x in values) and not equation.effects:
            # Not looked into: JAX's own functions of data, such as `searchsorted`, rely on clamps.
            outputs = _bind(equation, values)
        elif name in _CALLS:
            (inner,) = jax.extend.core.jaxprs_in_params(equation.params)
            whole = (x for x in equation.params.values() if getattr(x, "jaxpr", None) is inner)
            outputs = _run(next(whole, inner), values, found)
        else:
            if name == "scan":
                _run_scan(equation.params, values, found)
            continue
        known |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, program.outvars))


def _bind(equation: Any, values: list[Any]) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def _run_scan(params: dict[str, Any], values: list[Any], found: Extremes) -> None:
    """The carry is known in those parts that no step mixes with the position, such as a counter."""
    first, last = params["num_consts"], params["num_consts"] + params["num_carry"]
    constants, carry, rows = values[:first], values[first:last], values[last:]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Extremes]:
        own: Extremes = {}
        after = _run(params["jaxpr"], [*constants, *carry, *row], own)[: len(carry)]
        return _where_known(carry, after), own

    if not params["length"]:
        return
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    while True:
        after, own = jax.eval_shape(step, carry, row)
        if len(jax.tree.leaves(after)) == len(jax.tree.leaves(carry)):
            break
        carry = _where_known(after, carry)
    if own:
        each = jax.lax.scan(step, carry, rows, params["length"], params["reverse"])[1]
        for place, indices in each.items():
            _widen(found, place, indices)


def _where_known(flags: list[Any], values: list[Any]) -> list[Any]:
    return [None if flag is None else x for flag, x in zip(flags, values, strict=True)]


def _note(equation: Any, values: list[Any], found: Extremes) -> None:
    name, params = equation.primitive.name, equation.params
    numbers: Any = params.get("dimension_numbers")
    if name == "dynamic_slice":
        starts = dict(enumerate(values[1:]))
    elif name == "gather" and _clamps_unasked(params) and values[1] is not None:
        starts = {axis: values[1][..., i] for i, axis in enumerate(numbers.start_index_map)}
    elif name == "scatter-add" and values[1] is not None:
        axes = enumerate(numbers.scatter_dims_to_operand_dims)
        starts = {axis: values[1][..., i] for i, axis in axes}
    else:
        return
    shape, line = equation.invars[0].aval.shape, source_info_util.summarize(equation.source_info)
    for axis, indices in starts.items():
        if indices is not None and np.size(indices):
            size = params["slice_sizes"][axis] if "slice_sizes" in params else 1
            _widen(found, _Place(line, shape[axis] - size, name == "scatter-add"), indices)


def _clamps_unasked(params: dict[str, Any]) -> bool:
    """`x[i]` under `vmap` is a gather that clips, and unlike `mode="clip"` collapses no axis."""
    modes = jax.lax.GatherScatterMode
    is_slice = params["mode"] == modes.CLIP and not params["dimension_numbers"].collapsed_slice_dims
    return is_slice or params["mode"] == modes.PROMISE_IN_BOUNDS


def _widen(found: Extremes, place: _Place, indices: Any) -> None:
    indices = jnp.ravel(indices).astype(int)
    indices = jnp.concatenate([indices, found[place]]) if place in found else indices
    found[place] = jnp.stack([indices.min(), indices.max()])
