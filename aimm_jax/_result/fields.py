"""A result's arrays, apart from the views that read them, and what those views require."""

import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.trees import is_traced, namespace
from .._diagnostics.status import FATAL, SamplingWarning, Status, explain
from .._method import Course, Search
from .._proposal.mixture import Mixture
from .._target.model import Labels
from .._target.space import coordinate_names

# The fields whose leading axes are chain and draw.
BY_DRAW = "draws", "logdensity", "is_accepted", "is_divergent", "aux", "log_prior", "log_likelihood"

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
    is_divergent: Bool[Array, "chain draw"] | None = None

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
        axes = np.ndim(self.status) + 2
        draw = jax.tree.map(lambda x: np.zeros(x.shape[axes:]), self.draws)
        return [*self.mixture.space.names(), *coordinate_names(draw)]


def is_concrete(result: AbstractResult) -> bool:
    """Whether every field holds numbers that this process can read."""

    def readable(leaf: object) -> bool:
        if is_traced(leaf):
            return False
        if isinstance(leaf, jax.Array):
            return leaf.is_fully_addressable or leaf.is_fully_replicated
        return isinstance(leaf, np.ndarray | np.generic)

    leaves = jax.tree.leaves(result)
    return (
        all(map(readable, leaves))
        and result.status is not None
        and np.ndim(result.logdensity) == np.ndim(result.status) + 2
    )


def require_one_run(result: AbstractResult, caller: str) -> None:
    if not is_concrete(result):
        raise ValueError(
            f"`{caller}` needs the numbers of a result: call it outside `jax.jit` and `jax.vmap`, "
            "and gather draws that are spread over several hosts."
        )
    if np.ndim(result.status):
        raise ValueError(
            f"`{caller}` takes one run, but this result holds a batch of shape "
            f"{np.shape(result.status)}. Pick one with `jax.tree.map(lambda x: x[i], result)`."
        )


def require_draws(result: AbstractResult, caller: str) -> None:
    require_one_run(result, caller)
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no draws for `{caller}`. {result.message}")


def log_posterior(result: AbstractResult) -> Float[Array, "chain draw"]:
    """The log density of each draw in the user's coordinates, with no Jacobian.

    An old file of a model has no log prior, but sheds its Jacobian if every link is known.
    """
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
