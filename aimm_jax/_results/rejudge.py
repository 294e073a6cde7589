"""The diagnostics of draws that were pooled or resampled after their run."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._diagnostics import verdict
from .._diagnostics.convergence import convergence, in_superchains
from .._problem.space import Space
from .columns import columns


def diagnose_draws(draws: PyTree) -> tuple[dict[str, PyTree], Any]:
    """A result's fields that describe its chains, and the status that they raise."""
    chains = convergence(in_superchains(np.stack(columns(draws, 2), axis=2)))
    leaves, structure = jax.tree.flatten(draws)
    split = Space(structure, tuple(x.shape[2:] for x in leaves)).unflatten
    names = {"ess": "ess_bulk"} | {x: x for x in ("ess_tail", "rhat", "mcse_mean", "mcse_sd")}
    fields = {name: split(getattr(chains, own)) for name, own in names.items()}
    return fields, verdict.judge_chains(chains)
