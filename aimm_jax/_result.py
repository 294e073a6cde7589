"""The one result."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._columns import is_concrete
from ._jobs import result_file
from ._jobs.storage import Location
from ._methods.method import Course
from ._mixture.mixture import Mixture
from ._model import Labels
from ._status import explain
from ._summary import MOST_ROWS, summarise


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

    @property
    def message(self) -> str:
        """What went wrong and what to try, a line for each failed check; empty if `ok`."""
        return explain(int(np.bitwise_or.reduce(np.ravel(np.asarray(self.status)))))

    def summary(self, max_rows: int | None = MOST_ROWS) -> str:
        """Estimates, diagnostics, the evidence and the verdict, as text.

        A table of over `max_rows` rows loses its middle. A result from `vmap` has a row a run.
        """
        return summarise(self, max_rows).text() if is_concrete(self) else eqx.tree_pformat(self)

    def save(self, path: Location) -> None:
        """Write the whole result to one file, atomically. It is an `.npz` archive, no pickle."""
        result_file.save(self, path)

    @classmethod
    def load(cls, path: Location, *, like: PyTree = None) -> "Result":
        """Read what `save` wrote. With float64 off, float64 arrays stay whole, in NumPy.

        `like` is any position of the saved structure. A custom pytree class needs it, since
        loading imports nothing; without it a named tuple comes back as a stand-in class.
        """
        return result_file.load(cls, path, like)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return summarise(self).html() if is_concrete(self) else None
