"""Reading the pytrees that users type: numbers, lists, prefixes and mixed precisions.

Concrete values stay in NumPy, where they can be checked and cost no compilation.
"""

from collections.abc import Callable
from numbers import Real
from types import ModuleType

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(float))
    return not isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def namespace(tree: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is traced, else `numpy`."""
    return jnp if is_traced(tree) else np


def float_dtype() -> np.dtype:
    """The precision of all sampling: float64 if JAX has it on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def _is_list_of_numbers(node: object) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(x, Real) or _is_list_of_numbers(x) for x in node)
    )


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn every leaf, and every list of plain numbers, into a float array."""

    def convert(leaf: object) -> Array | np.ndarray:
        xp = namespace(leaf)
        try:
            array = xp.asarray(leaf)
        except (TypeError, ValueError):
            array = None
        if array is None or not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
            raise TypeError(f"`{name}` must hold real numbers or arrays of them; found {leaf!r}.")
        return array.astype(float_dtype())

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def describe(tree: PyTree) -> str:
    """A pytree's structure and shapes, for error messages."""
    return str(jax.tree.map(lambda leaf: f"shape {np.shape(leaf)}", tree)).replace("'", "")


def broadcast_like(tree: PyTree, like: PyTree, name: str) -> PyTree:
    """Expand `tree`, a prefix of `like`, to the structure and shapes of `like`."""
    arrays = as_arrays(tree, name)
    if isinstance(tree, tuple) and jax.tree.structure(like) == jax.tree.structure(0):
        arrays = as_arrays(list(tree), name)
    elif isinstance(tree, list) and isinstance(like, list | tuple):
        arrays = type(like)(as_arrays(item, name) for item in tree)

    def expand(leaf: Array | np.ndarray, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: namespace(leaf).broadcast_to(leaf, x.shape), subtree)

    try:
        return jax.tree.map(expand, arrays, like)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` has {describe(arrays)}, which does not broadcast to the position's "
            f"{describe(like)}. Give it the same structure, or a prefix of it."
        ) from error


def broadcast_trees(**trees: PyTree) -> tuple[PyTree, ...]:
    """Broadcast pytrees against one another, in structure and in shape."""
    arrays = [as_arrays(tree, name) for name, tree in trees.items()]
    fullest = max(arrays, key=lambda tree: jax.tree.structure(tree).num_nodes)

    def widen(leaf: Array | np.ndarray, subtree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: np.broadcast_to(0.0, np.broadcast_shapes(leaf.shape, x.shape)), subtree
        )

    for name, tree in zip(trees, arrays, strict=True):
        if isinstance(trees[name], list) and isinstance(fullest, list | tuple):
            continue
        try:
            fullest = jax.tree.map(widen, tree, fullest)
        except (TypeError, ValueError) as error:
            found = "; ".join(
                f"`{n}` has {describe(t)}" for n, t in zip(trees, arrays, strict=True)
            )
            raise ValueError(f"The start's parameters must broadcast together: {found}.") from error
    return tuple(broadcast_like(tree, fullest, name) for name, tree in trees.items())


def meeting_points(low: PyTree, high: PyTree, like: PyTree) -> PyTree:
    """Like `like`: the value where `low` equals `high`; NaN elsewhere, or if either is traced.

    They are compared as given, since rounding to float32 can close a narrow interval.
    """

    def known(leaf: Array | np.ndarray) -> Array | np.ndarray:
        return np.full(leaf.shape, np.nan) if is_traced(leaf) else leaf

    dtype = float_dtype()
    with jax.enable_x64(True):
        low, high = (broadcast_like(jax.tree.map(known, x), like, "bounds") for x in (low, high))
    return jax.tree.map(
        lambda a, b: np.where((a == b) & np.isfinite(a), a, np.nan).astype(dtype), low, high
    )


def require(holds: Callable[[np.ndarray], np.ndarray], tree: PyTree, expectation: str) -> None:
    """Raise unless `holds` is true of every element. Traced values cannot be checked."""
    for leaf in jax.tree.leaves(tree):
        if not is_traced(leaf):
            values = np.asarray(leaf)
            wrong = values[~holds(values)]
            if wrong.size:
                raise ValueError(f"{expectation}; got {wrong.flat[0]}.")
