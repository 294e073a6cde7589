"""The table of peaks that scouts have reached, and what it says of the search."""

import math
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import logsumexp, take, xp
from .._base.staging import AbstractCarried
from .._base.trees import float_dtype
from .._proposal.mixture import Mixture, squared_norms
from .constants import LOST_WEIGHT, MATTERS, SURPRISE, SURPRISE_SHARE, num_peaks

# The origin of a scout that sets out from a guess. No basin has this label.
GUESSED = -2


class Match(AbstractCarried):
    """For each point, the peak whose normal approximation is highest there.

    `depth` is how far that approximation has fallen, and `excess` how far log π lies above it.
    """

    slot: Int[Array, " n"]
    depth: Float[Array, " n"]
    excess: Float[Array, " n"]

    @property
    def tolerance(self) -> Float[Array, " n"]:
        """The excess that a peak may leave unexplained. It grows linearly with the depth."""
        return SURPRISE + SURPRISE_SHARE * self.depth

    @property
    def is_explained(self) -> Bool[Array, " n"]:
        return self.excess < self.tolerance


class Peaks(AbstractCarried):
    """`shapes` has a Student t for each peak, with the peak's log mass for its log weight.

    That mass is the normal approximation's until the peak is weighed. `efficiency` is then the
    effective share of the draws that weighed it, and zero before. Peaks with no valley between
    them have the same label in `basins`, and make one mode.
    """

    shapes: Mixture
    heights: Float[Array, " slots"]
    hits: Int[Array, " slots"]
    basins: Int[Array, " slots"]
    efficiency: Float[Array, " slots"]

    @classmethod
    def empty(cls, dimension: int, df: int) -> "Peaks":
        slots = num_peaks(dimension)
        reals: Any = np.zeros(slots, float_dtype())
        counts: Any = np.zeros(slots, np.int32)
        return cls(Mixture.empty(slots, dimension, df), reals, counts, counts, reals)

    @property
    def log_masses(self) -> Float[Array, " slots"]:
        return xp.where(self.shapes.active, self.shapes.log_weights, -np.inf)

    @property
    def is_weighed(self) -> Bool[Array, " slots"]:
        return self.shapes.active & (self.efficiency > 0)

    @property
    def together(self) -> Bool[Array, "slots slots"]:
        """Whether peak j is active and in the basin of peak i, at [i, j]."""
        return (self.basins[:, None] == self.basins[None]) & self.shapes.active[None]

    @property
    def is_mode(self) -> Bool[Array, " slots"]:
        """Whether a peak has been weighed, and is the heaviest of its basin."""
        masses = xp.where(self.is_weighed, self.log_masses, -np.inf)
        return self.is_weighed & ~xp.any(self.together & (masses[None] > masses[:, None]), axis=1)

    def log_total(self, log_known: Float[Array, ""] | float = -np.inf) -> Float[Array, ""]:
        """The log mass of all modes, or a known log evidence if that is more."""
        total = logsumexp(xp.where(self.is_mode, self.log_masses, -np.inf))
        return xp.maximum(total, log_known)

    def shares(self, log_known: Float[Array, ""] | float = -np.inf) -> Float[Array, " slots"]:
        """Each mode's share of the mass, at its heaviest peak."""
        return xp.where(self.is_mode, xp.exp(self.log_masses - self.log_total(log_known)), 0)

    def matter(self, log_known: Float[Array, ""] | float = -np.inf) -> Bool[Array, " slots"]:
        """Whether each peak is the heaviest of a mode whose share of the mass matters."""
        return self.shares(log_known) > MATTERS

    @property
    def basin_hits(self) -> Int[Array, " slots"]:
        """For each peak, the hits of all the peaks in its basin."""
        return xp.sum(xp.where(self.together, self.hits[None], 0), axis=1, dtype=np.int32)

    def rarest_hits(self, log_known: Float[Array, ""] | float = -np.inf) -> Int[Array, ""]:
        """The fewest hits such that the modes with no more hold a share that matters; or zero.

        As in Good and Turing's estimate, what was seen once stands for what was not seen at all.
        """
        hits, shares = self.basin_hits, self.shares(log_known)
        matter = xp.sum(xp.where(hits[None] <= hits[:, None], shares[None], 0), axis=1) > MATTERS
        return xp.where(xp.any(matter), xp.min(xp.where(matter, hits, xp.max(hits))), 0)

    def is_lost(self, log_proposal: Float[Array, " slots"], log_evidence: Array | float) -> Array:
        """Whether a proposal, whose log density at the peaks is given, all but misses each."""
        return self.heights - log_proposal > log_evidence + math.log(LOST_WEIGHT)

    def lost_share(self, log_proposal: Float[Array, " slots"], log_evidence: Array) -> Array:
        """The share of the mass in modes whose peaks, where log Q is given, it all but misses."""
        lost = self.is_lost(log_proposal, log_evidence)
        # Peaks with no valley between them may share one mass, so only the heaviest one counts.
        masses = xp.where(lost & self.is_weighed, self.log_masses, -xp.inf)
        outweighed = xp.any(self.together & (masses[None] > masses[:, None]), axis=1)
        return xp.sum(xp.where(outweighed, 0, xp.exp(masses - log_evidence)))

    def match(self, points: Float[Array, "n d"], heights: Float[Array, " n"]) -> Match:
        """For each point x, the peak that maximises log π(μ) − |L⁻¹ (x − μ)|² / 2. The `heights`
        are log π(x)."""
        shapes, columns = self.shapes, points.T
        tops = xp.where(shapes.active, self.heights, -np.inf)

        def compare(carry: tuple[Array, Array], slots: Array) -> tuple[Array, Array]:
            normal = take(tops, slots)[:, None] - squared_norms(shapes.whiten(slots, columns)) / 2
            best = xp.max(normal, axis=0)
            slot = xp.max(xp.where(normal == best[None], slots[:, None], 0), axis=0)
            return xp.maximum(best, carry[0]), xp.where(best > carry[0], slot, carry[1])

        nothing = xp.full_like(heights, -np.inf), xp.zeros(len(points), np.int32)
        best, slot = shapes.fold(compare, nothing, len(points))
        return Match(slot, xp.where(best > -np.inf, take(tops, slot) - best, 0), heights - best)

    def hit_by(self, slots: Int[Array, " n"], hits: Array, origins: Int[Array, " n"]) -> Array:
        """`self.hits` with these added. A guess, or a return to its own basin, is no hit."""
        hits = hits & (take(self.basins, slots) != origins) & (origins != GUESSED)
        own = slots[None] == xp.arange(len(self.hits), dtype=slots.dtype)[:, None]
        return self.hits + xp.sum(own & hits[None], axis=1, dtype=np.int32)


def is_near(depth: Array, dimension: int) -> Array:
    """Whether a point lies among a normal's own draws: its squared distance is under 9 + 2d."""
    return 2 * depth < 9 + 2 * dimension


def no_peaks(
    batch: tuple[int, ...], dimension: int, dtype: DTypeLike
) -> tuple[np.ndarray, np.ndarray]:
    """Points and log masses of the table's size, so that results with a search and without one are
    pytrees of one shape."""
    shape = *batch, num_peaks(dimension)
    return np.zeros((*shape, dimension), dtype), np.full(shape, -np.inf, dtype)
