"""The map between a user's position, a bounded pytree, and a flat, unbounded point."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from .._base.staging import replace
from .._base.trees import (
    as_arrays,
    broadcast_like,
    describe,
    float_dtype,
    is_traced,
    meeting_points,
    namespace,
    require,
)

# The flat length of one turn, at which a uniform angle has the sd that a logit would give it.
_TURN = 2 * math.pi
# The window's edges are logistic, with this scale in turns. A narrow mode within a few of these of
# the cut has an image on each side, and sharper edges are harder for the mixture to fit.
_EDGE = 0.01

# `(low, high)`, each like the position or a prefix of it.
Bounds = tuple[PyTree, PyTree]


class Box(eqx.Module):
    """Bounds on flat coordinates: a logit opens a two-sided one and a log a one-sided one.

    A periodic coordinate is cut open at `low + cut`, which should lie where there is little mass.
    If the box `is_unrolled`, it is then laid along the reals, where a ridge that winds round two
    angles stays straight. Its density repeats there, and a window whose repeats sum to one keeps
    a single turn of it. The window takes the Jacobian's place, so no integral changes.
    """

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    periodic: Bool[Array, " d"]
    cut: Float[Array, " d"]
    is_unrolled: bool = eqx.field(static=True, default=False)

    def _parts(self, like: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """Which sides are bounded, finite stand-ins for the bounds, and each one-sided map's
        wall and signed unit. The unit puts the origin at point 0, where floats are densest."""
        low, high = (jnp.broadcast_to(a, like.shape) for a in (self.low, self.high))
        below, above = jnp.isfinite(low), jnp.isfinite(high)
        wall = jnp.where(below, low, jnp.where(above, high, 0))
        unit = jnp.where(below, jnp.maximum(-wall, 1), jnp.minimum(-wall, -1))
        both = below & above
        return both, below | above, jnp.where(both, low, 0), jnp.where(both, high, 1), wall, unit

    def _turn(self, x: Array, direction: int) -> Array:
        _, _, low, high, _, _ = self._parts(x)
        turned = low + jnp.mod(
            x - low + direction * jnp.broadcast_to(self.cut, x.shape), high - low
        )
        return jnp.where(jnp.broadcast_to(self.periodic, x.shape), turned, x)

    def constrain(self, u: Float[Array, "*batch d"]) -> tuple[Array, Array]:
        """The bounded coordinates x, strictly inside the box, and each one's log |dx/du|."""
        both, any_side, low, high, wall, unit = self._parts(u)
        width = high - low
        # Each form is accurate in its own range: next to a wall, or in the middle.
        gap = width * jax.nn.sigmoid(-jnp.abs(u))
        middle = (low + high) / 2 + width / 2 * jnp.tanh(u / 2)
        between = jnp.where(u < -1, low + gap, jnp.where(u > 1, high - gap, middle))
        v = jnp.where(any_side & ~both, u, 0)
        beyond = jnp.where(v < -1, wall + unit * jnp.exp(v), (wall + unit) + unit * jnp.expm1(v))
        logistic = jnp.log(width) - jnp.abs(u) - 2 * jnp.log1p(jnp.exp(-jnp.abs(u)))
        if self.is_unrolled:
            periodic, turns = jnp.broadcast_to(self.periodic, u.shape), u / _TURN
            between = jnp.where(periodic, low + width * (turns + 0.5), between)
            window = sum(jax.nn.log_sigmoid((0.5 + side) / _EDGE) for side in (turns, -turns))
            logistic = jnp.where(periodic, jnp.log(width / _TURN) + window, logistic)
        x = self._turn(jnp.where(both, between, jnp.where(any_side, beyond, u)), 1)

        # A density may be infinite on the wall itself, which rounding would otherwise reach.
        walls = jax.lax.stop_gradient((self.low, self.high))
        floor, ceiling = (jnp.broadcast_to(a, u.shape) for a in walls)
        tiny = float(jnp.finfo(u.dtype).tiny)
        floor = jnp.maximum(jnp.nextafter(floor, jnp.inf), floor + tiny)
        ceiling = jnp.minimum(jnp.nextafter(ceiling, -jnp.inf), ceiling - tiny)
        x = jnp.where(any_side, jnp.clip(x, floor, ceiling), x)
        return x, jnp.where(both, logistic, jnp.log(jnp.abs(unit)) + v)

    def unconstrain(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The inverse of `constrain`; not finite for a coordinate outside the box."""
        both, any_side, low, high, wall, unit = self._parts(x)
        inside = (x > jnp.broadcast_to(self.low, x.shape)) & (
            x < jnp.broadcast_to(self.high, x.shape)
        )
        x = self._turn(x, -1)
        centred = (x - (low + high) / 2) / ((high - low) / 2)
        logit = jnp.log(x - low) - jnp.log(high - x)
        between = jnp.where(jnp.abs(centred) < 0.5, 2 * jnp.arctanh(centred), logit)
        if self.is_unrolled:
            between = jnp.where(
                jnp.broadcast_to(self.periodic, x.shape), centred * _TURN / 2, between
            )
        ratio = (x - wall) / unit
        beyond = jnp.where(ratio < 0.5, jnp.log(ratio), jnp.log1p((x - (wall + unit)) / unit))
        return jnp.where(inside, jnp.where(both, between, jnp.where(any_side, beyond, x)), jnp.nan)

    def scatter(self, key: PRNGKeyArray, u: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Move each point by whole turns, with the window's probabilities. This makes the images
        of a distribution's draws under `unconstrain` into draws of its density on flat points."""
        if not self.is_unrolled:
            return u
        turns = jnp.round(u / _TURN + _EDGE * jax.random.logistic(key, u.shape))
        return jnp.where(self.periodic[None], u - _TURN * turns, u)


class Space(eqx.Module):
    """The structure and shapes of a position, and its bounds if it has any.

    The coordinates `fixed` are held at `values`. They are no part of a flat point, or of the box.
    In a result, `origin` has the centre and the spread of the user's start on flat points.
    """

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    box: Box | None = None
    fixed: tuple[int, ...] = eqx.field(static=True, default=())
    values: Float[Array, " fixed"] | None = None
    origin: Float[Array, "2 d"] | None = None

    @classmethod
    def of(
        cls,
        like: PyTree,
        bounds: Bounds | None = None,
        periodic: PyTree = None,
        walls: Bounds | None = None,
    ) -> "Space":
        """`walls` are the `(low, high)` of a uniform start, which can fix a coordinate too."""
        leaves, structure = jax.tree.flatten(like)
        whole = cls(structure, tuple(tuple(leaf.shape) for leaf in leaves))
        if whole.dimension == 0:
            raise ValueError("`start` must describe at least one coordinate; it is empty.")
        held = None if walls is None else whole.flatten(meeting_points(walls[0], walls[1], like))
        if bounds is None and periodic is None:
            return whole if held is None else whole._holding(held)
        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"`bounds` must be a pair (low, high); got {bounds!r}.")
        bounds = _fill(bounds[0], like, -np.inf), _fill(bounds[1], like, np.inf)
        box, met = whole._read_box(like, bounds, periodic)
        if held is not None and not is_traced(box):
            for i in np.flatnonzero((held < box.low) | (held > box.high)):
                raise ValueError(
                    f"`start` fixes {whole.names()[i]} at {held[i]}, outside `bounds`."
                )
        return replace(whole, box=box)._holding(met if held is None else np.fmin(met, held))

    @classmethod
    def of_batch(cls, batch: PyTree, num_leading: int) -> "Space":
        """That of one element of a batch, whose `unflatten` turns columns back into its leaves."""
        leaves, structure = jax.tree.flatten(batch)
        return cls(structure, tuple(leaf.shape[num_leading:] for leaf in leaves))

    def _read_box(
        self, like: PyTree, bounds: Bounds, periodic: PyTree
    ) -> tuple[Box, Float[Array, " d"]]:
        """The box, and the value of each coordinate whose bounds meet: NaN for the rest."""

        def read(tree: PyTree, name: str) -> Array:
            return self.flatten(broadcast_like(tree, like, name))

        low, high = read(bounds[0], "bounds[0]"), read(bounds[1], "bounds[1]")
        flags = read(_fill(periodic, like, 0.0), "periodic")
        require(lambda f: (f == 0) | (f == 1), flags, "`periodic` must hold True or False")
        met = self.flatten(meeting_points(bounds[0], bounds[1], like))
        if not is_traced((low, high, flags)):
            unbounded = np.isinf(low) | np.isinf(high)
            for wrong, expectation in (
                (~(low < high) & np.isnan(met), "`bounds` must have low < high"),
                ((flags == 1) & unbounded, "`periodic` needs finite `bounds` for the period"),
            ):
                for i in np.flatnonzero(wrong):
                    raise ValueError(f"{expectation}; {self.names()[i]} has ({low[i]}, {high[i]}).")
        return Box(low, high, flags != 0, namespace(low).zeros_like(low)), met

    def _holding(self, values: Float[Array | np.ndarray, " d"]) -> "Space":
        """With each coordinate fixed whose value is not NaN."""
        free = np.isnan(values)
        if free.all():
            return self
        if not free.any():
            raise ValueError(
                "Every coordinate is fixed by `low == high`, so nothing is left to sample."
            )
        box = jax.tree.map(lambda x: x[free], self.box)
        return replace(
            self, box=box, fixed=tuple(np.flatnonzero(~free).tolist()), values=values[~free]
        )

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes)) - len(self.fixed)

    @property
    def free(self) -> Int[np.ndarray, " d"]:
        """The place of each flat coordinate among all those of a position."""
        return np.delete(np.arange(self.dimension + len(self.fixed), dtype=np.int32), self.fixed)

    def like(self) -> PyTree:
        """The shapes and dtypes of a position."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, float_dtype()) for s in self.shapes)

    def names(self) -> list[str]:
        """A label for each flat coordinate."""
        names = coordinate_names(self.like())
        return [names[i] for i in self.free]

    def read(self, position: PyTree) -> PyTree:
        """A position that the user gave, as arrays."""
        position = as_arrays(position, "position")
        leaves, structure = jax.tree.flatten(position)
        if structure != self.structure or tuple(x.shape for x in leaves) != self.shapes:
            raise ValueError(
                f"`position` has {describe(position)}, but `start` has {describe(self.like())}."
            )
        return position

    def flatten(self, position: PyTree) -> Float[Array, " d"]:
        leaves = self.structure.flatten_up_to(position)
        xp = namespace(leaves)
        flat = xp.concatenate([xp.ravel(leaf) for leaf in leaves])
        return flat[self.free] if self.fixed else flat

    def unflatten(self, flat: Shaped[Array | np.ndarray, "*batch d"]) -> PyTree:
        """Split the last axis into the position's leaves."""
        if self.values is not None:
            xp = namespace((flat, self.values))
            values = xp.broadcast_to(self.values, (*flat.shape[:-1], len(self.fixed)))
            order = np.argsort(np.concatenate([self.free, self.fixed]))
            flat = xp.concatenate([flat, values.astype(flat.dtype)], axis=-1)[..., order]
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        return self.structure.unflatten(
            flat[..., a:b].reshape((*flat.shape[:-1], *shape))
            for (a, b), shape in zip(ends, self.shapes, strict=True)
        )

    def to_position(self, points: Float[Array, "*batch d"]) -> tuple[PyTree, Array]:
        """The user's positions, and the log Jacobian determinant of the map at each."""
        if self.box is None:
            return self.unflatten(points), jnp.zeros(points.shape[:-1], points.dtype)
        flat, log_slopes = self.box.constrain(points)
        return self.unflatten(flat), jnp.sum(log_slopes, axis=-1)

    def to_point(self, position: PyTree) -> Float[Array, " d"]:
        flat = self.flatten(position)
        return flat if self.box is None else self.box.unconstrain(jnp.asarray(flat))


def _fill(tree: PyTree, like: PyTree, default: float) -> PyTree:
    """Put `default` in place of each `None`, and of each dict key that `tree` leaves out."""
    if isinstance(tree, dict) and isinstance(like, dict):
        return tree | {key: _fill(tree.get(key), like[key], default) for key in like}
    return jax.tree.map(lambda x: default if x is None else x, tree, is_leaf=lambda x: x is None)


def leaf_names(tree: PyTree) -> list[str]:
    """A name for each leaf: its path, such as `prior.scale`, or `x` for a bare array."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
    return [f"x{name}" if not name or name[0].isdigit() else name for name in names]


def coordinate_names(position: PyTree) -> list[str]:
    """A name for each coordinate of one position, such as `beta[0]`, in flat order."""
    return [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, leaf in zip(leaf_names(position), jax.tree.leaves(position), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]
