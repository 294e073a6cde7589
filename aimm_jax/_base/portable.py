"""Array code that runs in NumPy outside `jit`, where it compiles nothing, and in JAX inside it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .processes import fetch, fetch_array, is_key
from .staging import is_eager, on_cpu

T = TypeVar("T")
Values = Any

_CACHED_ELEMENTS = 2**15


def arrays() -> Any:
    """`numpy` outside every transformation, else `jax.numpy`."""
    return np if is_eager() else jnp


def on_arrays(tree: T) -> T:
    """`tree` for `arrays()` to work on, its keys apart. Every process of a mesh must call it."""
    return jax.tree.map(_in_numpy, tree) if is_eager() else tree


def _in_numpy(leaf: Any) -> Any:
    return leaf if isinstance(leaf, np.ndarray) or is_key(leaf) else fetch_array(leaf)


def quietly() -> np.errstate:
    """Let NumPy overflow without a word, as JAX does."""
    return np.errstate(all="ignore")


def in_numpy(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of JAX's arrays that is written with `arrays()`."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> T:
        if not is_eager():
            return function(*jax.tree.map(jnp.asarray, arguments))
        with quietly():
            return jax.device_put(function(*fetch(arguments)))

    return wrapped


def portable(step: Callable[..., T]) -> Callable[..., T]:
    """For a step that is written with `arrays()`, and returns the like of its first argument."""
    nested = jax.jit(step)

    def narrow(new: Any, old: Any) -> Any:
        return new if is_key(old) else np.asarray(new, old.dtype)

    @functools.wraps(step)
    def wrapped(state: T, *more: Any) -> T:
        if not is_eager():
            return nested(state, *more)
        with quietly():
            old, structure = jax.tree.flatten(state)
            new = step(structure.unflatten(map(_in_numpy, old)), *more)
            # NumPy widens types where JAX does not.
            return structure.unflatten(map(narrow, structure.flatten_up_to(new), old))

    return wrapped


def times(number: int, step: Callable[[Values, T], T], carry: T) -> T:
    """`for i in range(number): carry = step(i, carry)`; JAX can differentiate it."""
    if not is_eager():
        return jax.lax.fori_loop(np.int32(0), np.int32(number), step, carry, unroll=not on_cpu())
    for i in range(number):
        carry = step(i, carry)
    return carry


def by_rows(function: Callable[[Values], T], rows: Values) -> T:
    """For a function of each row alone. NumPy takes a few at a time, so that its temporary arrays
    stay in the cache."""
    if not is_eager():
        return function(rows)
    parts = map(function, np.array_split(rows, 1 + rows.size // _CACHED_ELEMENTS))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def choose(flag: Values, chosen: T, otherwise: T) -> T:
    """One of two pytrees, by a scalar flag."""
    if is_eager():
        return chosen if flag else otherwise
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def ratio(a: Values, b: Values) -> Values:
    """a / b for b ≥ 0, and zero where b is."""
    xp = arrays()
    return xp.where(b > 0, a / xp.where(b > 0, b, 1), 0)
