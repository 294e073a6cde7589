"""A result's arrays, apart from the views that read them."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._diagnostics.status import explain
from .._methods.method import Course, Search
from .._mixture.mixture import Mixture
from .._problem.model import Labels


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

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no check found a reason to distrust the run."""
        return self.status == 0

    @property
    def message(self) -> str:
        """What went wrong and what to try, a line for each failed check; empty if `ok`."""
        return explain(int(np.bitwise_or.reduce(np.ravel(np.asarray(self.status)))))
