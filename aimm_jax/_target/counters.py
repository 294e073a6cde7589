"""What the evaluations of a target have met, summed as a run goes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import pick
from .._base.staging import AbstractCarried, on_host, replace
from .._base.trees import float_dtype, is_traced, namespace

# Points of zero density that are remembered, by which a checkpoint knows where the support ends.
NUM_OUTSIDE = 64
_LAP = 2**32


class Counters(AbstractCarried):
    """`num_evaluations` has 32 bits, all that a TPU has, and `num_laps` counts its overflows.

    Row i of `outside` is a point of zero density from row i of a batch, or NaN. An even row keeps
    the latest, which lies near the mass; an odd row the first, from anywhere in the start.
    """

    num_evaluations: Int[Array, ""]
    num_nan: Int[Array, ""]
    num_infinite: Int[Array, ""]
    infinite_point: Float[Array, " d"]
    nan_point: Float[Array, " d"]
    outside: Float[Array, "rows d"]
    num_laps: Int[Array, ""]
    num_nan_gradients: Int[Array, ""]

    @classmethod
    def empty(cls, dimension: int) -> "Counters":
        zero: Any = np.zeros((), np.int32)
        point: Any = np.zeros(dimension, float_dtype())
        outside: Any = np.full((NUM_OUTSIDE, dimension), np.nan, float_dtype())
        return cls(zero, zero, zero, point, point, outside, zero, zero)

    @classmethod
    def of(
        cls,
        values: Float[Array, " n"],
        points: Float[Array, "n d"],
        live: Bool[Array, " n"],
        made: Any,
    ) -> "Counters":
        """One batch, in which `made` evaluations gave the `live` values."""
        kinds = live & jnp.isnan(values), live & (values == jnp.inf)
        rows = jnp.arange(len(points), dtype=jnp.int32)
        # One reduction for all four compiles to one kernel, where four would make a dozen.
        num_nan, num_infinite, at_nan, at_infinite = jax.lax.reduce(
            (*(x.astype(jnp.int32) for x in kinds), *(jnp.where(x, rows, 0) for x in kinds)),
            (np.int32(0),) * 4,
            lambda a, b: (a[0] + b[0], a[1] + b[1], *map(jnp.maximum, a[2:], b[2:])),
            (0,),
        )
        is_zero = (live & ~(values > -jnp.inf))[:NUM_OUTSIDE, None]
        outside = jnp.where(is_zero, points[:NUM_OUTSIDE], jnp.nan)
        outside = jnp.pad(
            outside, ((0, NUM_OUTSIDE - len(outside)), (0, 0)), constant_values=jnp.nan
        )
        places = pick(points, at_infinite), pick(points, at_nan)
        return cls(
            jnp.int32(made), num_nan, num_infinite, *places, outside, jnp.int32(0), jnp.int32(0)
        )

    def __add__(self, other: "Counters") -> "Counters":
        self, other = on_host((self, other))
        xp = namespace((self, other))
        a, b = self.num_evaluations, other.num_evaluations
        total = xp.add(a, b)
        # The count is signed, so a sum may overflow in either direction.
        up, down = (a >= 0) & (b >= 0) & (total < 0), (a < 0) & (b < 0) & (total >= 0)
        most = np.int32(np.iinfo(np.int32).max)
        is_odd = np.arange(NUM_OUTSIDE)[:, None] % 2 == 1
        stays = xp.isnan(other.outside) | (is_odd & ~xp.isnan(self.outside))
        return Counters(
            total,
            xp.minimum(self.num_nan, most - other.num_nan) + other.num_nan,
            self.num_infinite + other.num_infinite,
            xp.where(self.num_infinite > 0, self.infinite_point, other.infinite_point),
            xp.where(self.num_nan > 0, self.nan_point, other.nan_point),
            xp.where(stays, self.outside, other.outside),
            self.num_laps + other.num_laps + up.astype(np.int32) - down.astype(np.int32),
            xp.minimum(self.num_nan_gradients, most - other.num_nan_gradients)
            + other.num_nan_gradients,
        )

    def counting(self, other: "Counters") -> "Counters":
        """With the counts of a few evaluations on a path of our own, such as a climb. It may run
        onto a singularity that holds no mass, so +inf there is no pole."""
        return replace(
            self,
            num_evaluations=self.num_evaluations + other.num_evaluations,
            num_nan=self.num_nan + other.num_nan,
            nan_point=jnp.where(self.num_nan > 0, self.nan_point, other.nan_point),
            num_nan_gradients=self.num_nan_gradients + other.num_nan_gradients,
        )

    @property
    def total(self) -> Any:
        """The number of evaluations. Traced without 64-bit integers, it stops at 2³¹ − 1."""
        low, laps = on_host((self.num_evaluations, self.num_laps))
        if not is_traced((low, laps)):
            return int(laps) * _LAP + int(low)
        if jax.dtypes.canonicalize_dtype(int) == np.int64:
            return laps.astype(int) * _LAP + low.astype(int)
        return jnp.where(laps > 0, np.iinfo(np.int32).max, low)

    def plus(self, evaluations: int) -> "Counters":
        """With more evaluations, of which nothing else is known. Not for a traced counters."""
        laps, low = divmod(self.total + evaluations + _LAP // 2, _LAP)
        counts: Any = np.asarray(low - _LAP // 2, np.int32), np.asarray(laps, np.int32)
        return replace(self, num_evaluations=counts[0], num_laps=counts[1])
