"""A model from another library, in the form that `sample` takes."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class Labels(eqx.Module):
    """What a model knows of its draws beyond their values.

    `dims` pairs a variable with the names of its axes, and `coords` an axis with its labels.
    `has_evidence` is false under an improper prior, where the evidence means nothing.
    `links` is None if the draws are the positions. Otherwise it lists the variables whose part of
    the position is their "identity" or their "log".
    """

    dims: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())
    coords: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, default=())
    has_evidence: bool = eqx.field(static=True, default=True)
    links: tuple[tuple[str, str], ...] | None = eqx.field(static=True, default=None)


class Located(NamedTuple):
    """A position's draw, and the position's log density less the draw's.

    On the way, the numbers `rounded` were each rounded to a multiple of about `steps`.
    """

    draw: PyTree
    log_jacobian: Float[Array, ""]
    rounded: Float[Array, " n"]
    steps: Float[Array, " n"]


class AbstractChart(eqx.Module):
    """A model's `constrain`, where users never see positions: the result speaks of draws alone."""

    @abc.abstractmethod
    def locate(self, position: PyTree) -> Located: ...

    def __call__(self, position: PyTree, args: PyTree = None) -> PyTree:
        return self.locate(position).draw


class Model(eqx.Module):
    """A log density with its start and data, and the map from a position to one draw.

    `logdensity` and `constrain` both take `(position, args)`, or `position` if `args` is None.
    `log_likelihood(draw, args)`, if the model has one, gives the pointwise terms of each observed
    site at one constrained draw. It is passed `args` even when that is None.
    `bounds` and `periodic` are the positions'. `with_periodic`, if the model has one, makes the
    model for the `periodic` that a user gives to `sample`.
    """

    logdensity: Callable[..., Any]
    start: Any
    args: PyTree
    constrain: Callable[..., PyTree]
    labels: Labels
    log_likelihood: Callable[[PyTree, PyTree], dict[str, Array]] | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    periodic: PyTree = None
    with_periodic: Callable[[Any], "Model"] | None = None
