"""What `sample_many` returns."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.optional import require
from .._diagnostics.status import FATAL, Status, explain
from .._result.columns import as_text, column_names, columns, distinct
from .._result.result import Result
from .._result.summary import ESTIMATES, MOST_ROWS, Summary, estimates, with_error, with_walls

if TYPE_CHECKING:
    from pandas import DataFrame

# A message names no more sets than this.
_MOST_NAMED = 10


@dataclasses.dataclass(frozen=True)
class Failure:
    """In place of the result of a set whose run raised `error`."""

    error: Exception
    ok = False
    log_evidence = log_evidence_error = math.nan

    @property
    def message(self) -> str:
        return f"{type(self.error).__name__}: {self.error}"

    def __getattr__(self, name: str) -> Any:
        if name == "error" or name.startswith("_"):
            raise AttributeError(name)
        message = f"This data set has no `{name}`, since its run raised {self.message}"
        raise AttributeError(message) from self.error


class Fits(Sequence[Result | Failure]):
    """A `Result` for each data set, in the order given; or a `Failure` if its run raised."""

    def __init__(self, fits: Iterable[Result | Failure]) -> None:
        self._fits = list(fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: Any) -> Any:
        """One set's fit; or a `Fits`, for a slice, a boolean mask or an array of indices."""
        if isinstance(index, slice):
            return Fits(self._fits[index])
        if np.ndim(index) == 0:
            return self._fits[index]
        if np.ndim(index) > 1:
            raise IndexError(f"A mask or indices must have one axis; got shape {np.shape(index)}.")
        chosen = np.arange(len(self))[np.asarray(index)] if len(index) else []
        return Fits(self._fits[i] for i in chosen)

    @property
    def ok(self) -> np.ndarray:
        """Whether each set's run passed every check."""
        return np.array([fit.ok for fit in self], bool)

    @property
    def log_evidence(self) -> np.ndarray:
        """Each set's, or NaN if its run could not be done."""
        return np.array([float(fit.log_evidence) for fit in self])

    @property
    def log_evidence_error(self) -> np.ndarray:
        return np.array([float(fit.log_evidence_error) for fit in self])

    @property
    def errors(self) -> dict[int, Exception]:
        """The exception of each set that raised one, by its index."""
        return {i: fit.error for i, fit in enumerate(self) if isinstance(fit, Failure)}

    @property
    def message(self) -> str:
        """Which sets should not be trusted, why, and what to try; empty if all are `ok`."""
        bad = np.flatnonzero(~self.ok).tolist()
        if not bad:
            return ""
        named = ", ".join(map(str, bad[:_MOST_NAMED])) + ", ..." * (len(bad) > _MOST_NAMED)
        lines = [f"{len(bad):,} of {len(self):,} data sets should not be trusted: {named}."]
        lines += explain([int(fit.status) for fit in self if isinstance(fit, Result)]).splitlines()
        firsts = {type(error): i for i, error in reversed(self.errors.items())}
        lines += [f"Set {i} raised {self[i].message}" for i in sorted(firsts.values())]
        return "\n".join(lines)

    def to_dataframe(self) -> "DataFrame":
        """A pandas table with a row for each set: its verdict, its evidence, and the mean, sd and
        quantiles of each parameter. A parameter that a set lacks is NaN there."""
        pandas = require("pandas", "arviz", "`to_dataframe`")
        rows = [_checks(fit) | _estimates(fit) for fit in self]
        return pandas.DataFrame(rows).rename_axis("set")

    def summary(self, max_rows: int | None = MOST_ROWS) -> str:
        """A row for each of `max_rows` sets, beginning with those that are not `ok`."""
        return self._summarise(max_rows).text()

    def _summarise(self, max_rows: int | None) -> Summary:
        if max_rows is not None and (not isinstance(max_rows, int) or max_rows < 1):
            raise ValueError(f"`max_rows` must be a positive integer or None; got {max_rows!r}.")
        ok, results = self.ok, [fit for fit in self if isinstance(fit, Result)]
        shown = np.argsort(ok, kind="stable")[:max_rows]
        table = [["set", "log evidence", "least ess", "largest r_hat", "status"]]
        for i in shown:
            row = _checks(self[i])
            evidence = with_error(row["log_evidence"], row["log_evidence_error"])
            cells = f"{row['least_ess']:,.0f}", f"{row['largest_rhat']:.3f}"
            table.append([str(i), evidence, *(c.replace("nan", "-") for c in cells), row["status"]])
        figures = {
            "data sets": f"{len(self):,}, of which {ok.sum():,} are ok",
            "evaluations": f"{sum(int(fit.num_evaluations) for fit in results):,}",
        }
        if len(shown) < len(self):
            table.append(["..."] * len(table[0]))
            figures["data sets"] += "; `to_dataframe()` has them all"
        if not all(fit.labels.has_evidence for fit in results):
            figures["log evidence"] = "meaningless: a prior is improper, or a term not normalised"
        return Summary([table], figures, self.message.splitlines() or ["All checks passed."])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summarise(MOST_ROWS).html()


def _checks(fit: Result | Failure) -> dict[str, Any]:
    ess = rhat = evaluations = math.nan
    if isinstance(fit, Failure):
        status = type(fit.error).__name__
    else:
        status, evaluations = Status(int(fit.status)).name or "ok", int(fit.num_evaluations)
        ess, rhat = np.fmin.reduce(columns(fit.ess, 0)), np.fmax.reduce(columns(fit.rhat, 0))
    return {
        "ok": bool(fit.ok),
        "status": status,
        "log_evidence": float(fit.log_evidence),
        "log_evidence_error": float(fit.log_evidence_error),
        "least_ess": float(ess),
        "largest_rhat": float(rhat),
        "num_evaluations": evaluations,
    }


def has_failed(fit: Result | Failure | None) -> bool:
    """Whether it is a run that raised or could not be done, and so has no draws."""
    return isinstance(fit, Failure) or (
        isinstance(fit, Result) and bool(np.all(np.asarray(fit.status) & FATAL))
    )


def _estimates(fit: Result | Failure) -> dict[str, float]:
    if isinstance(fit, Failure) or has_failed(fit):
        return {}
    names = distinct(map(as_text, column_names(fit)))
    with np.errstate(all="ignore"):
        return {
            f"{name} {kind}": value
            for name, column in zip(names, with_walls(fit), strict=True)
            for kind, value in zip(ESTIMATES, estimates(*column), strict=True)
        }
