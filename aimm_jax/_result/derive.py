"""A result made from another: for some of its draws, or for a function of each."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PyTree

from .._base.staging import replace
from .._diagnostics import verdict
from .._diagnostics.convergence import (
    LEAST_CHAIN_LENGTH,
    circular_convergence,
    convergence,
    in_superchains,
)
from .._diagnostics.status import SamplingWarning, Status
from .._target.model import Labels, support_of
from .columns import at_each_draw, by_name, columns, periods, walls
from .fields import BY_DRAW, AbstractResult, require_draws
from .file import on_device
from .modes import Mode

R = TypeVar("R", bound=AbstractResult)


def rejudged(result: R, how: str, judges_evidence: bool, depth: int = 5, **changes: PyTree) -> R:
    """`result` with these changes, fresh diagnostics, and a warning unless it is `ok`.

    The flags of its `status` stay, but for that on the evidence's error, which is judged again.
    The user called from `depth` frames up, of which Equinox adds one to each method.
    """
    new = replace(result, **changes)
    table = in_superchains(np.stack(columns(new.draws, 2), axis=2))
    table = table if table.dtype.kind == "f" else table.astype(float)
    with np.errstate(all="ignore"):
        chains = circular_convergence(table, periods(new.draws, new.mixture.space, new.labels))
    status = np.int32(int(new.status) & ~Status.EVIDENCE_UNCERTAIN.value)
    status |= verdict.judge_chains(chains)
    if new.labels.has_evidence and judges_evidence:
        status |= verdict.judge_evidence(np.asarray(new.log_evidence_error), status)
    changes |= chains.as_fields(new.draws) | {"status": status}
    for name, value in changes.items():
        if np.isscalar(value) and (old := getattr(result, name)) is not None:
            changes[name] = np.asarray(value, old.dtype)
    new = replace(result, **jax.tree.map(lambda x: on_device(np.asarray(x)), changes))
    if status:
        message = f"The {how} should not be trusted.\n{new.message}"
        warnings.warn(message, SamplingWarning, stacklevel=depth)
    return new


def is_spared(result: AbstractResult) -> bool:
    """Whether it is `ok` with a loose evidence or none, as Hamiltonian moves alone may leave it."""
    return bool(result.ok) and not result.log_evidence_error <= verdict.MOST_EVIDENCE_ERROR


def at_draws(result: AbstractResult, chosen: Int[np.ndarray, "chain draw"]) -> dict[str, PyTree]:
    """The fields that have a value for each draw, at these places in the flat order."""
    index = np.unravel_index(chosen, result.logdensity.shape)
    return jax.tree.map(lambda x: np.asarray(x)[index], {k: getattr(result, k) for k in BY_DRAW})


def evidence_under(
    result: AbstractResult, log_weights: Float[np.ndarray, "chain draw"]
) -> dict[str, PyTree]:
    """The log evidence of the density times these weights, Z mean(w), and its error."""
    weights = np.exp(log_weights - log_weights.max())
    spread = convergence(in_superchains(weights[..., None] / weights.mean())).mcse_mean
    return {
        "log_evidence": float(result.log_evidence) + log_weights.max() + np.log(weights.mean()),
        "log_evidence_error": np.hypot(float(result.log_evidence_error), np.nan_to_num(spread[0])),
    }


def select(result: R, which: Mode | ArrayLike) -> R:
    require_draws(result, "select")
    mask = np.asarray(which.mask if isinstance(which, Mode) else which)
    shape = result.logdensity.shape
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
    fields: dict[str, PyTree] = {"draws": draws, "labels": _labels(result, draws)}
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
