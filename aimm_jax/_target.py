"""The user's log density as a function of a batch of flat points."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ._defensive import Defensive, read_start
from ._numerics import count, pick
from ._programs import compiled
from ._space import Space
from ._staging import Held, on_cpu, replace
from ._trees import describe, float_dtype

# Array elements that one batch of evaluations may hold at a time.
_BATCH_ELEMENTS_CPU = 2**19
_BATCH_ELEMENTS_ACCELERATOR = 2**27
# Draws of the start, and arcs of the circle, with which a periodic coordinate's seam is chosen.
_SEAM_DRAWS = 1024
_SEAM_ARCS = 16


class AbstractHostDensity(abc.ABC):
    """A log density that JAX cannot trace, evaluated a batch at a time on the host."""

    @abc.abstractmethod
    def evaluate(self, positions: PyTree, args: Held | None, live: Bool[Array, " n"]) -> Array:
        """The values at the `live` positions, and anything elsewhere. +inf halts the run."""

    def supervised(self) -> "AbstractHostDensity":
        """This density for a run that calls `raise_pending`, which a traced one cannot."""
        return self

    @abc.abstractmethod
    def raise_pending(self) -> None:
        """Raise what the user's function raised, if it has."""


class Tally(eqx.Module):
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
def _call(function: Held, position: PyTree, args: Held | None) -> Any:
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


class Target(eqx.Module):
    """π and Q0 on flat points. `width` is the size of the largest array in one evaluation."""

    function: Held
    args: Held | None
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
        return _call(self.function, position, self.args) + log_jacobian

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


def read_target(
    logdensity: Any, start: Any, space: Space, args: PyTree, key: PRNGKeyArray
) -> Target:
    """Check the user's density against a position from `space`, and wrap it."""
    if not callable(logdensity) and not isinstance(logdensity, AbstractHostDensity):
        raise TypeError(f"`logdensity` must be a function of the position; got {logdensity!r}.")
    function = Held(logdensity)
    if isinstance(logdensity, AbstractHostDensity):
        held, width = None if args is None else Held(args, _is_number), space.dimension
    else:
        held, width = _trace(function, space, args)
    return Target(function, held, read_start(start, space, key), width)


def _is_number(leaf: Any) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, jax.Array | int | float)


def _is_not_integer(leaf: Any) -> bool:
    return _is_number(leaf) and not isinstance(leaf, int)


def _trace(function: Held, space: Space, args: PyTree) -> tuple[Held | None, int]:
    """`args` as the density can take it, and the size of its largest position-dependent array."""
    shapes = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in space.shapes)
    position = space.structure.unflatten(shapes)

    def attempt(traced: Callable[[Any], bool]) -> tuple[Held | None, int]:
        held = None if args is None else Held(args, traced)
        program = _call.trace(function, position, held).jaxpr.jaxpr
        first = len(program.invars) - len(space.shapes) - len(jax.tree.leaves(held))
        return held, max(_width(program, first, len(space.shapes)), space.dimension)

    try:
        try:
            return attempt(_is_number)
        except (TypeError, IndexError):
            # Python integers in `args` may be sizes or switches, which cannot be traced.
            if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
                raise
            return attempt(_is_not_integer)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace `logdensity`. Write it with `jax.numpy` and without Python branches "
            "on the position, or wrap it: `aimm.black_box(logdensity)`."
        ) from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        if "`logdensity` must return" in str(error):
            raise
        call = "logdensity(position)" if args is None else "logdensity(position, args)"
        raise (ValueError if isinstance(error, ValueError) else TypeError)(
            f"`{call}` failed on a position like those of `start`, with {describe(position)}. "
            f"Check that `start` has the structure and shapes it expects. It raised {error!r}"
        ) from error


@functools.lru_cache(maxsize=64)
def _width(program: Any, first: int, number: int) -> int:
    """The largest array that depends on `number` inputs of a jaxpr, counted from `first`."""
    return _widest(program, set(program.invars[first : first + number]))


def _widest(program: Any, varying: set[Any]) -> int:
    widest = 1
    for equation in program.eqns:
        inputs = [isinstance(v, jax.extend.core.Var) and v in varying for v in equation.invars]
        if not any(inputs):
            continue
        varying.update(equation.outvars)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            aligned = equation.primitive.name == "jit"
            flags = inputs if aligned else [True] * len(inner.invars)
            sizes.append(_widest(inner, {v for v, f in zip(inner.invars, flags, strict=True) if f}))
        widest = max(widest, *sizes, 1)
    return widest


@compiled
def move_seams(target: Target, key: PRNGKeyArray) -> tuple[Target, Tally]:
    """Cut each periodic coordinate open on the arc where the density looks lowest."""
    box = target.space.box
    assert box is not None
    points = target.start.sample(key, _SEAM_DRAWS)
    values, tally = target.evaluate(points)
    flat, log_slopes = box.constrain(points)
    values -= jnp.sum(log_slopes, axis=1)
    period = jnp.where(box.periodic, box.high - box.low, 1)
    arcs = jnp.floor((flat - box.low[None]) / period[None] * _SEAM_ARCS)
    members = (arcs[None] == jnp.arange(float(_SEAM_ARCS))[:, None, None]).astype(float)
    # Ranks stand in for the density, whose scale is unknown.
    ranks = jnp.mean((values[:, None] > values[None]).astype(float), axis=1)
    level = jnp.sum(members * ranks[None, :, None], 1) / jnp.maximum(jnp.sum(members, 1), 1)
    level += (jnp.roll(level, 1, axis=0) + jnp.roll(level, -1, axis=0)) / 2
    seam = (jnp.argmin(level, axis=0).astype(float) + 0.5) / _SEAM_ARCS * period
    space = replace(target.space, box=replace(box, seam=jnp.where(box.periodic, seam, 0)))
    return replace(target, start=replace(target.start, space=space)), tally
