"""A model from another library, in the form that `sample` takes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, PyTree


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


class Model(eqx.Module):
    """A log density with its start and data, and the map from a position to one draw.

    `logdensity` and `constrain` both take `(position, args)`, or `position` if `args` is None.
    `log_likelihood(draw, args)`, if the model has one, gives the pointwise terms of each observed
    site at one constrained draw. It is passed `args` even when that is None.
    """

    logdensity: Callable[..., Any]
    start: Any
    args: PyTree
    constrain: Callable[..., PyTree]
    labels: Labels
    log_likelihood: Callable[[PyTree, PyTree], dict[str, Array]] | None = None
