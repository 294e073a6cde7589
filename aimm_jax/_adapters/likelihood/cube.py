"""A prior given as a transform of the unit cube, as nested samplers take it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from numpy.typing import DTypeLike

from ..._base.staging import on_host
from ..._base.trees import as_arrays, broadcast_like, float_dtype, is_traced, namespace
from ..._target.model import Support, support_of
from ..._target.space import Space, leaf_names
from .priors import Placed, call_on_host, flatten, inside, log_normal, rounding_of

# Points at which a transform is tried, and their spread in z: wide, to meet any branch in a tail.
_TRIAL_POINTS, _TRIAL_SPREAD = 64, 2.0
# At each, NumPy and JAX must agree to this share of a parameter's range.
_ALIKE = 1e-4
# Two calls at one point must agree to this. An iteration may start from where the last one ended.
_REPEATED = 1e-6
# These z are the cube's two faces in either precision, and points 3e-6 within them. A parameter has
# walls there if it moves by under this share of its range from one to the other.
_FACES, _NEAR_WALL = (-40.0, 40.0, -4.5, 4.5), 0.01

# The user's takes NumPy's arrays or JAX's, and need not take both.
Transform = Callable[[Any], PyTree]
# The transform to use, its values at the trial points, and their names if they are a dict.
Tried = tuple[Transform, PyTree, tuple[str, ...] | None]


class Cube(eqx.Module):
    """z maps to the point u = Φ(z) of the cube. The prior's density there is one.

    `continuous` marks the parameters that are neither constants nor whole numbers. `names` is their
    order, if they are a dict.
    """

    transform: Transform
    continuous: PyTree
    dimension: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def read(cls, transform: Transform | None, dimension: int | None, in_batches: bool) -> "Cube":
        """`in_batches` says that the likelihood takes many points at once, so speed counts."""
        if not callable(transform):
            raise TypeError(f"`prior_transform` must be a function; got {transform!r}.")
        if not isinstance(dimension, Integral) or dimension < 1:
            raise ValueError(
                "`prior_transform` needs `dimension`, the number of coordinates of the unit cube; "
                f"got {dimension!r}."
            )
        size = int(dimension)
        z = _TRIAL_SPREAD * np.random.default_rng(0).normal(size=(_TRIAL_POINTS, size))
        found = _try_in_jax(transform, z) or _OnHost.try_out(transform, z, in_batches)
        function, trials, names = found
        if not is_traced(trials) and not any(np.isfinite(x).any() for x in jax.tree.leaves(trials)):
            raise ValueError("`prior_transform` gave no finite value at any point that was tried.")
        continuous = jax.tree.map(_is_continuous, trials)
        return cls(transform=function, continuous=continuous, dimension=size, names=names)

    @property
    def fixed(self) -> dict[str, ArrayLike]:
        return {}

    def zeros(self) -> PyTree:
        return np.zeros(self.dimension)

    def place(self, z: Array) -> Placed:
        if isinstance(host := self.transform, _OnHost):
            flat = call_on_host(host, z, (host.space.dimension,), elementwise=False)
            value = host.space.unflatten(flat)
        else:
            value = _as_parameters(self.transform(inside(special.ndtr(z), 0, 1)), z.dtype)
        log_base = jnp.where(jnp.all(jnp.isfinite(flatten(value))), log_normal(z), jnp.nan)
        return Placed(value, log_base, jnp.zeros_like(log_base))

    def with_periodic(self, periodic: PyTree) -> tuple["Cube", PyTree]:
        given = np.asarray(periodic)
        if given.dtype == bool:
            return self, broadcast_like(given, self.zeros(), "periodic") != 0
        places = np.arange(self.dimension)
        if given.size and not (given.dtype.kind in "iu" and np.isin(given, places).all()):
            raise ValueError(
                f"`periodic` must list indices of the unit cube, under {self.dimension}, or hold "
                f"a flag for each; got {periodic!r}."
            )
        return self, np.isin(places, given)

    def supports(self, periodic: Bool[np.ndarray, " d"] | None) -> tuple[Support, ...]:
        """The parameters that wrap: each runs from wall to wall with one periodic coordinate.

        A count has no period, nor has a value whose walls move with another. A sine has no cut.
        """
        if periodic is None:
            return ()
        others = np.random.default_rng(0).normal(size=(2, 1, 1, self.dimension))
        is_moved = np.eye(self.dimension, dtype=bool)[periodic, None]
        z = np.where(is_moved, np.array(_FACES)[:, None], others)
        if (values := self._at(z.reshape(-1, self.dimension))) is None:
            return ()
        found = []
        for name, leaf in zip(leaf_names(values), jax.tree.leaves(values), strict=True):
            x, again = leaf.reshape(*z.shape[:3], *leaf.shape[1:])
            with np.errstate(invalid="ignore"):
                low, high = x[:, :2].min(1), x[:, :2].max(1)
                drift = np.abs(x[:, :2] - x[:, 2:]).max(1)
                span = np.where(np.isfinite(high - low), high - low, 0)
            wraps = (drift > 0) & (drift < _NEAR_WALL * span) & (x == again).all(1)
            if wraps.any():
                walls = np.where(wraps, low, -np.inf).max(0), np.where(wraps, high, np.inf).min(0)
                found.append(support_of(name, leaf.shape[1:], walls, wraps.any(0)))
        return tuple(found)

    def _at(self, z: Float[np.ndarray, "n d"]) -> PyTree:
        """The parameters, even under `jit`; None if the transform fails or reads a tracer."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"), jax.core.eval_context():
            if isinstance(host := self.transform, _OnHost):
                return host.space.unflatten(host(z))
            values = jax.jit(jax.vmap(lambda z: self.place(z).value))(z.astype(float_dtype()))
            return jax.tree.map(np.asarray, values)
        return None

    def rounding(self, z: Array, value: PyTree) -> tuple[Array, Array]:
        """Floats thin out near u = 1 and end near 0, so the cube cannot reach a far tail."""
        floats = np.finfo(np.float64 if isinstance(self.transform, _OnHost) else z.dtype)
        log_steps = float(np.log(floats.eps)) + special.log_ndtr(z) - jax.scipy.stats.norm.logpdf(z)
        reached = z > float(scipy.special.ndtri(floats.tiny))
        steps = jnp.exp(jnp.where(reached, jnp.minimum(log_steps, 0), 0))
        values, spacings = rounding_of(value, self.continuous)
        return jnp.concatenate([z, values]), jnp.concatenate([steps, spacings])


