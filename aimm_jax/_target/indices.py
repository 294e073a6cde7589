"""Indices out of range in a density, which JAX clamps or drops without a word.

One is a mistake only if it reaches the density's value. Masked and padded data have many that do
not, and `checkify` objects to those too. So the density is evaluated again with each stray index
sent to the other end of its array, and the two values are compared.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.extend.source_info_util import summarize
from jaxtyping import Array

from .._base.jaxprs import apply, equations, rewritten
from .._base.traced import Traced


def misdirected(density: Traced, among: list[Any] | None = None) -> Traced | None:
    """The density with its stray indices moved, in these equations or all. None if it has none."""

    def rule(equation: Any) -> Callable[..., Any] | None:
        return _redirect(equation) if among is None or any(equation is e for e in among) else None

    jaxpr = rewritten(density.jaxpr, rule)
    return None if jaxpr is density.jaxpr else density.with_jaxpr(jaxpr)


def indexing_lines(density: Traced) -> dict[str, list[Any]]:
    """The equations that index, by their line in the user's code."""
    lines: dict[str, list[Any]] = {}
    for outer in density.jaxpr.eqns:
        inner = (e for jaxpr in jaxprs_in_params(outer.params) for e in equations(jaxpr))
        for equation in filter(_redirect, (outer, *inner)):
            line = summarize(equation.source_info) or summarize(outer.source_info)
            lines.setdefault(line, []).append(equation)
    return lines


def _redirect(equation: Any) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return functools.partial(_slice, equation)
    if name == "gather" and _strays_unasked(params):
        return functools.partial(_gather, equation)
    if name in ("scatter", "scatter-add") and params["mode"] != jax.lax.GatherScatterMode.CLIP:
        return functools.partial(_scatter, equation)
    return None


def _strays_unasked(params: dict[str, Any]) -> bool:
    """`x[i]` under `vmap` is a gather that clips, and unlike `mode="clip"` collapses no axis.
    `jnp.take` fills with NaN, or with the least integer, unless it is given a value."""
    modes, fill = jax.lax.GatherScatterMode, params["fill_value"]
    if params["mode"] == modes.CLIP:
        return not params["dimension_numbers"].collapsed_slice_dims
    return params["mode"] != modes.FILL_OR_DROP or fill is None or not fill > -(2**31)


def _to_other_end(index: Array, length: int, size: int) -> Array:
    """A slice of several elements is meant to stop at the edge."""
    if size != 1 or length - 1 > jnp.iinfo(index.dtype).max:
        return index
    return jnp.where(index > length - 1, 0, jnp.where(index < 0, length - 1, index))


def _slice(equation: Any, array: Array, *starts: Array) -> Array:
    sizes = equation.params["slice_sizes"]
    return apply(equation, array, *map(_to_other_end, starts, array.shape, sizes))


def _gather(equation: Any, array: Array, indices: Array) -> Array:
    sizes, axes = equation.params["slice_sizes"], equation.params["dimension_numbers"]
    moved = [
        _to_other_end(indices[..., i], array.shape[axis], sizes[axis])
        for i, axis in enumerate(axes.start_index_map)
    ]
    return apply(equation, array, jnp.stack(moved, axis=-1) if moved else indices)


def _scatter(equation: Any, array: Array, indices: Array, updates: Array) -> Array:
    """Padding is often dropped from a sum by its index, so only labels that count from 1 move."""
    axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
    if indices.size:
        lengths, rest = np.array(array.shape)[list(axes)], tuple(range(indices.ndim - 1))
        ends = jnp.broadcast_to(lengths.astype(indices.dtype), indices.shape)
        from_one = (indices.min(rest, keepdims=True) == 1) & (
            indices.max(rest, keepdims=True) == ends
        )
        indices = indices - from_one.astype(indices.dtype)
    return apply(equation, array, indices, updates)
