"""The box outside which the user's density is not evaluated.

Heavy-tailed proposals now and then land where densities overflow, solvers turn stiff and code
raises. The box holds the start's draws, and grows only around points that are known to hold mass.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.portable import quietly
from .._base.staging import AbstractCarried
from .._base.trees import float_dtype, library

# Beyond such a point there is room of this share of the box's width, so that walkers who press
# against a side move it at a geometric rate...
_ROOM = 0.1
# ...and beyond draws of the target, of this share of their range too, for the tail not yet drawn.
TAIL_ROOM = 0.25


class Reach(AbstractCarried):
    low: Float[Array, " d"]
    high: Float[Array, " d"]

    @classmethod
    def empty(cls, dimension: int) -> "Reach":
        nowhere: Any = np.full(dimension, np.inf, float_dtype())
        return cls(nowhere, -nowhere)

    @classmethod
    def unlimited(cls, dimension: int) -> "Reach":
        nowhere = cls.empty(dimension)
        return cls(nowhere.high, nowhere.low)

    def contains(self, points: Float[Array, "n d"]) -> Bool[Array, " n"]:
        """A box that has yet to be placed holds nothing back."""
        inside = (points >= self.low[None]) & (points <= self.high[None])
        return jnp.all(inside | (self.low > self.high)[None], axis=1)

    def around(
        self, points: Float[Array, "n d"], counted: Bool[Array, " n"], room: Any = 0.0
    ) -> "Reach":
        """Grown to hold the `counted` points, with `room` times their range on either side."""
        xp = library(points, counted, self.low)
        counted = counted[:, None] & xp.isfinite(points)
        low = xp.min(xp.where(counted, points, np.inf), axis=0)
        high = xp.max(xp.where(counted, points, -np.inf), axis=0)
        width = xp.maximum(high, self.high) - xp.minimum(low, self.low)
        with quietly():
            margin = xp.where(high >= low, room * (high - low) + _ROOM * width, 0)
        return Reach(xp.fmin(self.low, low - margin), xp.fmax(self.high, high + margin))
