"""How far rounding moves the log density, which its value alone does not show.

In float32 the density is traced once more in float64, from the data as they were given, and the
two are compared. That covers rounded data, terms that cancel, and clamps at the precision's limit.
Float64 has nothing finer. There rounding shows as noise between neighbouring points, or when the
last bits of each logarithm are shaken (Monte Carlo arithmetic; Parker, 1997).
"""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import finite
from .._base.jaxprs import apply, rewritten
from .._base.staging import AbstractCarried, Partitioned, Static, platform
from .._base.traced import Traced, trace
from .._base.trees import float_dtype, is_traced
from .._target.density import LogDensity, call_density, ways_to_call
from .._target.host import as_words
from .._target.target import Target

# Five points in a row, and the weights of their fourth difference, scaled to one point's noise.
STENCIL, _FOURTH = np.arange(-2, 3), np.array([1, -4, 6, -4, 1]) / np.sqrt(70)


class Exact(AbstractCarried):
    """The density in float64. Its arrays travel as 32-bit `words`, which JAX does not round."""

    words: tuple[Array | np.ndarray, ...]
    dtypes: tuple[np.dtype | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, positions: PyTree, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """The log density at each position, less its value in float32."""

        def compare(
            words: tuple[Array | np.ndarray, ...], positions: PyTree, values: Array
        ) -> Array:
            pairs = zip(words, self.dtypes, strict=True)
            density = self.structure.unflatten(
                _dithered(x) if t is None else jax.lax.bitcast_convert_type(x, t) for x, t in pairs
            )
            found = jax.lax.map(lambda x: density(x)[0], jax.tree.map(_widen, positions))
            return (found - values).astype(np.float32)

        # JAX lowers a whole program in one precision, so this part is lowered beforehand.
        given = self.words, positions, values
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), given)
        with _in_float64():
            lowered = jax.export.export(jax.jit(compare), platforms=[platform()])(*like)
        call = jax.custom_batching.sequential_vmap(lowered.call)
        return jax.lax.platform_dependent(
            *given, **{platform(): call}, default=lambda *_: jnp.zeros_like(values)
        )


def read_exact(logdensity: LogDensity, target: Target, args: PyTree) -> Exact | None:
    """None where there is no finer precision, or the density cannot be traced in it."""
    if target.density is None or float_dtype() == np.float64 or platform() == "tpu":
        return None
    for given in ways_to_call(logdensity, args, target.has_aux):
        with contextlib.suppress(Exception), _in_float64():
            leaves, structure = jax.tree.flatten(trace(_call_widened, given, target.space.like()))
            leaves = [np.asarray(x) if isinstance(x, int | float) else x for x in leaves]
            wide = [x for x in leaves if x.dtype.itemsize == 8]
            # Only concrete real numbers can be sent as words.
            if not is_traced(wide) and all(x.dtype.kind in "iuf" for x in wide):
                dtypes = tuple(x.dtype if x.dtype.itemsize == 8 else None for x in leaves)
                words = tuple(as_words(x) if x.dtype.itemsize == 8 else x for x in leaves)
                return Exact(words, dtypes, structure)
    return None


def _call_widened(
    given: tuple[Partitioned, Partitioned, Static], position: PyTree
) -> tuple[Array, PyTree]:
    return call_density(jax.tree.map(_widen, given), position)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """Whatever the density has to say, it has said in float32."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _widen(leaf: Any) -> Any:
    kinds = {"float32": np.float64, "int32": np.int64}
    return leaf.astype(kinds.get(leaf.dtype.name, leaf.dtype)) if is_traced(leaf) else leaf


def _dithered(array: Array | np.ndarray) -> Array | np.ndarray:
    """Data that come in float32 have been rounded already. A number that needs its last bit moves
    by that bit, about as far as rounding has moved it. Equal numbers stay equal."""
    if array.dtype != np.float32:
        return array
    bits = jnp.asarray(array).view(np.int32)
    moved = (bits + (bits & 1) * ((bits & 2) - 1)).view(np.float32)
    return jnp.where(jnp.isfinite(moved) & jnp.isfinite(array), moved, array)


def _shaken(density: Traced) -> Traced:
    """With its float32 data dithered, and each logarithm and its argument off by a rounding or
    two. That shows what was lost in log(1 + x), or between two that have cancelled exactly."""
    # Successive factors differ by at least one rounding.
    roundings = itertools.cycle((1, -1, 2, -2))

    def rule(equation: Any) -> Callable[[Array], Array] | None:
        if equation.primitive.name not in ("log", "log1p", "lgamma"):
            return None
        factor = 1 + next(roundings) * float(jnp.finfo(equation.outvars[0].aval.dtype).eps)
        return lambda x: factor * apply(equation, factor * x)

    density = density.with_jaxpr(rewritten(density.jaxpr, rule))
    return jax.tree.map(lambda x: _dithered(jnp.asarray(x)), density)


def distortion(differences: Float[Array, " n"]) -> Float[Array, ""]:
    """From the error of log π at draws: that of log Z, or the mean error of their weights."""
    top = jnp.max(differences)
    weights = jnp.exp(differences - top)
    mean = jnp.mean(weights)
    return finite(
        jnp.maximum(jnp.abs(top + jnp.log(mean)), jnp.mean(jnp.abs(weights / mean - 1))), 1e30
    )


def stencils(points: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, "n 5 d"]]:
    """A short step from each point toward its nearest neighbour, and the stencil along it."""
    offsets = points[None] - points[:, None]
    distances = jnp.sum(finite(offsets / jnp.std(points, axis=0)[None, None]) ** 2, axis=2)
    nearest = jnp.argmin(jnp.where(distances > 0, distances, jnp.inf), axis=1)
    steps = float(jnp.finfo(points.dtype).eps) ** (1 / 3) * (points[nearest] - points)
    # A step that the floats can hold, or the points would not be evenly spaced.
    steps = jax.lax.optimization_barrier(points + steps) - points
    return steps, points[:, None] + STENCIL.astype(points.dtype)[None, :, None] * steps[:, None]


def noise(values: Float[Array, "n 5"]) -> Float[Array, ""]:
    """The typical noise on the stencils (Moré and Wild, 2011). A true step spoils few of them."""
    centred = values - values[:, 2:3]
    return jnp.median(jnp.abs(finite(jnp.sum(centred * _FOURTH.astype(values.dtype)[None], 1))))


def values_of(target: Target, density: Traced, points: Float[Array, "n d"]) -> Float[Array, " n"]:
    """What a changed copy of the target's density gives, with no Jacobian."""
    return target.map(lambda x: density(target.space.to_position(x)[0])[0], points)


def rounding_errors(target: Target, exact: Exact | None, points: Array, values: Array) -> Array:
    """How far log π at each point is from its `values`: in float64, or else when shaken."""
    assert target.density is not None
    if exact is not None:
        # A density that calls the host, or insists on float32, may fail in any way.
        with contextlib.suppress(Exception):
            return exact(target.space.to_position(points)[0], values)
    return values_of(target, _shaken(target.density), points) - values
