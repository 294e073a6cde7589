"""Reading what a log density returns, be it traced by JAX or called on the host."""

import functools
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.trees import namespace


def split_return(returned: Any, has_aux: bool) -> tuple[Any, PyTree]:
    """The value and the `aux`, which is None unless it was asked for."""
    if has_aux:
        if isinstance(returned, tuple | list) and len(returned) == 2:
            return returned[0], returned[1]
        raise TypeError(
            "With `has_aux=True`, `logdensity` must return a pair `(value, aux)`; it returned "
            f"{reprlib.repr(returned)}."
        )
    if isinstance(returned, tuple) and len(returned) > 1:
        raise TypeError(
            f"`logdensity` must return one value, but it returned a tuple of {len(returned)}. To "
            "keep extras for each draw, return `(value, aux)` and pass `has_aux=True` to `sample`."
        )
    return returned, None


def read_value(value: Any, shape: tuple[int, ...] = ()) -> Any:
    """`value` as an array of `shape`. Axes of length 1 say nothing, and are dropped."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not _holds(array.dtype, "real floating", "integral"):
        due = "real numbers" if shape else "a real scalar"
        raise TypeError(f"`logdensity` must return {due}; it returned {reprlib.repr(value)}.")
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        due = f"shape {shape}, one value for each position" if shape else "a scalar"
        raise ValueError(
            f"`logdensity` must return {due}, but it returned shape {array.shape}. If these are "
            f"terms of the log density, `sum` them{' for each position' if shape else ''}."
        )
    return array.reshape(shape)


def read_aux(aux: PyTree) -> PyTree:
    """Every leaf as an array. On the host it is a copy, since a function may reuse its buffers."""

    def convert(leaf: Any) -> Any:
        array = namespace(leaf).array(leaf)
        if not _holds(array.dtype, "numeric", "bool"):
            raise TypeError(
                "`logdensity` must return an `aux` of numbers and arrays; it holds "
                f"{reprlib.repr(leaf)}."
            )
        return array

    return jax.tree.map(convert, aux)


@functools.cache
def _holds(dtype: Any, *kinds: str) -> bool:
    if jnp.issubdtype(dtype, jax.dtypes.extended) or dtype.kind in "OSUmM":
        return False
    return jnp.isdtype(dtype, kinds)
