"""A model from another library, in the form that `sample` takes."""

import abc
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from .density import LogDensity
from .space import Bounds
from .starts import Distribution

# A variable's name, then its lower walls, its upper walls and whether it wraps around them: each
# for every element in flat order, or one for all.
Support = tuple[str, tuple[float, ...], tuple[float, ...], tuple[bool, ...]]

T = TypeVar("T", float, bool)


def support_of(
    name: str, shape: tuple[int, ...], walls: Iterable[ArrayLike], wraps: ArrayLike
) -> Support:
    low, high = walls

    def flat(values: ArrayLike, kind: type[T]) -> tuple[T, ...]:
        every = np.broadcast_to(np.asarray(values, kind), shape).ravel()
        return tuple((every[:1] if np.all(every == every[:1]) else every).tolist())

    return name, flat(low, float), flat(high, float), flat(wraps, bool)


class Labels(eqx.Module):
    """What a model knows of its draws beyond their values.

    `dims` pairs a variable with the names of its axes, and `coords` an axis with its labels.
    `has_evidence` is false under an improper prior, where the evidence means nothing.
    `evidence_error` is the standard error of a normalising constant that the model estimated.
    `links` is None if the draws are the positions. Otherwise it lists the variables whose part of
    the position is their "identity" or their "log". `supports` has the walls that are known.
    """

    dims: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())
    coords: tuple[tuple[str, tuple[Hashable, ...]], ...] = eqx.field(static=True, default=())
    has_evidence: bool = eqx.field(static=True, default=True)
    links: tuple[tuple[str, str], ...] | None = eqx.field(static=True, default=None)
    supports: tuple[Support, ...] = eqx.field(static=True, default=())
    is_reweighted: bool = eqx.field(static=True, default=False)
    evidence_error: float = eqx.field(static=True, default=0.0)
    is_transformed: bool = eqx.field(static=True, default=False)

    def of_angles(self) -> "Labels":
        """No more than what tells the periodic columns, so that the rest compiles nothing anew."""
        supports = tuple(support for support in self.supports if any(support[3]))
        return Labels(links=self.links and (), supports=supports)


class Located(NamedTuple):
    """A position's draw, and the position's log density less the draw's.

    On the way, the numbers `rounded` were each rounded to a multiple of about `steps`.
    `log_prior` is the prior's part of the draw's log density.
    """

    draw: PyTree
    log_jacobian: Float[Array, ""]
    rounded: Float[Array, " n"]
    steps: Float[Array, " n"]
    log_prior: Float[Array, ""] | None = None


class AbstractChart(eqx.Module):
    """A model's `constrain`, where users never see positions: the result speaks of draws alone."""

    @abc.abstractmethod
    def locate(self, position: PyTree) -> Located: ...

    def __call__(self, position: PyTree, args: PyTree = None) -> PyTree:
        return self.locate(position).draw


class AbstractObservations(abc.ABC):
    """A model's observed variables, by name."""

    @abc.abstractmethod
    def data(self) -> dict[str, np.ndarray]: ...

    @abc.abstractmethod
    def predict(self, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
        """New data for each draw. Both have leading axes chain and draw."""


class Model(eqx.Module):
    """A log density with its start and data, and the map from a position to one draw.

    `logdensity` and `constrain` both take `(position, args)`, or `position` if `args` is None.
    `log_likelihood(draw, args)`, if the model has one, gives the pointwise terms of each observed
    site at one constrained draw. It is passed `args` even when that is None.
    `bounds` and `periodic` are the positions'. `with_periodic`, if the model has one, makes the
    model for the `periodic` that a user gives to `sample`.
    `split(position, args)` gives the draw's log prior, and the position's log density less the
    draw's, without evaluating the likelihood. `optional` names what a draw can do without.
    """

    logdensity: LogDensity
    start: Distribution
    args: PyTree
    constrain: Callable[..., PyTree]
    labels: Labels
    log_likelihood: Callable[[PyTree, PyTree], dict[str, Array]] | None = None
    bounds: Bounds | None = None
    periodic: PyTree = None
    with_periodic: Callable[[PyTree], "Model"] | None = None
    split: Callable[[PyTree, PyTree], tuple[Array, Array]] | None = None
    observations: AbstractObservations | None = None
    optional: tuple[str, ...] | None = None


def read_names(var_names: str | Iterable[str], known: Collection[str]) -> list[str]:
    """The user's `var_names`, one or several, as a list of `known` names."""
    if isinstance(var_names, Iterable) and not isinstance(var_names, str):
        names = list(var_names)
    else:
        names = [var_names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`var_names` must be a list of names; got {var_names!r}.")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`var_names` has {unknown}, but the variables are {sorted(known)}.")
    return names


def keeping(model: object, var_names: str | Iterable[str]) -> Callable[..., PyTree]:
    """The model's `constrain`, without the optional variables that are not named."""
    if not isinstance(model, Model) or model.optional is None:
        raise ValueError("`var_names` needs a model from `from_numpyro` or `from_pymc`.")
    position = jax.eval_shape(model.start.sample, jax.random.key(0))
    names = read_names(var_names, eqx.filter_eval_shape(model.constrain, position, model.args))
    return _Without(model.constrain, tuple(name for name in model.optional if name not in names))


class _Without(eqx.Module):
    """The compiler drops all that only the `dropped` variables need, so they take no memory."""

    constrain: Callable[..., dict[str, Array]]
    dropped: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, position: PyTree, args: PyTree) -> dict[str, Array]:
        draw = self.constrain(position, args)
        return {name: x for name, x in draw.items() if name not in self.dropped}
