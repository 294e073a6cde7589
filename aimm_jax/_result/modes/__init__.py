"""The modes of a result: its draws, divided among the basins of the density."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from ..._diagnostics.convergence import bulk_ess
from ..._diagnostics.status import FATAL
from ..columns import require_one_run
from ..fields import AbstractResult
from .basins import basins
from .cloud import read


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """One basin of the density.

    Attributes:
        weight: Its share of the draws.
        weight_error: The Monte Carlo standard error of that share.
        log_evidence: The log of the density's integral over the basin.
        peak: Its draw of highest density, with the structure of one draw.
        mask: Which draws are its own, by chain and draw.
    """

    weight: float
    weight_error: float
    log_evidence: float
    peak: PyTree
    mask: Bool[np.ndarray, "chain draw"] = dataclasses.field(repr=False)


def find_modes(result: AbstractResult) -> list[Mode]:
    """The modes, heaviest first. A draw that is not finite belongs to none."""
    require_one_run(result, "modes")
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no modes. {result.message}")
    with np.errstate(all="ignore"):
        cloud, places = read(result)
        if not len(cloud):
            return []
        labels = np.where(places < 0, -1, basins(cloud)[places]).reshape(result.logdensity.shape)
    counts = np.bincount(labels[labels >= 0])
    draws, heights = jax.tree.map(np.asarray, (result.draws, result.logdensity))

    def describe(mask: Bool[np.ndarray, "chain draw"]) -> Mode:
        weight = float(mask.mean())
        best = np.unravel_index(np.argmax(np.where(mask, heights, -np.inf)), mask.shape)
        ess = bulk_ess(mask[..., None]).item() if weight < 1 else math.inf
        return Mode(
            weight=weight,
            weight_error=math.sqrt(weight * (1 - weight) / ess),
            log_evidence=float(result.log_evidence) + math.log(weight),
            peak=jax.tree.map(lambda x: x[best].copy(), draws),
            mask=mask,
        )

    return [describe(labels == label) for label in np.argsort(-counts, kind="stable")]
