"""Model comparison by evidence."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from .._diagnostics.status import SamplingWarning
from .columns import require_one_run
from .result import Result
from .summary import Summary, with_error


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
    _check(results, prior)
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


def _check(results: Mapping[str, Result], prior: Mapping[str, float] | None) -> None:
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
