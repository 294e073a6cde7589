"""The `aux` of a function on the host, which stays there.

Its shapes are unknown until the function has been called, and a program needs them sooner. So each
point carries only a serial number, under which its values are kept here.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._base.trees import describe

# The serial number of a point that has no values, since its density is zero.
BLANK = 0


class Derived:
    """Batches of rows, in the order of their serial numbers."""

    def __init__(self) -> None:
        self._like: PyTree = None
        self._batches: list[list[np.ndarray]] = []
        self._next, self._num_kept = BLANK + 1, 0

    def add(self, rows: PyTree, number: int) -> Int[np.ndarray, " n"]:
        """Keep `number` rows, which lie along the leading axis of every leaf."""
        like = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), rows)
        if self._batches:
            require_alike(self._like, like)
        self._like, serials = like, np.arange(self._next, self._next + number, dtype=np.int32)
        self._batches.append([serials, *jax.tree.leaves(rows)])
        self._next += number
        return serials

    def _joined(self) -> list[np.ndarray]:
        if len(self._batches) > 1:
            self._batches = [[np.concatenate(parts) for parts in zip(*self._batches, strict=True)]]
        return self._batches[0]

    @property
    def is_crowded(self) -> bool:
        """Whether the rows have doubled since the last `keep_only`, which then pays."""
        return sum(len(batch[0]) for batch in self._batches) > 2 * self._num_kept

    def keep_only(self, serials: Int[np.ndarray, " n"]) -> None:
        if self._batches:
            wanted = np.isin(self._joined()[0], serials)
            self._batches = [[x[wanted] for x in self._joined()]]
            self._num_kept = int(wanted.sum())

    def look_up(self, serials: Int[np.ndarray, "*batch"]) -> PyTree:
        """The rows. A blank one is NaN, or zero where its dtype has no NaN."""
        if not self._batches:
            return None
        known, *leaves = self._joined()
        found = serials != BLANK
        places = np.searchsorted(known, serials[found])

        def gather(leaf: np.ndarray) -> np.ndarray:
            blank = np.nan if leaf.dtype.kind in "fc" else 0
            rows = np.full((*serials.shape, *leaf.shape[1:]), blank, leaf.dtype)
            rows[found] = leaf[places]
            return rows

        return jax.tree.structure(self._like).unflatten(map(gather, leaves))

    def to_arrays(self) -> list[np.ndarray]:
        return self._joined() if self._batches else []

    def restored(self, arrays: list[np.ndarray]) -> "Derived | None":
        """What gave `to_arrays`, if its rows are like these, whose structure a file cannot hold."""
        restored = Derived()
        if not arrays or not len(arrays[0]):
            return restored
        if [x.shape[1:] for x in arrays[1:]] != [x.shape for x in jax.tree.leaves(self._like)]:
            return None
        restored._like, restored._batches, restored._next = (
            self._like,
            [arrays],
            int(arrays[0][-1]) + 1,
        )
        return restored


def require_alike(one: PyTree, other: Any) -> None:
    def layout(tree: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [leaf.shape for leaf in leaves]

    if layout(one) != layout(other):
        raise ValueError(
            "`aux` must have the same structure and shapes wherever the density is positive; it "
            f"had {describe(one)}, and then {describe(other)}."
        )
