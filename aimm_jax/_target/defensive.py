"""The paper's defensive distribution Q0: the user's start, on flat points and with a heavy tail."""

import abc
import contextlib
import math
from collections.abc import Iterator
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.arrays import finite, select, xp
from .._base.programs import compiling, is_new, portable, seldom_run
from .._base.random import branch, log_uniform, normal, onward
from .._base.staging import Partitioned, is_eager, replace
from .._base.traced import Traced, trace
from .._base.trees import as_arrays, describe, float_dtype, is_traced, namespace, require
from .._proposal.mixture import Mixture, propose
from .space import Bounds, Space
from .starts import AbstractStart, Distribution, Normal, Uniform

# The share of Q0 that lies in the heavy tail. It lets a run leave a start that misses the target.
_TAIL_SHARE = 0.02
# P(distance > r) falls as r to minus this power: heavy enough to bound a Student t3's weights.
_TAIL_INDEX = 2
# A bare position gets a normal start of this scale, or of a quarter of its size if that is more.
_BARE_SCALE = 2.0
# Draws from which a start's centre and spread are estimated, where no formula gives them.
_PILOT_DRAWS = 256
# The draws that the default method asks of a start at a time.
_USUAL_DRAWS = 2048

# A distribution, an earlier run's mixture, or a bare position.
Start = Distribution | Mixture | PyTree


class _AbstractFlatStart(eqx.Module):
    """A start on flat points. A draw outside the bounds is NaN, and has no density."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, num: int, space: Space) -> Float[Array, "num d"]: ...

    @abc.abstractmethod
    def log_prob(self, points: Float[Array, "n d"], space: Space) -> Float[Array, " n"]: ...


class _Coordinates(_AbstractFlatStart):
    """One of our own starts. A coordinate drawn outside its bounds is drawn again from a
    standard logistic on the unbounded scale, so that many bounds cannot starve the start.

    If it `is_unbounded`, it is given on that scale, and the bounds do not concern it.
    """

    family: type[AbstractStart] = eqx.field(static=True)
    parameters: tuple[Float[Array, " d"], ...]
    is_unbounded: bool = eqx.field(static=True, default=False)

    def sample(self, key: PRNGKeyArray, num: int, space: Space) -> Float[Array, "num d"]:
        loc, scale, *shape = (p[None] for p in self.parameters)
        own_key, spare_key, turn_key = branch(key, 3)
        draws = loc + scale * self.family.draw(own_key, jnp.zeros((num, space.dimension)), *shape)
        if space.box is None or self.is_unbounded:
            return draws
        points = space.box.scatter(turn_key, space.box.unconstrain(draws))
        return jnp.where(jnp.isfinite(points), points, jax.random.logistic(spare_key, draws.shape))

    def log_prob(self, points: Float[Array, "n d"], space: Space) -> Float[Array, " n"]:
        """Σ log(p(x) |dx/du| + P(outside the bounds) logistic(u)), over the coordinates u."""
        loc, scale, *shape = (p[None] for p in self.parameters)
        box = None if self.is_unbounded else space.box
        flat, log_slopes = (points, 0.0) if box is None else box.constrain(points)
        terms = self.family.log_pdf((flat - loc) / scale, *shape) - jnp.log(scale) + log_slopes
        if box is not None:
            below = self.family.cdf((box.low[None] - loc) / scale, *shape)
            above = 1 - self.family.cdf((box.high[None] - loc) / scale, *shape)
            logistic = -jnp.abs(points) - 2 * jnp.log1p(jnp.exp(-jnp.abs(points)))
            terms = jnp.logaddexp(terms, jnp.log(below + above) + logistic)
        return jnp.sum(terms, axis=1)


class Foreign(_AbstractFlatStart):
    """Any object with `sample(key)` and a normalised `log_prob(position)`."""

    draw: Traced
    log_terms: Traced

    @classmethod
    def of(cls, distribution: Distribution) -> "Foreign":
        held = Partitioned(distribution)
        # Some of JAX's samplers accept Threefry keys alone.
        draw = trace(_draw, held, jax.ShapeDtypeStruct((2,), np.uint32))
        return cls(draw, trace(_log_terms, held, draw.outputs))

    def sample(self, key: PRNGKeyArray, num: int, space: Space) -> Float[Array, "num d"]:
        words = jax.random.bits(key, (num, 2), np.uint32)
        points = jax.vmap(lambda words: space.to_point(self.draw(words)))(words)
        box = space.box
        return points if box is None else box.scatter(branch(key)[0], points)

    def log_prob(self, points: Float[Array, "n d"], space: Space) -> Float[Array, " n"]:
        def one(point: Array) -> Array:
            position, log_jacobian = space.to_position(point)
            terms, is_inside = self.log_terms(position)
            terms = _of_free_coordinates(terms, space) if space.fixed else terms
            value = jnp.sum(terms).astype(point.dtype) + log_jacobian
            return jnp.where(is_inside & (value < jnp.inf), value, -jnp.inf)

        return jax.vmap(one)(points)


def _draw(distribution: Distribution, words: Array) -> PyTree:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return as_arrays(distribution.sample(key), "start")


def _log_terms(distribution: Distribution, position: PyTree) -> tuple[Array, Array]:
    """Also whether it is in the support, outside which not all of NumPyro's densities vanish."""
    support = getattr(distribution, "support", None)
    is_inside = support(position) if hasattr(support, "event_dim") and callable(support) else True
    return jnp.asarray(distribution.log_prob(position)), jnp.all(jnp.asarray(is_inside))


