"""A result's arrays, apart from the views that read them."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._diagnostics.status import Status, explain
from .._method import Course, Search
from .._proposal.mixture import Mixture
from .._target.model import Labels
from .._target.space import coordinate_names

# The fields whose leading axes are chain and draw.
BY_DRAW = "draws", "logdensity", "is_accepted", "aux", "log_prior", "log_likelihood"

_UNEVEN = (
    "These draws were reweighted, and the weights may be too uneven. Sample the new density "
    "itself, with the first result as `warm_start`."
)


class AbstractResult(eqx.Module):
    """Tables, plots and files take this, and `Result` calls them."""

    draws: PyTree
    logdensity: Float[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]
    log_evidence: Float[Array, ""]
    log_evidence_error: Float[Array, ""]
    ess: PyTree
    ess_tail: PyTree
    rhat: PyTree
    mcse_mean: PyTree
    mcse_sd: PyTree
    pareto_k: Float[Array, ""]
    acceptance_rate: Float[Array, ""]
    num_evaluations: Int[Array, ""]
    num_nan: Int[Array, ""]
    num_increments: Int[Array, ""]
    out_of_slots: Bool[Array, ""]
    mixture: Mixture
    warmup: Course
    status: Int[Array, ""]
    labels: Labels
    aux: PyTree = None
    search: Search | None = None
    num_nan_gradients: Int[Array, ""] | None = None
    thin: Int[Array, ""] | None = None
    culprit: Int[Array, ""] | None = None
    has_local_moves: Bool[Array, ""] | None = None
    log_prior: Float[Array, "chain draw"] | None = None
    log_likelihood: Float[Array, "chain draw"] | None = None
    num_divergences: Int[Array, ""] | None = None
    peaks: tuple[Float[Array, "slots d"], Float[Array, " slots"]] | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no check found a reason to distrust the run."""
        return self.status == 0

    @property
    def message(self) -> str:
        """The cause and what to try, and then what else was found; empty if `ok`."""
        found = explain(self.status, self.culprit, self.culprit_names)
        is_told = np.all(np.asarray(self.status) & Status.MODE_REVIVED.value)
        is_uneven = found and self.labels.is_reweighted and not is_told
        return f"{_UNEVEN}\n{found}" if is_uneven else found

    def culprit_names(self) -> list[str]:
        """What `culprit` counts: the flat coordinates, and then the columns of a draw."""
        space, axes = self.mixture.space, np.ndim(self.status) + 2
        position = space.structure.unflatten(map(np.zeros, space.shapes))
        draw = jax.tree.map(lambda x: np.zeros(x.shape[axes:]), self.draws)
        return [*np.array(coordinate_names(position))[space.free].tolist(), *coordinate_names(draw)]
