"""A model's variables that wrap around their bounds.

NumPyro and PyMC open an interval with a logit, which tears a hump across its ends into two far
modes. The position of a periodic element is the variable's own value instead, between its bounds.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._base.staging import replace
from .._base.trees import float_dtype, is_traced
from .._target.model import Model, support_of
from .._target.starts import Distribution
from .black_box import BlackBox
from .shared import Position

Shapes = Mapping[str, tuple[int, ...]]

# A logit so far out stands for the wall itself, in either precision.
_FAR = 100.0


def with_periodic(
    model: Model,
    intervals: Shapes,
    finish: Callable[..., BlackBox] | None = None,
    periodic: PyTree = None,
) -> Model:
    """What wraps is what `periodic` says, and else what the model's `supports` do.

    `intervals` has the position's shape for each variable that a logit opens. `finish` makes the
    log density into what `sample` takes.
    """
    given = _read_flags(periodic, intervals)
    supports = {support[0]: support for support in model.labels.supports}
    flags, lows, highs = {}, {}, {}
    for name, shape in intervals.items():
        walls, wraps = (supports[name][1:3], supports[name][3]) if name in supports else ((), ())
        if not np.any(given.get(name, wraps)):
            if np.any(wraps):
                supports[name] = (*supports[name][:3], (False,))
            continue
        if name in given:
            walls = _read_walls(model, name, shape, walls)
            supports[name] = support_of(name, shape, walls, given[name])
        low, high, on = (_shaped(x, shape) for x in supports[name][1:])
        flags[name] = on
        lows[name], highs[name] = (x.astype(float_dtype()) for x in (low, high))

    opened = model
    if flags:
        turn = _Turn(flags, lows, highs)
        opened = replace(
            model,
            logdensity=Partial(_logdensity, turn, model.logdensity),
            start=_Start(turn, model.start),
            constrain=Partial(_constrain, turn, model.constrain),
            split=model.split and Partial(_split, turn, model.split),
            bounds=tuple(
                {name: np.where(flags[name], x, open_side) for name, x in walls.items()}
                for walls, open_side in ((lows, -np.inf), (highs, np.inf))
            ),
            periodic=flags,
        )
    return replace(
        opened,
        logdensity=finish(opened.logdensity) if finish else opened.logdensity,
        labels=replace(model.labels, supports=tuple(supports.values())),
        with_periodic=functools.partial(with_periodic, model, intervals, finish),
    )


def _shaped(values: tuple[float, ...], shape: tuple[int, ...]) -> np.ndarray:
    return np.full(shape, values[0]) if len(values) == 1 else np.reshape(values, shape)


def flags_by_name(periodic: PyTree, names: Iterable[str]) -> PyTree:
    """A user's `periodic` as a dict, if it was one flag for all the `names`, or a list of some."""
    if isinstance(periodic, bool):
        return dict.fromkeys(names, periodic)
    if periodic is None or isinstance(periodic, str | list | tuple | set):
        return dict.fromkeys([periodic] if isinstance(periodic, str) else periodic or (), True)
    return periodic


def _read_flags(periodic: PyTree, intervals: Shapes) -> dict[str, np.ndarray]:
    periodic = flags_by_name(periodic, intervals)
    if not isinstance(periodic, Mapping):
        raise TypeError(f"`periodic` must list names, or map them to flags; got {periodic!r}.")
    found = {}
    for name, given in periodic.items():
        flags = np.asarray(given)
        if not np.isin(flags, (0, 1)).all():
            raise ValueError(f"`periodic` must hold True or False; {name!r} has {given!r}.")
        if name not in intervals:
            if flags.any():
                raise ValueError(
                    f"`periodic` has {name!r}, but the sampled variables that lie between two "
                    f"bounds are {list(intervals)}."
                )
            continue
        try:
            found[name] = np.broadcast_to(flags != 0, intervals[name])
        except ValueError:
            raise ValueError(
                f"`periodic` has flags of shape {flags.shape} for {name!r}, whose shape is "
                f"{intervals[name]}."
            ) from None
    return found


def _read_walls(
    model: Model, name: str, shape: tuple[int, ...], known: Sequence[tuple[float, ...]]
) -> list[np.ndarray]:
    """Those that the model computes from its data are in no label, and so are measured."""
    size = int(np.prod(shape))
    if known and all(np.isfinite(x).all() and len(x) in (1, size) for x in known):
        return [_shaped(x, shape) for x in known]
    if not is_traced(model.args):
        with jax.core.eval_context():
            like = jax.eval_shape(model.start.sample, jax.random.key(0))

            def wall(side: Array, others: Array) -> Array:
                position = {n: jnp.full(x.shape, others, x.dtype) for n, x in like.items()}
                return model.constrain(position | {name: jnp.full(shape, side)}, model.args)[name]

            sides, others = np.tile([-_FAR, _FAR], 3), np.repeat([0.0, -1.0, 2.0], 2)
            found = np.asarray(jax.jit(jax.vmap(wall))(sides, others))
        pairs = found.reshape(3, 2, *found.shape[1:])
        if found.shape[1:] == shape and np.isfinite(found).all() and np.all(pairs == pairs[0]):
            return list(pairs[0])
    raise ValueError(
        f"{name!r} is periodic, so its bounds must be finite constants. They must not depend on "
        "another variable, nor be arrays under `jax.jit` or `jax.vmap`, or at a masked site."
    )


class _Turn(eqx.Module):
    """The map between our positions and the model's own. It works in NumPy too, for a black box."""

    flags: dict[str, Bool[np.ndarray, "..."]]
    low: dict[str, Float[np.ndarray, "..."]]
    high: dict[str, Float[np.ndarray, "..."]]

    def to_model(self, position: Position) -> tuple[Position, ArrayLike]:
        """y = log((x − low) / (high − x)), with log |dy/dx|."""
        opened, log_slope = {}, 0.0
        for name, on in self.flags.items():
            x, low, high = position[name], self.low[name], self.high[name]
            xp = jnp if isinstance(x, jax.Array) or is_traced(self) else np
            below, above = (xp.log(xp.where(on, gap, 1)) for gap in (x - low, high - x))
            opened[name] = xp.where(on, below - above, x)
            log_slope += xp.sum(xp.log(xp.where(on, high - low, 1)) - below - above)
        return position | opened, log_slope

    def from_model(self, opened: Position) -> Position:
        position = dict(opened)
        for name, on in self.flags.items():
            x, low, high = opened[name], self.low[name], self.high[name]
            position[name] = jnp.where(on, low + (high - low) * jax.nn.sigmoid(x), x)
        return position


def _logdensity(
    turn: _Turn, inner: Callable[..., Array], position: Position, args: PyTree
) -> Array:
    opened, log_slope = turn.to_model(position)
    return inner(opened, args) + log_slope


def _constrain(
    turn: _Turn, inner: Callable[..., PyTree], position: Position, args: PyTree
) -> PyTree:
    return inner(turn.to_model(position)[0], args)


def _split(
    turn: _Turn, inner: Callable[..., tuple[Array, Array]], position: Position, args: PyTree
) -> tuple[Array, Array]:
    opened, log_slope = turn.to_model(position)
    log_prior, log_jacobian = inner(opened, args)
    return log_prior, log_jacobian + log_slope


class _Start(eqx.Module):
    turn: _Turn
    start: Distribution

    def sample(self, key: PRNGKeyArray) -> Position:
        return self.turn.from_model(self.start.sample(key))

    def log_prob(self, position: Position) -> Float[Array, ""]:
        opened, log_slope = self.turn.to_model(position)
        return jnp.sum(self.start.log_prob(opened)) + log_slope
