"""The kept draws, written block by block into arrays of fixed size."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._diagnostics.evidence import Evidence
from ._moves.independence import Block
from ._numerics import count
from ._programs import clerical
from ._staging import AbstractBatch, AbstractCarried, peek, replace
from ._trees import float_dtype


class Kept(AbstractBatch):
    """Each kept transition, with the log weight of its independence proposal."""

    position: Float[Array, "chains slots d"]
    log_target: Float[Array, "chains slots"]
    accepted: Bool[Array, "chains slots"]
    log_weights: Float[Array, "chains slots"]


class Record(AbstractCarried):
    """Every `thin`-th transition, and sums over all of them. `num_draws` is the present goal."""

    kept: Kept
    evidence: Evidence
    num_accepted: Int[Array, ""]
    num_transitions: Int[Array, ""]
    num_draws: Int[Array, ""]
    thin: Int[Array, ""]

    @classmethod
    def empty(cls, chains: int, num_draws: int, dimension: int, thin: Any, lanes: int) -> "Record":
        shape, dtype = (chains, 0), float_dtype()
        scalars: Any = np.zeros(shape, dtype)
        arrays: Any = (
            np.zeros((*shape, dimension), dtype),
            scalars,
            np.zeros(shape, bool),
            scalars,
        )
        zero: Any = np.zeros((), np.int32)
        return cls(Kept(*arrays), Evidence.empty(), zero, zero, zero, thin).extend(num_draws, lanes)

    def extend(self, num_draws: int, lanes: int) -> "Record":
        """Set a higher goal, and make room for it."""
        kept = _pad(self.kept, _Size(-(-num_draws // lanes) * lanes))
        return replace(self, kept=kept, num_draws=np.asarray(num_draws, np.int32))

    def remaining(self, lanes: Int[Array, ""]) -> Int[Array, ""]:
        """Transitions of each chain still to make. Every lane makes equally many."""
        goal, made, thin, lanes = peek((self.num_draws, self.num_transitions, self.thin, lanes))
        return -(-goal // lanes) * lanes * thin - made

    def in_order(self, num_draws: int, lanes: Int[Array, ""]) -> Kept:
        """The draws, lane after lane, so that neighbouring draws show their autocorrelation."""
        index, length = jnp.arange(num_draws, dtype=jnp.int32), -(-num_draws // lanes)
        return jax.tree.map(lambda x: x[:, index % length * lanes + index // length], self.kept)


class _Size(eqx.Module):
    value: int = eqx.field(static=True)


@clerical
def _pad(kept: Kept, slots: _Size) -> Kept:
    def pad(x: Array) -> Array:
        widths = [(0, 0), (0, slots.value - x.shape[1]), (0, 0)][: x.ndim]
        return jnp.pad(x, widths, constant_values=False if x.dtype == bool else jnp.nan)

    return jax.tree.map(pad, kept)


@functools.partial(clerical, donate=(0,))
def write(record: Record, block: Block, lanes: Int[Array, ""]) -> Record:
    """Add a block. Each lane is thinned on its own."""
    steps = jnp.arange(block.accepted.shape[1], dtype=jnp.int32)
    counted = steps < block.length
    turn, lane = jnp.divmod(record.num_transitions + steps, lanes)
    keep = counted & ((turn + 1) % record.thin == 0)
    slots = jnp.where(keep, turn // record.thin * lanes + lane, record.kept.accepted.shape[1])
    evidence = record.evidence.add(block.log_weights, counted[None])
    if block.held_log_weights is not None:
        evidence = evidence.compare(block.held_log_weights, counted[None])
    new = Kept(block.position, block.log_target, block.accepted, block.log_weights)
    return replace(
        record,
        kept=jax.tree.map(lambda old, x: old.at[:, slots].set(x, mode="drop"), record.kept, new),
        evidence=evidence,
        num_accepted=record.num_accepted + count(block.accepted & counted[None]),
        num_transitions=record.num_transitions + block.length,
    )
