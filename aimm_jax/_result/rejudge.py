"""A result whose draws were pooled, resampled, selected or transformed after their run."""

import warnings
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.staging import replace
from .._diagnostics import verdict
from .._diagnostics.circular import circular_convergence
from .._diagnostics.convergence import convergence, in_superchains
from .._diagnostics.status import SamplingWarning, Status
from .._target.space import Space
from .columns import columns, periods
from .fields import BY_DRAW, AbstractResult
from .file import on_device

R = TypeVar("R", bound=AbstractResult)


def rejudged(result: R, how: str, judges_evidence: bool, depth: int = 5, **changes: Any) -> R:
    """`result` with these changes, fresh diagnostics, and a warning unless it is `ok`.

    The flags of its `status` stay, but for that on the evidence's error, which is judged again.
    The user called from `depth` frames up, of which Equinox adds one to each method.
    """
    new = replace(result, **changes)
    table = in_superchains(np.stack(columns(new.draws, 2), axis=2))
    table = table if table.dtype.kind == "f" else table.astype(float)
    with np.errstate(all="ignore"):
        chains = circular_convergence(table, periods(new.draws, new.mixture.space, new.labels))
    leaves, structure = jax.tree.flatten(new.draws)
    split = Space(structure, tuple(x.shape[2:] for x in leaves)).unflatten
    names = {"ess": "ess_bulk"} | {x: x for x in ("ess_tail", "rhat", "mcse_mean", "mcse_sd")}
    status = np.int32(int(new.status) & ~Status.EVIDENCE_UNCERTAIN.value)
    status |= verdict.judge_chains(chains)
    if new.labels.has_evidence and judges_evidence:
        status |= verdict.judge_evidence(np.asarray(new.log_evidence_error), status)
    changes |= {name: split(getattr(chains, own)) for name, own in names.items()}
    changes["status"] = status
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


def at_draws(result: AbstractResult, chosen: Int[np.ndarray, "chain draw"]) -> dict[str, Any]:
    """The fields that have a value for each draw, at these places in the flat order."""
    index = np.unravel_index(chosen, result.logdensity.shape)
    return jax.tree.map(lambda x: np.asarray(x)[index], {k: getattr(result, k) for k in BY_DRAW})


def evidence_under(
    result: AbstractResult, log_weights: Float[np.ndarray, "chain draw"]
) -> dict[str, Any]:
    """The log evidence of the density times these weights, Z mean(w), and its error."""
    weights = np.exp(log_weights - log_weights.max())
    spread = convergence(in_superchains(weights[..., None] / weights.mean())).mcse_mean
    return {
        "log_evidence": float(result.log_evidence) + log_weights.max() + np.log(weights.mean()),
        "log_evidence_error": np.hypot(float(result.log_evidence_error), np.nan_to_num(spread[0])),
    }
