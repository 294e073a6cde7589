"""A function of one draw at every draw, in batches that fit in memory."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.pool import unsplit
from .._base.staging import Partitioned, on_cpu

# The memory that one batch of draws may take on the device. The values gather on the host.
_BATCH_BYTES = 2**26


def at_each_draw(
    function: Callable[[PyTree, PyTree], PyTree], draws: PyTree, args: PyTree = None
) -> PyTree:
    """`function(draw, args)`. The draws and the values have leading axes chain and draw."""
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
