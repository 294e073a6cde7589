"""The kept draws, written block by block into arrays of fixed size."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.arrays import count, mark_steps, put_steps, select, share, xp
from .._base.programs import portable
from .._base.staging import AbstractBatch, AbstractCarried, Partitioned, on_host, replace
from .._base.trees import float_dtype
from .._diagnostics.evidence import Evidence
from .._diagnostics.verdict import HEAVY_WEIGHT, judge_weights
from .._moves.independence import Block

# More of the draws than this at heavy weights are no stray visit, but a neck or a missed mode.
_MOST_IN_ARMS = 0.2


class Kept(AbstractBatch):
    """Each kept transition, with log W at its independence proposal and at its state.

    The second is NaN or −inf unless local moves are made. It has `diverged` if a Hamiltonian move
    has since the last one that was kept.
    """

    position: Float[Array, "chains slots d"]
    log_target: Float[Array, "chains slots"]
    accepted: Bool[Array, "chains slots"]
    log_weights: Float[Array, "chains slots"]
    held_log_weights: Float[Array, "chains slots"]
    diverged: Bool[Array, "chains slots"]
    aux: PyTree = None


class Record(AbstractCarried):
    """Every `thin`-th transition, and sums over all of them. `num_draws` is the present goal."""

    kept: Kept
    evidence: Evidence
    num_accepted: Int[Array, ""]
    num_transitions: Int[Array, ""]
    num_draws: Int[Array, ""]
    thin: Int[Array, ""]

    @classmethod
    def empty(
        cls,
        chains: int,
        num_draws: int,
        dimension: int,
        thin: Any,
        subchains: int,
        aux: PyTree = None,
    ) -> "Record":
        """`aux` has the leading shape (chains, 0)."""
        shape, dtype = (chains, 0), float_dtype()
        scalars, flags = np.zeros(shape, dtype), np.zeros(shape, bool)
        arrays: Any = np.zeros((*shape, dimension), dtype), scalars, flags, scalars, scalars, flags
        zero: Any = np.zeros((), np.int32)
        record = cls(Kept(*arrays, aux=aux), Evidence.empty(), zero, zero, zero, thin)
        return record.extend(num_draws, subchains)

    def extend(self, num_draws: int, subchains: int) -> "Record":
        """Set a higher goal, and make room for it."""
        kept = _pad(self.kept, Partitioned(-(-num_draws // subchains) * subchains))
        return replace(self, kept=kept, num_draws=np.asarray(num_draws, np.int32))

    def remaining(self, subchains: Int[Array, ""]) -> Int[Array, ""]:
        """Transitions of each chain still to make. Every subchain makes equally many."""
        goal, made, thin, subchains = on_host(
            (self.num_draws, self.num_transitions, self.thin, subchains)
        )
        return -(-goal // subchains) * subchains * thin - made

    def num_kept(self, subchains: Int[Array, ""]) -> int:
        """The draws that each chain has so far. Not for a traced record."""
        return int(self.num_transitions) // int(subchains) // int(self.thin) * int(subchains)

    def in_order(self, num_draws: int, subchains: Int[Array, ""]) -> Kept:
        """The draws, subchain after subchain, so that neighbours show their autocorrelation."""
        index, length = xp.arange(num_draws, dtype=xp.int32), -(-num_draws // subchains)
        return jax.tree.map(lambda x: x[:, index % length * subchains + index // length], self.kept)


def _blank(like: Array) -> Any:
    return np.array(np.nan if eqx.is_inexact_array(like) else 0, like.dtype)


@portable
def _pad(kept: Kept, slots: Partitioned) -> Kept:
    def pad(x: Array) -> Array:
        widths = [(0, 0), (0, slots.value - x.shape[1]), *[(0, 0)] * (x.ndim - 2)]
        return xp.pad(x, widths, constant_values=_blank(x))

    return jax.tree.map(pad, kept)


@functools.partial(portable, donate=(0,))
def write(record: Record, block: Block, subchains: Int[Array, ""]) -> Record:
    """Add a block. Each subchain is thinned on its own."""
    steps = xp.arange(block.accepted.shape[1], dtype=xp.int32)
    counted = steps < block.length
    turn, subchain = xp.divmod(record.num_transitions + steps, subchains)
    nowhere, diverged = record.kept.accepted.shape[1], record.kept.diverged
    coming = xp.where(counted, turn // record.thin * subchains + subchain, nowhere)
    slots = xp.where((turn + 1) % record.thin == 0, coming, nowhere)
    if block.diverged is not None:
        diverged = mark_steps(diverged, coming, block.diverged)
    evidence, held = record.evidence.add(block.log_weights, counted[None]), block.held_log_weights
    if held is None:
        held = xp.full_like(block.log_weights, -xp.inf)
    new: Any = block.position, block.log_target, block.accepted, block.log_weights, held, None
    old, new = replace(record.kept, diverged=None), Kept(*new, aux=block.aux)
    kept = jax.tree.map(lambda old, x: put_steps(old, slots, x), old, new)
    return replace(
        record,
        kept=replace(kept, diverged=diverged),
        evidence=evidence,
        num_accepted=record.num_accepted + count(block.accepted & counted[None]),
        num_transitions=record.num_transitions + block.length,
    )


@portable
def has_lingered(record: Record, subchains: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether a full record has a few visits to heavy weights, too long or too rare to weigh."""
    held = record.in_order(record.kept.accepted.shape[1], subchains).held_log_weights.ravel()
    is_arm = share(held > record.evidence.log_value + math.log(HEAVY_WEIGHT)) < _MOST_IN_ARMS
    return is_arm & (judge_weights(record.evidence, xp.zeros(()), held) != 0)


@portable
def thinned(record: Record, subchains: Int[Array, ""]) -> Record:
    """As if it had been thinned twice as much all along, which leaves half of it to fill."""
    slots = xp.arange(record.kept.accepted.shape[1], dtype=xp.int32)
    sources = (2 * (slots // subchains) + 1) * subchains + slots % subchains

    def every_other(x: Array, sources: Array = sources) -> Array:
        taken = xp.take(x, sources, axis=1, mode="clip")
        return select((sources < len(slots))[None], taken, _blank(x))

    kept = jax.tree.map(every_other, record.kept)
    diverged = kept.diverged | every_other(record.kept.diverged, sources - subchains)
    return replace(record, kept=replace(kept, diverged=diverged), thin=2 * record.thin)
