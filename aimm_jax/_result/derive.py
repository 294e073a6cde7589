"""A result for some of the draws, or for a function of each."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.staging import replace
from .._diagnostics.convergence import LEAST_CHAIN_LENGTH
from .._target.model import Labels, support_of
from .batches import at_each_draw
from .columns import by_name, require_draws, walls
from .fields import AbstractResult
from .modes import Mode
from .rejudge import R, at_draws, evidence_under, is_spared, rejudged


def select(result: R, which: Any) -> R:
    require_draws(result, "select")
    mask, shape = (
        np.asarray(which.mask if isinstance(which, Mode) else which),
        result.logdensity.shape,
    )
    if mask.dtype != bool:
        raise TypeError(
            f"`select` takes one of `result.modes()`, or a boolean mask; got {mask.dtype}."
        )
    if mask.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"The mask needs a flag for each draw, {shape}; got {mask.shape}.")
    if not mask.any():
        raise ValueError("The mask selects no draw.")
    # Each chain gives a different number, so the draws are laid end to end and cut afresh.
    chosen = np.flatnonzero(mask)
    chains = min(max(len(chosen) // LEAST_CHAIN_LENGTH, 1), shape[0])
    fields = at_draws(result, chosen[: len(chosen) // chains * chains].reshape(chains, -1))
    fields |= evidence_under(result, np.where(mask, 0, -np.inf).reshape(shape))
    return rejudged(result, "selected draws", not is_spared(result), **fields)


def transform(result: R, function: Callable[[PyTree], PyTree]) -> R:
    require_draws(result, "transform")
    if not callable(function):
        raise TypeError(f"`transform` takes a function of one draw; got {function!r}.")
    draws = _map(function, result)
    if not sum(x.size for x in jax.tree.leaves(draws)):
        raise ValueError("The function given to `transform` must return at least one number.")
    for name, values in by_name(draws).items():
        if values.dtype.kind not in "biuf":
            raise TypeError(f"The transformed `{name}` must be real; it is {values.dtype}.")
        if bad := np.count_nonzero(~np.isfinite(values).all(axis=tuple(range(2, values.ndim)))):
            raise ValueError(
                f"The transformed `{name}` is NaN or infinite at {bad:,} draws. First `select` "
                "those at which it has a value."
            )
    fields: dict[str, Any] = {"draws": draws, "labels": _labels(result, draws)}
    # A culprit past the flat coordinates is a column of the old draws.
    if result.culprit is not None and result.culprit >= result.mixture.dimension:
        fields["culprit"] = -1
    return rejudged(result, "transformed draws", not is_spared(result), **fields)


def _map(function: Callable[[PyTree], PyTree], result: AbstractResult) -> PyTree:
    """By `vmap`, or one draw at a time if JAX cannot trace the function."""
    try:
        return at_each_draw(lambda draw, _: function(draw), result.draws)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        draws, shape = jax.tree.map(np.asarray, result.draws), result.logdensity.shape
    values = [function(jax.tree.map(lambda x, i=i: x[i].copy(), draws)) for i in np.ndindex(shape)]
    return jax.tree.map(lambda *xs: np.array(xs).reshape(shape + np.shape(xs[0])), *values)


def _labels(result: AbstractResult, draws: PyTree) -> Labels:
    """A variable keeps its axes if it keeps its name and shape, and its walls if its values too."""
    old, new = by_name(result.draws), by_name(draws)
    alike = {name for name, x in new.items() if name in old and x.shape == old[name].shape}
    ends = np.cumsum([x[0, 0].size for x in old.values()])[:-1]
    table = np.column_stack(walls(result.draws, result.mixture.space, result.labels))
    supports = tuple(
        support_of(name, (len(own),), own.T[:2], own.T[2])
        for name, own in zip(old, np.split(table, ends), strict=True)
        if name in alike and np.array_equal(new[name], old[name])
    )
    dims = tuple(pair for pair in result.labels.dims if pair[0] in alike)
    return replace(result.labels, dims=dims, links=(), supports=supports, is_transformed=True)
