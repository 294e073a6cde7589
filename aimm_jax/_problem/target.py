"""The user's log density as a function of a batch of flat points."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.numerics import count, pick
from .._base.staging import AbstractCarried, Partitioned, on_cpu
from .._base.trees import float_dtype
from .defensive import Defensive
from .space import Space

# Array elements that one batch of evaluations may hold at a time.
_BATCH_ELEMENTS_CPU = 2**19
_BATCH_ELEMENTS_ACCELERATOR = 2**27


class AbstractHostDensity(abc.ABC):
    """A log density that JAX cannot trace, evaluated a batch at a time on the host."""

    @abc.abstractmethod
    def evaluate(
        self, positions: PyTree, args: Partitioned | None, live: Bool[Array, " n"]
    ) -> Array:
        """The values at the `live` positions, and anything elsewhere. +inf halts the run."""

    def supervised(self) -> "AbstractHostDensity":
        """This density for a run that calls `raise_pending`, which a traced one cannot."""
        return self

    @abc.abstractmethod
    def raise_pending(self) -> None:
        """Raise what the user's function raised, if it has."""


class Tally(AbstractCarried):
    """What the evaluations so far have met."""

    num_evaluations: Int[Array, ""]
    num_nan: Int[Array, ""]
    num_infinite: Int[Array, ""]
    infinite_point: Float[Array, " d"]

    @classmethod
    def empty(cls, dimension: int) -> "Tally":
        zero: Any = np.zeros((), np.int32)
        point: Any = np.zeros(dimension, float_dtype())
        return cls(zero, zero, zero, point)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.num_evaluations + other.num_evaluations,
            self.num_nan + other.num_nan,
            self.num_infinite + other.num_infinite,
            jnp.where(self.num_infinite > 0, self.infinite_point, other.infinite_point),
        )


@jax.jit
def call_density(function: Partitioned, position: PyTree, args: Partitioned | None) -> Any:
    """Under its own `jit`, the user's function is traced once however many moves use it."""
    value = function.value(position) if args is None else function.value(position, args.value)
    if not eqx.is_array_like(value) or not jnp.isdtype(
        jnp.result_type(value), ("real floating", "integral")
    ):
        raise TypeError(f"`logdensity` must return a real scalar; it returned {value!r}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"`logdensity` must return a scalar, but it returned shape {jnp.shape(value)}. "
            "If these are terms of the log density, `sum` them."
        )
    return jnp.asarray(value).astype(float_dtype())


class Target(AbstractCarried):
    """π and Q0 on flat points. `width` is the size of the largest array in one evaluation."""

    function: Partitioned
    args: Partitioned | None
    start: Defensive
    width: int = eqx.field(static=True)
    sharding: Any = eqx.field(static=True, default=None)

    @property
    def space(self) -> Space:
        return self.start.space

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def host(self) -> AbstractHostDensity | None:
        function = self.function.value
        return function if isinstance(function, AbstractHostDensity) else None

    @property
    def has_gradient(self) -> bool:
        if self.host is not None:
            return False
        try:
            jax.eval_shape(jax.grad(self._at), self.start.centre)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def _at(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        position, log_jacobian = self.space.to_position(point)
        return call_density(self.function, position, self.args) + log_jacobian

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
    ) -> tuple[Float[Array, " n"], Tally]:
        """log π at each point: −inf where it is NaN or +inf, and at points not `wanted`."""
        live, points = self._screen(points, wanted)
        host = self.host
        if host is None:
            return self._clean(self.map(self._at, points), points, live, len(points))
        positions, log_jacobians = self.space.to_position(points)
        values = host.evaluate(positions, self.args, live) + log_jacobians
        return self._clean(values, points, live, count(live))

    def differentiate(
        self, points: Float[Array, "n d"], temperature: Float[Array, ""] | float
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"], Tally]:
        """log π, and the gradient of log Q0^(1−t) π^t with zero wherever it is not finite."""
        live, points = self._screen(points, True)
        values, gradients = self.map(jax.value_and_grad(self._at), points)
        if not isinstance(temperature, float) or temperature != 1:
            pull = jax.grad(lambda x: jnp.sum(self.start.log_prob(x)))(points)
            gradients = temperature * gradients + (1 - temperature) * _finite(pull)
        values, tally = self._clean(values, points, live, len(points))
        return values, _finite(gradients), tally

    def _screen(self, points: Array, wanted: Array | bool) -> tuple[Array, Array]:
        live = jnp.all(jnp.isfinite(points), axis=1) & wanted
        return live, self.spread_out(jnp.where(live[:, None], points, self.start.centre[None]))

    def _clean(self, values: Array, points: Array, live: Array, made: Any) -> tuple[Array, Tally]:
        infinite = live & (values == jnp.inf)
        places = jnp.where(infinite, jnp.arange(len(points), dtype=jnp.int32), 0)
        # One reduction for all three compiles to one kernel, where three would make ten.
        num_nan, num_infinite, place = jax.lax.reduce(
            ((live & jnp.isnan(values)).astype(jnp.int32), infinite.astype(jnp.int32), places),
            (np.int32(0),) * 3,
            lambda a, b: (a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])),
            (0,),
        )
        tally = Tally(jnp.int32(made), num_nan, num_infinite, pick(points, place))
        return self.spread_out(jnp.where(live & (values < jnp.inf), values, -jnp.inf)), tally


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
