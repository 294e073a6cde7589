"""A result's draws in one row, and the best of them."""

import warnings
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.trees import namespace
from .._diagnostics.status import SamplingWarning
from .fields import AbstractResult


def samples(result: AbstractResult, num: int | None) -> PyTree:
    if num is not None and (isinstance(num, bool) or not isinstance(num, Integral) or num < 1):
        raise ValueError(f"`num` must be a positive integer or None; got {num!r}.")
    *batch, chains, length = result.logdensity.shape
    total = chains * length
    draws = jax.tree.map(lambda x: _in_one_row(x, len(batch)), result.draws)
    if num is None or num >= total:
        return draws
    chosen = (2 * np.arange(num) + 1) * total // (2 * num)
    return jax.tree.map(lambda x: x.take(chosen, axis=len(batch)), draws)


def best(result: AbstractResult) -> PyTree:
    axis = np.ndim(result.status)
    heights = _in_one_row(log_posterior(result), axis)
    xp = namespace(heights)
    index = xp.argmax(xp.where(xp.isnan(heights), -np.inf, heights), axis=axis)

    def pick(x: Any) -> Any:
        at = index.reshape(index.shape + (1,) * (x.ndim - axis))
        return namespace(x).take_along_axis(x, at, axis).squeeze(axis)

    return jax.tree.map(pick, samples(result, None))


def log_posterior(result: AbstractResult) -> Float[Array, "chain draw"]:
    """The log density of each draw in the user's coordinates, with no Jacobian."""
    if result.log_prior is not None and result.log_likelihood is not None:
        return result.log_prior + result.log_likelihood
    links, space = dict(result.labels.links or ()), result.mixture.space
    if links and space is not None and len(links) == len(space.shapes):
        logs = [
            namespace(result).log(result.draws[name])
            for name, link in links.items()
            if link == "log"
        ]
        shape = result.logdensity.shape
        return result.logdensity - sum(x.reshape(*shape, -1).sum(axis=-1) for x in logs)
    if "log" in links.values():
        warnings.warn(
            "This result was saved without its log prior, so its density includes a Jacobian. "
            "Sample again to have it without.",
            SamplingWarning,
            stacklevel=4,
        )
    return result.logdensity


def _in_one_row(x: Any, axis: int) -> Any:
    return x.reshape(*x.shape[:axis], x.shape[axis] * x.shape[axis + 1], *x.shape[axis + 2 :])
