"""The one result."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._methods.method import Course
from ._mixture.mixture import Mixture
from ._model import Labels


class Result(eqx.Module):
    """What `sample` returns: a pytree, so it passes through `jit` and `vmap`.

    `draws` has the position's structure, with leading axes chain and draw. `ess` (bulk),
    `ess_tail`, `rhat`, `mcse_mean` and `mcse_sd` have the position's structure and shapes.
    """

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

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no check found a reason to distrust the run."""
        return self.status == 0