def require_repeatable(first: np.ndarray, again: np.ndarray, name: str) -> None:
    """A random transform would give the likelihood one value of a point, and the draws another."""
    if not np.allclose(first, again, _REPEATED, 0, equal_nan=True):
        raise ValueError(
            f"{name} gave two values for one point of the unit cube. It must not be random: make "
            "any choice in it, such as that of a mode, by one more coordinate of the cube."
        )


def _is_continuous(trials: Float[Array | np.ndarray, "n ..."]) -> Bool[Array | np.ndarray, "..."]:
    return (trials != trials[:1]).any(0) & (trials != trials.round()).any(0)


def _names(value: PyTree) -> tuple[str, ...] | None:
    return tuple(value) if isinstance(value, dict) else None


def _as_parameters(value: PyTree, dtype: DTypeLike) -> PyTree:
    """A list or tuple of numbers becomes a vector, as it does in dynesty."""
    if value is None:
        raise TypeError("`prior_transform` must return the parameters; it returned None.")
    xp = namespace(value)
    if isinstance(value, list | tuple) and len({np.shape(x) for x in value}) == 1:
        return xp.stack([xp.asarray(x, dtype) for x in value])
    as_arrays(value, "prior_transform(u)")
    return jax.tree.map(
        lambda x: xp.asarray(x, dtype), value, is_leaf=lambda x: x is not value and type(x) is list
    )


