"""Several results together: runs of one target merged, and models compared by their evidence."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.trees import describe
from .._diagnostics.agreement import Table, moments_differ, pool_evidence, sharing_draws
from .._diagnostics.convergence import LEAST_CHAIN_LENGTH
from .._diagnostics.status import FATAL, SamplingWarning, Status, flag
from .columns import columns
from .derive import is_spared, rejudged
from .fields import BY_DRAW, require_one_run
from .result import Result
from .summary import Summary, with_error

# Cutting chains to one length may drop this share of the draws.
_MOST_DROPPED = 0.01
# More draws can cure these, so they are judged again.
_CURABLE = Status.LOW_ESS | Status.TARGET_ESS_MISSED


def merge(results: Iterable[Result]) -> Result:
    """Pool independent runs of one target. Outside `jit`.

    Their chains stand side by side, longer ones cut into pieces, and the evidence is their mean by
    length. Runs that share draws are refused, and runs that disagree are not `ok`. The mixture and
    the course of warm-up are those of the run with the greatest evidence, which has missed least.
    """
    runs = _checked_runs(results)
    tables = _standardised(runs)
    if pair := sharing_draws(tables):
        raise ValueError(
            f"Runs {pair[0]} and {pair[1]} have some of the same draws, which would count twice. "
            "Merge each run once, and give each its own `key`."
        )
    length = _common_length(np.array([run.logdensity.shape for run in runs]))

    def pooled(name: str) -> PyTree:
        def join(*leaves: Array) -> np.ndarray:
            whole = (np.asarray(x)[:, : x.shape[1] // length * length] for x in leaves)
            return np.concatenate([x.reshape(-1, length, *x.shape[2:]) for x in whole])

        trees = [getattr(run, name) for run in runs]
        return None if any(tree is None for tree in trees) else jax.tree.map(join, *trees)

    def each(name: str) -> np.ndarray:
        return np.array([0 if getattr(run, name) is None else getattr(run, name) for run in runs])

    # A run of Hamiltonian moves alone may have a loose evidence or none, and is not flagged for it.
    values, errors = each("log_evidence"), each("log_evidence_error")
    spared, finite = np.array(list(map(is_spared, runs))), np.isfinite(values)
    known = next((x for x in (finite & ~spared, finite) if x.any()), slice(None))
    sizes = np.array([run.logdensity.size for run in runs])
    transitions = sizes * np.maximum(each("thin"), 1)
    log_evidence, error, disagree = pool_evidence(values[known], errors[known], transitions[known])
    status = np.bitwise_or.reduce(each("status")) & ~np.int32(_CURABLE)
    status |= flag(Status.EVIDENCE_MISMATCH, disagree)
    status |= flag(Status.RUNS_DIFFER, moments_differ(tables))
    counts = "num_evaluations", "num_nan", "num_increments", "num_nan_gradients", "num_divergences"
    fields = {name: pooled(name) for name in BY_DRAW}
    # As arrays, these widen where a total is too large for a run's integers.
    fields |= {name: np.asarray(_total(each(name))) for name in counts}
    fields |= {
        "log_evidence": log_evidence,
        "log_evidence_error": error,
        "pareto_k": each("pareto_k").max(),
        "acceptance_rate": np.average(each("acceptance_rate"), weights=sizes),
        "out_of_slots": each("out_of_slots").any(),
        "status": status,
        "culprit": next((run.culprit for run in runs if not run.ok), np.int32(-1)),
    }
    fullest = runs[np.argmax(np.nan_to_num(values, nan=-np.inf))]
    return rejudged(fullest, "merged runs", not spared.all(), depth=3, **fields)


def _total(counts: np.ndarray) -> np.generic:
    total = counts.sum(dtype=np.int64)
    return total.astype(counts.dtype) if total <= np.iinfo(counts.dtype).max else total


def _checked_runs(results: Iterable[Result]) -> list[Result]:
    runs = list(results) if isinstance(results, Iterable) else []
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise TypeError("`results` must be a list of one or more results of `sample`.")

    def layout(run: Result) -> str:
        return describe(jax.tree.map(lambda x: np.zeros(x.shape[2:]), (run.draws, run.aux)))

    for i, run in enumerate(runs):
        require_one_run(run, "merge")
        if int(run.status) & FATAL:
            raise ValueError(f"Run {i} failed, so it has no draws to merge. {run.message}")
        if layout(run) != layout(runs[0]):
            raise ValueError(
                f"Run {i} has draws and `aux` of {layout(run)}, but run 0 of {layout(runs[0])}."
            )
    return runs


def _common_length(shapes: np.ndarray) -> int:
    """The longest chains that keep all the draws, or failing that nearly all."""
    chains, lengths = shapes.T
    if (divisor := math.gcd(*lengths)) >= LEAST_CHAIN_LENGTH:
        return divisor
    most = _MOST_DROPPED * (chains @ lengths)
    return next(n for n in range(lengths.min(), 0, -1) if chains @ (lengths % n) <= most)


def _standardised(runs: list[Result]) -> list[Table]:
    """Each run's log densities and draws, centred and scaled as the longest run's are."""
    tables = [
        np.column_stack([x.ravel() for x in columns((run.logdensity, run.draws), 2)]).astype(float)
        for run in runs
    ]
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(max(tables, key=len), [0.1, 0.5, 0.9], axis=0)
        scale = np.where(high > low, high - low, 1)
        return [np.nan_to_num((x - middle) / scale, posinf=0, neginf=0) for x in tables]


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Each field maps a model's name to a number, from the most probable model to the least.

    `log_bayes_factor` is against the first model. The errors are Monte Carlo standard errors.
    """

    log_evidence: dict[str, float]
    log_evidence_error: dict[str, float]
    log_bayes_factor: dict[str, float]
    log_bayes_factor_error: dict[str, float]
    probability: dict[str, float]
    probability_error: dict[str, float]
    ok: dict[str, bool]

    def _summary(self) -> Summary:
        rows = [
            [
                str(name),
                with_error(self.log_evidence[name], self.log_evidence_error[name]),
                with_error(self.log_bayes_factor[name], self.log_bayes_factor_error[name]),
                f"{self.probability[name]:#.3g} ± {self.probability_error[name]:.1g}",
            ]
            for name in self.probability
        ]
        doubts = [f"The run of {n!r} should not be trusted." for n, ok in self.ok.items() if not ok]
        header = ["", "log evidence", "log Bayes factor", "probability"]
        return Summary([[header, *rows]], {}, doubts)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def compare(
    results: Mapping[str, Result], *, prior: Mapping[str, float] | None = None
) -> Comparison:
    """Log Bayes factors and posterior probabilities of models of the same data.

    Args:
        results: A result for each model, by name. The errors take the runs as independent, so give
            each its own key. Each log density must include all its normalising constants.
        prior: A positive weight for each model; equal by default.
    """
    _check_models(results, prior)
    odds = {name: math.log(1 if prior is None else prior[name]) for name in results}
    names = sorted(results, key=lambda name: -float(results[name].log_evidence) - odds[name])
    values = np.array([float(results[name].log_evidence) for name in names])
    errors = np.array([float(results[name].log_evidence_error) for name in names])
    factors, factor_errors = values - values[0], np.r_[0, np.hypot(errors[1:], errors[0])]
    weights = np.exp(factors + [odds[name] - odds[names[0]] for name in names])
    shares = weights / weights.sum()
    # The delta method: ∂p_i / ∂log Z_j = p_i (δ_ij − p_j).
    slopes = np.diag(shares) - np.outer(shares, shares)
    share_errors = np.linalg.norm(slopes * errors, axis=1)

    ok = {name: bool(results[name].ok) for name in names}
    for name in (name for name in names if not ok[name]):
        message = f"The run of {name!r} should not be trusted.\n{results[name].message}"
        warnings.warn(message, SamplingWarning, stacklevel=2)
    fields = (values, errors, factors, factor_errors, shares, share_errors)
    return Comparison(*(dict(zip(names, x.tolist(), strict=True)) for x in fields), ok=ok)


def _check_models(results: Mapping[str, Result], prior: Mapping[str, float] | None) -> None:
    if not isinstance(results, Mapping) or not all(isinstance(r, Result) for r in results.values()):
        raise TypeError('`results` must map names to results of `sample`: {"name": result, ...}.')
    if not results:
        raise ValueError("`results` is empty: there is nothing to compare.")
    for name, result in results.items():
        require_one_run(result, "compare")
        if not result.labels.has_evidence:
            raise ValueError(f"{name!r} has an improper prior, so its evidence means nothing.")
        if not np.isfinite(result.log_evidence):
            raise ValueError(f"The run of {name!r} gave no evidence. {result.message}")
    if prior is not None and (
        not isinstance(prior, Mapping)
        or set(prior) != set(results)
        or not all(0 < weight < math.inf for weight in prior.values())
    ):
        raise ValueError(f"`prior` must map each of {list(results)} to a positive weight.")
