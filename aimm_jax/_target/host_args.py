"""The `args` of a density on the host, which must reach it as they were given."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.staging import Partitioned, replace

# JAX has no longer floats, and takes no other byte order.
_CARRIED = frozenset(map(np.dtype, "?bBhHiIlLqQefdFD"))


def _is_carried(leaf: Any) -> bool:
    """A subclass of NumPy's arrays would lose its mask or its units on the way through JAX."""
    is_plain = type(leaf) is np.ndarray or isinstance(leaf, np.generic | int | float)
    return np.asarray(leaf).dtype in _CARRIED if is_plain else isinstance(leaf, jax.Array)


class HostArgs(Partitioned):
    """`value` is what JAX makes of them. An array that it narrows also travels as 32-bit `words`.

    So new numbers compile nothing, as they would if they were left out of the trace.
    """

    words: tuple[Any, ...]
    dtypes: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        super().__init__(tree, _is_carried)
        parts = list(map(_split, self.arrays))
        self.arrays, self.words, self.dtypes = (tuple(x[i] for x in parts) for i in range(3))

    @property
    def exact(self) -> PyTree:
        """On the host, the values with all their digits."""
        arrays = (
            x if words is None else np.array(words, order="C").view(dtype)[..., 0][()]
            for x, words, dtype in zip(self.arrays, self.words, self.dtypes, strict=True)
        )
        return replace(self, arrays=tuple(arrays)).value


def _split(leaf: Any) -> tuple[Any, np.ndarray | None, np.dtype | None]:
    if leaf is None or isinstance(leaf, jax.Array):
        return leaf, None, None
    array = np.asarray(leaf, order="C")
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype:
        return leaf, None, None
    with np.errstate(over="ignore"):
        return array.astype(narrow), array[..., None].view(np.uint32), array.dtype