def _of_free_coordinates(terms: Array, space: Space) -> Array:
    """A joint density at the fixed values is not that of the other coordinates' draws."""
    if (jnp.shape(terms),) != space.shapes:
        raise ValueError(
            "`bounds` fix some coordinates, but `start` has only a joint density of them all. Use "
            "aimm.Normal, aimm.StudentT, aimm.Uniform or a position as the start."
        )
    return space.flatten(space.structure.unflatten([terms]))


class _Fitted(_AbstractFlatStart):
    """The mixture of an earlier run."""

    mixture: Mixture

    def sample(self, key: PRNGKeyArray, num: int, space: Space) -> Float[Array, "num d"]:
        return propose(self.mixture, key, num)

    def log_prob(self, points: Float[Array, "n d"], space: Space) -> Float[Array, " n"]:
        return self.mixture.log_prob(points)


class Defensive(eqx.Module):
    """Q0: the start, mixed with a little of a distribution that reaches everywhere.

    That part has density ∝ (1 + r^d)^−(1 + 2/d), where r is the distance from `centre` in units
    of `spread`·√(d + 2). It is flat where the start lives: a Student t would spike at the centre.
    """

    start: _AbstractFlatStart
    space: Space
    centre: Float[Array, " d"]
    spread: Float[Array, " d"]

    @property
    def mixture(self) -> Mixture | None:
        """The earlier run's mixture, if that is the start."""
        return self.start.mixture if isinstance(self.start, _Fitted) else None

    def at_origin(self) -> "Defensive":
        """Where to look for modes. A fitted mixture knows only its own, so it gives way to a normal
        as wide as the start from which it was fitted."""
        if self.mixture is None or self.space.origin is None:
            return self
        return _normal(self.space, *self.space.origin)

    def _radii(self) -> Float[Array, "1 d"]:
        return self.spread[None] * math.sqrt(self.space.dimension + 2)

    def sample(self, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
        return self.with_tail(key, self.start.sample(branch(key)[0], num, self.space))

    def with_tail(self, key: PRNGKeyArray, own: Float[Array, "num d"]) -> Float[Array, "num d"]:
        """Draws of Q0, from those of the start alone."""
        (num, d), (_, direction_key, uniform_key) = own.shape, branch(key, 3)
        direction = normal(direction_key, (num, d))
        log_pick, log_level = log_uniform(uniform_key, (2, num))
        growth = -d / _TAIL_INDEX * log_level
        radius = jnp.exp((growth + jnp.log(-jnp.expm1(-growth))) / d)
        stretch = radius / jnp.linalg.norm(direction, axis=1)
        tail = self.centre[None] + self._radii() * stretch[:, None] * direction
        return select(log_pick < math.log(_TAIL_SHARE), tail, own)

    def log_prob(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """log((1 − ε) start + ε (2 / d) (1 + r^d)^−(1 + 2/d) / V), where ε is the tail's share and
        V the volume within r = 1."""
        d = self.space.dimension
        log_ball = (
            d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1) + jnp.sum(jnp.log(self._radii()))
        )
        squares = jnp.sum(((points - self.centre[None]) / self._radii()) ** 2, axis=1)
        falloff = (1 + _TAIL_INDEX / d) * jax.nn.softplus(d / 2 * jnp.log(squares))
        tail = math.log(_TAIL_SHARE * _TAIL_INDEX / d) - log_ball - falloff
        return jnp.logaddexp(
            math.log1p(-_TAIL_SHARE) + self.start.log_prob(points, self.space), tail
        )


def read_space(start: Start, bounds: Bounds | None, periodic: PyTree) -> Space:
    """The space of positions that `start` describes."""
    if isinstance(start, Mixture):
        return _inherit_space(start, bounds, periodic)
    if isinstance(start, AbstractStart):
        like = start.parameters()[0]
    elif _is_distribution(start):
        like = jax.eval_shape(lambda: start.sample(jax.random.key(0)))
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(like)):
            raise TypeError("`start` must be continuous, but its `sample` returns integers.")
    elif start is None or hasattr(start, "sample") or hasattr(start, "log_prob"):
        raise TypeError(
            "`start` must be aimm.Normal, aimm.StudentT, aimm.Uniform, a position, a result's "
            f"mixture, or have both `sample(key)` and `log_prob(position)`; got {start!r}."
        )
    else:
        like = as_arrays(start, "start")
    walls = (start.low, start.high) if isinstance(start, Uniform) else None
    return Space.of(like, bounds, periodic, walls)


