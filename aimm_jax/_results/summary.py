"""A result as a table, in text and in HTML."""

import dataclasses
import html
import math

import jax
import numpy as np

from .._diagnostics.status import FATAL, Status, explain
from .columns import column_names, columns
from .fields import AbstractResult

# A table of more rows than this loses its middle, so that it fits on a screen.
MOST_ROWS = 30
_QUANTILES = (0.05, 0.5, 0.95)
_GAP = "..."


@dataclasses.dataclass(frozen=True)
class Summary:
    """A table whose first row is its header, then named figures, then the verdict's lines."""

    table: list[list[str]]
    figures: dict[str, str]
    verdict: list[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in self.table
        ]
        width = max(map(len, self.figures), default=0)
        figures = [f"{name.ljust(width)}  {value}" for name, value in self.figures.items()]
        return "\n\n".join("\n".join(lines) for lines in (table, figures, self.verdict) if lines)

    def html(self) -> str:
        def row(name: str, cells: list[str], tag: str = "td", side: str = "right") -> str:
            rest = (f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells)
            return f'<tr><th style="text-align:left">{html.escape(name)}</th>{"".join(rest)}</tr>'

        parts = []
        if self.table:
            (corner, *header), *rows = self.table
            body = "".join(row(name, cells) for name, *cells in rows)
            head = row(corner, header, "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        figures = "".join(row(name, [value], side="left") for name, value in self.figures.items())
        parts.append(f"<table><tbody>{figures}</tbody></table>")
        parts.extend(f"<p>{html.escape(line)}</p>" for line in self.verdict)
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarise(result: AbstractResult, max_rows: int | None = MOST_ROWS) -> Summary:
    if max_rows is not None and (not isinstance(max_rows, int) or max_rows < 1):
        raise ValueError(f"`max_rows` must be a positive integer or None; got {max_rows!r}.")
    result = jax.tree.map(np.asarray, result)
    with np.errstate(all="ignore"):
        return (_of_batch if np.ndim(result.status) else _of_run)(result, max_rows)


def _of_run(result: AbstractResult, max_rows: int | None) -> Summary:
    status, (num_chains, num_draws) = int(result.status), result.logdensity.shape
    evaluations = f"{int(result.num_evaluations):,}"
    if result.num_nan:
        evaluations += f", of which {int(result.num_nan):,} were NaN and count as zero density"
    if status & FATAL:
        return Summary([], {"evaluations": evaluations}, ["The run failed.", *_advice(status)])

    names, draws = column_names(result), columns(result.draws, 2)
    mcse, ess, ess_tail, rhat = (
        columns(tree, 0) for tree in (result.mcse_mean, result.ess, result.ess_tail, result.rhat)
    )

    def row(i: int) -> list[str]:
        x = draws[i].astype(float)
        sd = float(np.std(x - x.flat[0]))  # Exactly zero for a fixed coordinate.
        estimates = [_number(float(v), sd) for v in (np.mean(x), sd, *np.quantile(x, _QUANTILES))]
        checks = [_cell(mcse[i], ".2g"), _cell(ess[i], ",.0f"), _cell(ess_tail[i], ",.0f")]
        return [names[i], *estimates, *checks, _cell(rhat[i], ".3f")]

    header = ["", "mean", "sd", *(f"{q:.0%}" for q in _QUANTILES)]
    header += ["mcse", "ess_bulk", "ess_tail", "r_hat"]
    shown = _shown(len(names), max_rows)
    table = [header, *([_GAP] * len(header) if i is None else row(i) for i in shown)]
    figures = {
        "log evidence": with_error(result.log_evidence, result.log_evidence_error),
        "draws": f"{num_chains} × {num_draws:,}",
        "acceptance": f"{float(result.acceptance_rate):.2f}",
        "components": f"{int(result.mixture.num_active)} of {result.mixture.capacity} slots",
        "evaluations": evaluations,
    }
    if not result.labels.has_evidence:
        figures["log evidence"] += " (meaningless: a prior is improper)"
    if result.out_of_slots:
        figures["components"] += "; it ran out of slots"
    if None in shown:
        figures[f"all {len(names):,} rows"] = (
            f"least ess_bulk {_cell(np.fmin.reduce(ess), ',.0f')}, largest r_hat "
            f"{_cell(np.fmax.reduce(rhat), '.3f')}; `summary(max_rows=None)` shows them"
        )
    verdict = "This run should not be trusted." if status else "All checks passed."
    return Summary(table, figures, [verdict, *_advice(status)])


def _of_batch(result: AbstractResult, max_rows: int | None) -> Summary:
    """One row for each run of a result from `vmap`."""
    status = np.asarray(result.status)
    runs = list(np.ndindex(status.shape))
    ess = np.fmin.reduce(columns(result.ess, status.ndim))
    rhat = np.fmax.reduce(columns(result.rhat, status.ndim))

    def row(run: tuple[int, ...]) -> list[str]:
        return [
            ", ".join(map(str, run)),
            with_error(result.log_evidence[run], result.log_evidence_error[run]),
            _cell(ess[run], ",.0f"),
            _cell(rhat[run], ".3f"),
            _cell(result.acceptance_rate[run], ".2f"),
            Status(int(status[run])).name or "ok",
        ]

    header = ["run", "log evidence", "least ess", "largest r_hat", "acceptance", "status"]
    shown = _shown(len(runs), max_rows)
    table = [header, *([_GAP] * len(header) if i is None else row(runs[i]) for i in shown)]
    figures = {
        "runs": f"{len(runs):,}; `jax.tree.map(lambda x: x[i], result)` picks one",
        "evaluations": f"{np.asarray(result.num_evaluations).sum(dtype=np.int64):,}",
    }
    if not result.labels.has_evidence:
        figures["log evidence"] = "meaningless: a prior is improper"
    bad = np.count_nonzero(status)
    verdict = f"{bad} of {len(runs)} runs should not be trusted." if bad else "All checks passed."
    return Summary(table, figures, [verdict, *_advice(int(np.bitwise_or.reduce(status.ravel())))])


def _advice(status: int) -> list[str]:
    return explain(status).splitlines()


def _shown(count: int, most: int | None) -> list[int | None]:
    """The rows to show; None stands for those left out."""
    if most is None or count <= most:
        return list(range(count))
    return [*range(most - most // 2), None, *range(count - most // 2, count)]


def _cell(value: np.typing.ArrayLike, form: str) -> str:
    number = np.asarray(value, float).item()
    return "-" if math.isnan(number) else format(number, form)


def with_error(value: np.typing.ArrayLike, error: np.typing.ArrayLike) -> str:
    return f"{_cell(value, '.3f')} ± {_cell(error, '.3f')}"


def _number(value: float, sd: float) -> str:
    """`value`, down to the third significant digit of `sd`."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return _cell(value, ".6g")
    last = math.floor(math.log10(sd)) - 2
    first = math.floor(math.log10(max(abs(value), sd)))
    if first < -4 or last > 4:
        return f"{value:.{min(first - last, 15)}e}"
    return f"{value:z.{max(-last, 0)}f}"
