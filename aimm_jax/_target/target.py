"""The user's log density as a function of a batch of flat points."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.numerics import count, finite
from .._base.processes import everywhere
from .._base.staging import AbstractCarried, Partitioned, on_cpu, replace
from .._base.traced import Traced, full_precision
from .counters import Counters
from .defensive import Defensive
from .ledger import admit
from .space import Space

# Array elements that one batch of evaluations may hold at a time.
_BATCH_ELEMENTS_CPU = 2**19
_BATCH_ELEMENTS_ACCELERATOR = 2**27
# Up to this dimension and this width, half a batch is too little work for a thread.
_LIGHT_DIMENSION, _LIGHT_WIDTH = 16, 2**12


class AbstractHostDensity(abc.ABC):
    """A log density that JAX cannot trace, evaluated a batch at a time on the host."""

    @abc.abstractmethod
    def evaluate(
        self,
        positions: PyTree,
        args: Partitioned | None,
        live: Bool[Array, " n"],
        ticket: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        """The values at the `live` positions, and anything elsewhere. +inf halts the run.

        Also the serial number of each position's `aux`. Outside `jit`, `ticket` names the run's
        `Ledger`, which keeps those values and any exception.
        """

    def traced(self, position: PyTree) -> "AbstractHostDensity":
        """With any part that JAX evaluates as its trace, for positions like this."""
        return self


class Target(AbstractCarried):
    """π and Q0 on flat points. `width` is the size of the largest array in one evaluation.

    `function` is the density's trace, or holds a density on the host, which gets the `args`.
    `ticket` names the run's `Ledger`. If `is_metered`, each batch needs its leave.
    """

    function: Traced | Partitioned
    args: Partitioned | None
    start: Defensive
    width: int = eqx.field(static=True)
    sharding: Any = eqx.field(static=True, default=None)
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
            made, (values, aux) = len(points), self.metered_map(self.at, points)
        else:
            live &= self._is_admitted(points, count(live))
            positions, log_jacobians = self.space.to_position(points)
            values, serials = host.evaluate(positions, self.args, live, self.ticket)
            made, values, aux = (
                count(live),
                values + log_jacobians,
                serials if self.has_aux else None,
            )
        values, counters = self._clean(values, points, live, made)
        return values, aux, counters

    def differentiate(
        self, points: Float[Array, "n d"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"], PyTree, Counters]:
        """log π, its gradient with zero wherever that is not finite, and the `aux`."""
        live, points = self._screen(points, True)
        both = jax.value_and_grad(self.at, has_aux=True)
        with full_precision():
            (values, aux), gradients = self.metered_map(both, points)
        values, counters = self._clean(values, points, live, len(points))
        flawed = (values > -jnp.inf) & jnp.any(jnp.isnan(gradients), axis=1)
        return values, finite(gradients), aux, replace(counters, num_nan_gradients=count(flawed))

    def metered_map(
        self, function: Callable[[Array], PyTree], points: Float[Array, "n d"], cost: int = 1
    ) -> PyTree:
        """`map`, for a function that counts as `cost` evaluations a point.

        It gives zeros where the budget forbids the batch, and the run then discards that step.
        """
        if not self.is_metered:
            return self.map(function, points)
        mapped = functools.partial(self.map, function)
        like = jax.eval_shape(mapped, points)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        admitted = self._is_admitted(points, jnp.int32(cost * len(points)))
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
        self, values: Array, points: Array, live: Array, made: Any
    ) -> tuple[Array, Counters]:
        counters = Counters.of(values, points, live, made)
        if self.sharding is not None:
            # Every process reads it.
            counters = jax.lax.with_sharding_constraint(counters, everywhere(self.sharding))
        return self.spread_out(jnp.where(live & (values < jnp.inf), values, -jnp.inf)), counters