def _is_distribution(start: object) -> TypeGuard[Distribution]:
    return hasattr(start, "sample") and hasattr(start, "log_prob")


def _inherit_space(mixture: Mixture, bounds: Bounds | None, periodic: PyTree) -> Space:
    space = mixture.space
    if space is None or mixture.means.ndim != 2:
        raise ValueError("A mixture given as `start` must be the `mixture` of one result.")
    require(lambda n: n > 0, mixture.num_active, "A mixture given as `start` needs a component")
    if bounds is not None or periodic is not None:
        asked = Space.of(space.like(), bounds, periodic)
        if space.box is None or not (is_traced((asked, space)) or same_bounds(asked, space)):
            raise ValueError(
                "`bounds` and `periodic` must be those of the run that fitted the mixture given "
                "as `start`. Leave them out to keep them."
            )
        if is_traced(asked):
            # They cannot be compared, so they stand. The mixture is then merely a poor start.
            assert asked.box is not None
            free = np.searchsorted(asked.free, space.free)
            space = replace(
                space, box=replace(space.box, low=asked.box.low[free], high=asked.box.high[free])
            )
    return in_working_precision(space)


def same_bounds(asked: Space, had: Space) -> bool:
    """A coordinate that the earlier run's start fixed need not be fixed by `bounds` too."""

    def walls(space: Space) -> np.ndarray:
        assert space.box is not None
        table = np.zeros((3, space.dimension + len(space.fixed)))
        table[:, space.free] = space.box.low, space.box.high, space.box.periodic
        table[:2, list(space.fixed)] = 0 if space.values is None else space.values
        return table[:, np.union1d(had.free, asked.fixed).astype(int)]

    assert asked.box is not None and had.box is not None
    coarser = min(asked.box.low.dtype, had.box.low.dtype, key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        return np.array_equal(walls(asked).astype(coarser), walls(had).astype(coarser))


def in_working_precision(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.astype(float_dtype()) if eqx.is_inexact_array(x) else x, tree)


@contextlib.contextmanager
def preparing(start: Start, space: Space, key: PRNGKeyArray) -> Iterator[Start]:
    """The start, for `read_start`. A prior's sampler is slow to compile, and does so meanwhile."""
    is_due = False
    if _is_distribution(start) and not isinstance(start, AbstractStart | Mixture):
        start = Foreign.of(start)
        is_due = is_eager() and is_new((start, space))
    with compiling(lambda: read_start(start, space, key) if is_due else None):
        yield start


def read_start(start: Start, space: Space, key: PRNGKeyArray) -> Defensive:
    """Q0 for any kind of start that `read_space` accepts."""
    if isinstance(start, Mixture):
        return _measure(_Fitted(in_working_precision(replace(start, space=None))), space, key)
    if not _is_distribution(start):
        return _around(as_arrays(start, "start"), space)
    if not isinstance(start, AbstractStart):
        return _measure(start if isinstance(start, Foreign) else Foreign.of(start), space, key)
    flat = _Coordinates(type(start), tuple(map(space.flatten, start.parameters())))
    if space.box is not None:
        return _measure(flat, space, key)
    loc, scale = flat.parameters[:2]
    if isinstance(start, Uniform):
        loc, scale = loc + scale / 2, scale / math.sqrt(12)
    return Defensive(flat, space, loc, scale)


def _around(position: PyTree, space: Space) -> Defensive:
    """Q0 for a bare position: a normal about it."""
    require(np.isfinite, position, f"`start`, with {describe(position)}, must be finite")
    flat = space.flatten(position)
    if space.box is not None:
        box = space.box
        if not is_traced((flat, box)) and np.any((flat < box.low) | (flat > box.high)):
            raise ValueError(f"`start` must lie within `bounds`; got {position}.")
        # A coordinate on a wall has no image, so it starts from the middle.
        flat = jnp.nan_to_num(space.to_point(position), nan=0.0, posinf=0.0, neginf=0.0)
    scale = namespace(flat).maximum(abs(flat) / 4, _BARE_SCALE)
    return _normal(space, flat, scale)


def _normal(space: Space, centre: Array, spread: Array) -> Defensive:
    return Defensive(_Coordinates(Normal, (centre, spread), True), space, centre, spread)


@seldom_run
def draw_start(
    key: PRNGKeyArray, start: _AbstractFlatStart, space: Space, size: Partitioned
) -> tuple[PRNGKeyArray, Float[Array, "size d"]]:
    """The next key, and draws of the user's start, without Q0's tail."""
    return onward(key)[0], start.sample(key, size.value, space)


def _measure(start: _AbstractFlatStart, space: Space, key: PRNGKeyArray) -> Defensive:
    """Q0, with the centre and spread of the start's draws."""
    # A prior's sampler is slow to compile, so this is the program that warm-up will call.
    size = _USUAL_DRAWS if isinstance(start, Foreign) else _PILOT_DRAWS
    return Defensive(start, space, *_moments(draw_start(key, start, space, Partitioned(size))[1]))


@portable
def _moments(draws: Float[Array, "n d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The mean and sd of each coordinate's finite draws, or a bare position's if those fail."""
    draws = draws[:_PILOT_DRAWS]
    number = xp.sum(xp.isfinite(draws).astype(float), axis=0)
    centre = xp.sum(finite(draws), axis=0) / number
    squares = xp.where(xp.isfinite(draws), draws - centre[None], 0) ** 2
    spread = xp.sqrt(xp.sum(squares, axis=0) / number)
    known = xp.isfinite(spread) & (spread > 0) & xp.isfinite(xp.max(squares, axis=0))
    return xp.where(known, centre, 0), xp.where(known, spread, _BARE_SCALE)