def _try_in_jax(transform: Transform, z: np.ndarray) -> Tried | None:
    """None if JAX cannot trace the transform, or would give it another meaning than NumPy does."""
    names, cube = [], _to_cube(z, float_dtype())

    def one(u: Array) -> PyTree:
        value = transform(u)
        names.append(_names(value))
        return _as_parameters(value, u.dtype)

    try:
        trials = on_host(jax.jit(jax.vmap(one))(cube))
    except Exception:
        return None
    # Traced, `part = u[1:]; part *= 2` raises nothing, and leaves u as it was; and a random
    # number of NumPy's becomes a constant.
    with contextlib.suppress(Exception), np.errstate(all="ignore"), jax.core.eval_context():
        for i in range(len(cube)):
            direct = _as_parameters(_call(transform, cube[i].astype(float)), np.float64)
            for x, traced in zip(*map(jax.tree.leaves, (direct, trials)), strict=True):
                if np.any(np.abs(x - np.asarray(traced[i])) > _ALIKE * np.ptp(traced, axis=0)):
                    return None
    return transform, trials, names[0]


def _to_cube(z: np.ndarray, dtype: np.dtype | type[np.floating] = np.float64) -> np.ndarray:
    floats = np.finfo(dtype)
    return np.clip(scipy.special.ndtr(z).astype(dtype), floats.tiny, 1 - floats.epsneg)


def _call(transform: Transform, u: np.ndarray) -> PyTree:
    """A transform may write into its argument, and then need not return it."""
    u = u.copy()
    value = transform(u)
    return u if value is None else value


def _as_only_row(transform: Transform, u: np.ndarray) -> PyTree:
    value = _call(transform, u[None])
    return {k: v[0] for k, v in value.items()} if isinstance(value, dict) else value[0]


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """A NumPy transform of rows of z. `axis` is where it takes a batch of points, if anywhere."""

    transform: Transform
    space: Space
    axis: int | None = None

    @classmethod
    def try_out(cls, transform: Transform, z: np.ndarray, in_batches: bool) -> Tried:
        u = _to_cube(z[0])
        try:
            first, single = _call(transform, u), transform
        except Exception as error:
            error.add_note(f"`prior_transform` was called at u = {u.tolist()}.")
            single = functools.partial(_as_only_row, transform)
            try:
                first = single(u)
            except Exception:
                raise error from None
        host = cls(single, Space.of(_as_parameters(first, np.float64)))
        with np.errstate(all="ignore"):
            trials = host(z)
            require_repeatable(trials, host(z), "`prior_transform`")
        faster = (cls(transform, host.space, axis) for axis in (1, 0) if in_batches)
        chosen = next((other for other in faster if other._gives(z, trials)), host)
        return chosen, host.space.unflatten(trials), _names(first)

    def _gives(self, z: np.ndarray, trials: np.ndarray) -> bool:
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            # A batch as long as a point is where axes are most easily confused.
            sizes = len(z), z.shape[1], 1
            return all(np.allclose(self(z[:n]), trials[:n], 1e-12, 0, True) for n in sizes)
        return False

    def __call__(self, z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n parameters"]:
        cube = _to_cube(z)
        if self.axis is None:
            return np.stack([self._flat(u) for u in cube])
        value = _as_parameters(_call(self.transform, np.moveaxis(cube, 0, self.axis)), np.float64)
        leaves = (np.moveaxis(x, -self.axis, 0) for x in self.space.structure.flatten_up_to(value))
        return np.hstack([x.reshape(len(z), -1) for x in leaves])

    def _flat(self, u: np.ndarray) -> Array | np.ndarray:
        try:
            value = _call(self.transform, u)
        except Exception as error:
            error.add_note(f"`prior_transform` was called at u = {u.tolist()}.")
            raise
        if isinstance(value, np.ndarray):
            return value.astype(np.float64).ravel()
        return self.space.flatten(_as_parameters(value, np.float64))
