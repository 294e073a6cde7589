"""The user's log density as a function of a batch of flat points, and what its calls have met."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._base import arrays
from .._base.arrays import count, finite, pick
from .._base.devices import everywhere
from .._base.programs import compiled
from .._base.staging import AbstractCarried, Partitioned, on_cpu, on_host, replace
from .._base.traced import Traced, full_precision
from .._base.trees import float_dtype, is_traced, namespace
from .defensive import Defensive
from .host import AbstractHostDensity, admit
from .space import Space

# Points of zero density that are remembered, by which a checkpoint knows where the support ends.
NUM_OUTSIDE = 64
_LAP = 2**32

# Array elements that one batch of evaluations may hold at a time.
_BATCH_ELEMENTS_CPU = 2**19
_BATCH_ELEMENTS_ACCELERATOR = 2**27
# Up to this dimension and this width, half a batch is too little work for a thread.
_LIGHT_DIMENSION, _LIGHT_WIDTH = 16, 2**12

# Draws of the start, and arcs of the circle, with which a periodic coordinate's cut is chosen.
_CUT_DRAWS = 1024
_CUT_ARCS = 16
# The draws take at most this share of a budget.
_BUDGET_SHARE = 1 / 16


class Counters(AbstractCarried):
    """What the evaluations of a target have met, summed as a run goes.

    `num_evaluations` has 32 bits, all that a TPU has, and `num_laps` counts its overflows.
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
        made: Int[Array, ""] | int,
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
        is_odd = np.arange(NUM_OUTSIDE)[:, None] % 2 == 1
        stays = xp.isnan(other.outside) | (is_odd & ~xp.isnan(self.outside))
        return Counters(
            total,
            _capped_sum(self.num_nan, other.num_nan),
            self.num_infinite + other.num_infinite,
            xp.where(self.num_infinite > 0, self.infinite_point, other.infinite_point),
            xp.where(self.num_nan > 0, self.nan_point, other.nan_point),
            xp.where(stays, self.outside, other.outside),
            self.num_laps + other.num_laps + up.astype(np.int32) - down.astype(np.int32),
            _capped_sum(self.num_nan_gradients, other.num_nan_gradients),
        )

    def counting(self, other: "Counters") -> "Counters":
        """With the counts of a few evaluations on a path of our own, such as a climb. It may run
        onto a singularity that holds no mass, so +inf there is no pole."""
        return replace(
            self,
            num_evaluations=self.num_evaluations + other.num_evaluations,
            num_nan=self.num_nan + other.num_nan,
            nan_point=arrays.xp.where(self.num_nan > 0, self.nan_point, other.nan_point),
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
        """With more evaluations, of which nothing else is known. Not under `jit`."""
        laps, low = divmod(self.total + evaluations + _LAP // 2, _LAP)
        low, laps = np.asarray(low - _LAP // 2, np.int32), np.asarray(laps, np.int32)
        return replace(self, num_evaluations=low, num_laps=laps)


def _capped_sum(a: Int[Array, ""], b: Int[Array, ""]) -> Int[Array, ""]:
    """Of two counts. It stops at 2³¹ − 1."""
    return namespace((a, b)).minimum(a, np.int32(np.iinfo(np.int32).max) - b) + b


class Target(AbstractCarried):
    """π and Q0 on flat points. `width` is the size of the largest array in one evaluation.

    `function` is the density's trace, or holds a density on the host, which gets the `args`.
    `ticket` names the run's `HostState`. If `is_metered`, each batch must fit its `Allowance`.
    """

    function: Traced | Partitioned
    args: Partitioned | None
    start: Defensive
    width: int = eqx.field(static=True)
    sharding: NamedSharding | None = eqx.field(static=True, default=None)
    has_aux: bool = eqx.field(static=True, default=False)
    has_gradient: bool = eqx.field(static=True, default=False)
    ticket: Int[Array, ""] | None = None
    is_metered: bool = eqx.field(static=True, default=False)

    @property
    def space(self) -> Space:
        return self.start.space

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def host(self) -> AbstractHostDensity | None:
        return None if isinstance(self.function, Traced) else self.function.value

    @property
    def density(self) -> Traced | None:
        """From a position to log π and the `aux`, unless that is on the host."""
        return self.function if isinstance(self.function, Traced) else None

    @property
    def num_parts(self) -> int:
        """Those in which a batch is worth making, side by side."""
        is_heavy = self.dimension > _LIGHT_DIMENSION or self.width > _LIGHT_WIDTH
        return 2 if is_heavy and on_cpu() and self.host is None and self.sharding is None else 1

    def at(self, point: Float[Array, " d"]) -> tuple[Float[Array, ""], PyTree]:
        """log π as the user's function gives it, and the `aux`."""
        position, log_jacobian = self.space.to_position(point)
        assert self.density is not None
        value, aux = self.density(position)
        return value + log_jacobian, aux

    def blank_aux(self, batch: tuple[int, ...]) -> PyTree:
        """Zeros in place of the `aux` of points that were not evaluated; None if there is none."""
        if not self.has_aux:
            return None
        if self.density is None:
            return np.zeros(batch, np.int32)
        like = self.density.outputs[1]
        return jax.tree.map(lambda x: np.zeros((*batch, *x.shape), x.dtype), like)

    def spread_out(self, batch: Array) -> Array:
        """Lay a batch's leading axis across the devices, if there are several."""
        if self.sharding is None or len(batch) % self.sharding.num_devices:
            return batch
        return jax.lax.with_sharding_constraint(batch, self.sharding)

    def map(self, function: Callable[[Array], PyTree], points: Float[Array, "n d"]) -> PyTree:
        """`vmap`, in as many passes as keep one batch of evaluations within memory."""
        n, devices = len(points), 1 if self.sharding is None else self.sharding.num_devices
        elements = _BATCH_ELEMENTS_CPU if on_cpu() else _BATCH_ELEMENTS_ACCELERATOR
        most = min(max(elements // self.width, 1) * devices, n)
        size = max(size for size in range(1, most + 1) if n % size == 0)
        if size == n:
            return jax.vmap(function)(points)
        passes = jnp.swapaxes(points.reshape(size, n // size, -1), 0, 1)
        results = jax.lax.map(jax.vmap(function), passes)
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1).reshape(n, *x.shape[2:]), results)

    def evaluate(
        self, points: Float[Array, "n d"], wanted: Bool[Array, " n"] | bool = True
    ) -> tuple[Float[Array, " n"], Counters]:
        """log π at each point: −inf where it is NaN or +inf, or not `wanted`."""
        values, _, counters = self.evaluate_with_aux(points, wanted)
        return values, counters

    def evaluate_position(self, position: PyTree) -> Float[Array, ""]:
        """log π at one position, in the caller's coordinates and so with no Jacobian."""
        point = jnp.asarray(self.space.to_point(position))
        return self.evaluate(point[None])[0][0] - self.space.to_position(point)[1]

    def evaluate_with_aux(
        self, points: Float[Array, "n d"], wanted: Bool[Array, " n"] | bool = True
    ) -> tuple[Float[Array, " n"], PyTree, Counters]:
        live, points = self._screen(points, wanted)
        host = self.host
        if host is None:
            made, (values, aux) = len(points), self._metered_map(self.at, points)
        else:
            live &= self._is_admitted(points, count(live))
            positions, log_jacobians = self.space.to_position(points)
            values, serials = host.evaluate(positions, self.args, live, self.ticket)
            made, values = count(live), values + log_jacobians
            aux = serials if self.has_aux else None
        values, counters = self._clean(values, points, live, made)
        return values, aux, counters

    def differentiate(
        self, points: Float[Array, "n d"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"], PyTree, Counters]:
        """log π, its gradient with zero wherever that is not finite, and the `aux`."""
        live, points = self._screen(points, True)
        both = jax.value_and_grad(self.at, has_aux=True)
        with full_precision():
            (values, aux), gradients = self._metered_map(both, points)
        values, counters = self._clean(values, points, live, len(points))
        flawed = (values > -jnp.inf) & jnp.any(jnp.isnan(gradients), axis=1)
        return values, finite(gradients), aux, replace(counters, num_nan_gradients=count(flawed))

    def _metered_map(self, function: Callable[[Array], PyTree], points: Array) -> PyTree:
        """`map`, or zeros where the budget forbids the batch. The run then discards that step."""
        if not self.is_metered:
            return self.map(function, points)
        mapped = functools.partial(self.map, function)
        like = jax.eval_shape(mapped, points)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        admitted = self._is_admitted(points, jnp.int32(len(points)))
        return jax.lax.cond(admitted, mapped, lambda _: blank, points)

    def _is_admitted(self, points: Array, number: Int[Array, ""]) -> Bool[Array, ""] | bool:
        if not self.is_metered:
            return True
        like, tie = jax.ShapeDtypeStruct((), bool), jax.lax.stop_gradient(points[0, 0]) > 0
        return jax.pure_callback(admit, like, self.ticket, number, tie, vmap_method="sequential")

    def _screen(self, points: Array, wanted: Array | bool) -> tuple[Array, Array]:
        live = jnp.all(jnp.isfinite(points), axis=1) & wanted
        return live, self.spread_out(jnp.where(live[:, None], points, self.start.centre[None]))

    def _clean(
        self, values: Array, points: Array, live: Array, made: Array | int
    ) -> tuple[Array, Counters]:
        counters = Counters.of(values, points, live, made)
        if self.sharding is not None:
            # Every process reads it.
            counters = jax.lax.with_sharding_constraint(counters, everywhere(self.sharding))
        return self.spread_out(jnp.where(live & (values < jnp.inf), values, -jnp.inf)), counters


def move_cuts(
    target: Target, key: PRNGKeyArray, budget: float = math.inf, is_unrolled: bool = True
) -> tuple[Target, Counters]:
    """Cut each periodic coordinate open where the density looks lowest, so as to split no mode."""
    number = 2 ** int(math.log2(min(max(_BUDGET_SHARE * budget, 1), _CUT_DRAWS)))
    cut, counters = _find_cut(target, key, Partitioned(number))
    return with_cut(target, cut, is_unrolled), counters


def with_cut(target: Target, cut: Float[Array, " d"], is_unrolled: bool) -> Target:
    box = replace(target.space.box, cut=cut, is_unrolled=is_unrolled)
    space = replace(target.space, box=box)
    return replace(target, start=replace(target.start, space=space))


@compiled
def _find_cut(
    target: Target, key: PRNGKeyArray, number: Partitioned
) -> tuple[Float[Array, " d"], Counters]:
    """The middle of the arc where the start's draws have the lowest mean rank in π. An arc's two
    neighbours count half each."""
    box = target.space.box
    assert box is not None
    points = target.start.sample(key, number.value)
    values, counters = target.evaluate(points)
    flat, log_slopes = box.constrain(points)
    values -= jnp.sum(log_slopes, axis=1)
    period = jnp.where(box.periodic, box.high - box.low, 1)
    arcs = jnp.floor((flat - box.low[None]) / period[None] * _CUT_ARCS)
    members = (arcs[None] == jnp.arange(float(_CUT_ARCS))[:, None, None]).astype(float)
    # Ranks stand in for the density, whose scale is unknown.
    ranks = jnp.mean((values[:, None] > values[None]).astype(float), axis=1)
    level = jnp.sum(members * ranks[None, :, None], 1) / jnp.maximum(jnp.sum(members, 1), 1)
    level += (jnp.roll(level, 1, axis=0) + jnp.roll(level, -1, axis=0)) / 2
    cut = (jnp.argmin(level, axis=0).astype(float) + 0.5) / _CUT_ARCS * period
    return jnp.where(box.periodic, cut, 0), counters
