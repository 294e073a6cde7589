"""A result as a table, in text and in HTML."""

import dataclasses
import html
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from .._diagnostics.convergence import around_mean
from .._diagnostics.status import FATAL, Status
from .._method import Search
from .._proposal.metric import MOST_DENSE, is_large
from .columns import as_text, by_name, chosen_names, column_names, columns, walls
from .fields import AbstractResult
from .modes import Mode, find_modes

# A table of more rows than this loses its middle, so that it fits on a screen.
MOST_ROWS = 30
_QUANTILES = (0.05, 0.5, 0.95)
ESTIMATES = ("mean", "sd", *(f"{q:.0%}" for q in _QUANTILES))
_GAP = "..."
# The table of modes gives their peaks in this many columns: those that tell them apart best.
_PEAK_COLUMNS = 4

Table = list[list[str]]


@dataclasses.dataclass(frozen=True)
class Summary:
    """Tables whose first rows are their headers, then named figures, then the verdict's lines."""

    tables: list[Table]
    figures: dict[str, str]
    verdict: list[str]

    def text(self) -> str:
        def aligned(table: Table) -> list[str]:
            # A name heads its row or its column.
            table = [list(map(as_text, table[0])), *([as_text(x), *row] for x, *row in table[1:])]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            return [
                "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
                for name, *cells in table
            ]

        width = max(map(len, self.figures), default=0)
        figures = [f"{name.ljust(width)}  {value}" for name, value in self.figures.items()]
        sections = (*map(aligned, self.tables), figures, self.verdict)
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def html(self) -> str:
        def row(name: str, cells: list[str], tag: str = "td", side: str = "right") -> str:
            rest = (f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells)
            return f'<tr><th style="text-align:left">{html.escape(name)}</th>{"".join(rest)}</tr>'

        parts = []
        for (corner, *header), *rows in self.tables:
            body = "".join(row(name, cells) for name, *cells in rows)
            head = row(corner, header, "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        figures = "".join(row(name, [value], side="left") for name, value in self.figures.items())
        parts.append(f"<table><tbody>{figures}</tbody></table>")
        parts.extend(f"<p>{html.escape(line)}</p>" for line in self.verdict)
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarise(
    result: AbstractResult, max_rows: int | None = MOST_ROWS, var_names: Sequence[str] | None = None
) -> Summary:
    if max_rows is not None and (not isinstance(max_rows, int) or max_rows < 1):
        raise ValueError(f"`max_rows` must be a positive integer or None; got {max_rows!r}.")
    result = jax.tree.map(np.asarray, result)
    shown = _chosen(result, var_names)
    with np.errstate(all="ignore"):
        return (_of_batch if np.ndim(result.status) else _of_run)(result, shown, max_rows)


def _chosen(result: AbstractResult, var_names: Sequence[str] | None) -> list[int]:
    """The places of these variables' columns, among all those of a draw."""
    axes = np.ndim(result.status) + 2
    sizes = {name: math.prod(x.shape[axes:]) for name, x in by_name(result.draws).items()}
    ends = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))
    names = chosen_names(var_names, sizes)
    return [i for name in names for i in range(ends[name] - sizes[name], ends[name])]


def estimates(column: np.ndarray, low: float, high: float, wraps: bool) -> list[float]:
    """The `ESTIMATES` of one column, between its `walls`.

    Those of a periodic one are circular: the direction of the mean unit vector, √(−2 log R) for its
    length R, and quantiles that go round from the opposite direction.
    """
    x = column.astype(float)
    if not wraps:
        # The sd is exactly zero for a fixed coordinate.
        return np.r_[np.mean(x), np.std(x - x.flat[0]), np.quantile(x, _QUANTILES)].tolist()
    angles, mean, radian = around_mean(x[..., None], np.array([high - low]))
    sd = radian * np.sqrt(-2 * np.log1p(-2 * np.mean(np.sin(angles / 2) ** 2)))
    places = low + (mean + radian * np.r_[0, np.quantile(angles, _QUANTILES)] - low) % (high - low)
    return np.r_[places[0], sd, places[1:]].tolist()


def with_walls(result: AbstractResult) -> Iterator[tuple[np.ndarray, float, float, bool]]:
    """The arguments of `estimates`, for each column."""
    low, high, wraps = map(np.asarray, walls(result.draws, result.mixture.space, result.labels))
    return zip(columns(result.draws, 2), low, high, wraps, strict=True)


def _of_run(result: AbstractResult, shown: list[int], max_rows: int | None) -> Summary:
    status = int(result.status)
    if status & FATAL:
        return Summary([], _effort(result), ["The run failed.", *result.message.splitlines()])
    tables, figures = [_parameters(result, shown, max_rows)], _figures(result)
    ess, rhat = (np.array(columns(tree, 0))[shown] for tree in (result.ess, result.rhat))
    names, wraps = column_names(result), walls(result.draws, result.mixture.space, result.labels)[2]
    if angles := [as_text(names[i]) for i in shown if wraps[i]]:
        listed = ", ".join(angles[:_PEAK_COLUMNS]) + f", {_GAP}" * (len(angles) > _PEAK_COLUMNS)
        figures = {"periodic": f"{listed}: the mean, sd and quantiles are circular"} | figures
    if max_rows is not None and len(ess) > max_rows:
        figures[f"all {len(ess):,} rows"] = (
            f"least ess_bulk {_cell(np.fmin.reduce(ess), ',.0f')}, largest r_hat "
            f"{_cell(np.fmax.reduce(rhat), '.3f')}; `summary(max_rows=None)` shows them"
        )
    if len(modes := find_modes(result)) > 1:
        tables.append(_modes(result, modes, shown, max_rows))
        note = (
            f"{len(modes):,}, shown at their peaks; the first table pools them. `select(mode)` "
            "gives one, and `transform(f)` can relabel them"
        )
        figures = {"modes": note} | figures
    verdict = "This run should not be trusted." if status else "All checks passed."
    return Summary(tables, figures, [verdict, *result.message.splitlines()])


def _parameters(result: AbstractResult, shown: list[int], max_rows: int | None) -> Table:
    names, draws = column_names(result), list(with_walls(result))
    mcse, ess, ess_tail, rhat = (
        columns(tree, 0) for tree in (result.mcse_mean, result.ess, result.ess_tail, result.rhat)
    )

    def row(i: int) -> list[str]:
        found = estimates(*draws[i])
        cells = [_number(value, found[1]) for value in found]
        checks = [_cell(mcse[i], ".2g"), _cell(ess[i], ",.0f"), _cell(ess_tail[i], ",.0f")]
        return [names[i], *cells, *checks, _cell(rhat[i], ".3f")]

    header = ["", *ESTIMATES, "mcse", "ess_bulk", "ess_tail", "r_hat"]
    return _table(header, lambda i: row(shown[i]), len(shown), max_rows)


def _modes(
    result: AbstractResult, modes: list[Mode], shown: list[int], max_rows: int | None
) -> Table:
    names, draws = column_names(result), columns(result.draws, 2)
    members = [np.flatnonzero(mode.mask) for mode in modes]

    def overlap(column: np.ndarray) -> float:
        """The mean sd within a mode over the pooled sd. NaN, for a constant, sorts last."""
        x = column.ravel().astype(float)
        return float(sum(len(own) * np.std(x[own]) for own in members) / (len(x) * np.std(x)))

    best = np.argsort([overlap(draws[j]) for j in shown], kind="stable")[:_PEAK_COLUMNS]
    chosen = [shown[j] for j in np.sort(best)]

    def at_peak(mode: Mode, j: int) -> str:
        # Quartiles set the precision, since a few draws of a lesser mode would swell an sd.
        low, high = np.quantile(draws[j][mode.mask].astype(float), [0.25, 0.75])
        return _number(float(columns(mode.peak, 0)[j]), high - low, digits=2)

    def row(i: int) -> list[str]:
        mode = modes[i]
        evidence = _cell(mode.log_evidence if result.labels.has_evidence else math.nan, ".2f")
        peak = (at_peak(mode, j) for j in chosen)
        return [str(i), f"{mode.weight:.4f} ± {_cell(mode.weight_error, '.4f')}", evidence, *peak]

    header = ["mode", "weight", "log evidence", *(names[j] for j in chosen)]
    return _table(header, row, len(modes), max_rows)


def _figures(result: AbstractResult) -> dict[str, str]:
    num_chains, num_draws = result.logdensity.shape
    figures = {
        "log evidence": with_error(result.log_evidence, result.log_evidence_error),
        "draws": f"{num_chains} × {num_draws:,}",
        "acceptance": f"{float(result.acceptance_rate):.2f}",
        "components": f"{int(result.mixture.num_active)} of {result.mixture.capacity} slots",
    }
    if result.thin is not None and result.thin > 1:
        figures["draws"] += f", one of every {int(result.thin)} transitions"
    if np.isnan(result.log_evidence):
        figures["log evidence"] = "none: the proposals and the draws overlap too little"
    elif not result.labels.has_evidence:
        figures["log evidence"] += (
            " (meaningless: a prior is improper, or a term is not normalised)"
        )
    if result.out_of_slots:
        figures["components"] += "; it ran out of slots"
    is_default = result.num_divergences is not None and result.mixture.df is not None
    if result.num_divergences:
        figures["divergences"] = f"{int(result.num_divergences):,}"
    if is_default and is_large(result.mixture.dimension):
        figures["left out"] = (
            f"past {MOST_DENSE} dimensions: the curved component, refits of a component's shape, "
            "and most of the room for modes"
        )
    return figures | _effort(result)


def _effort(result: AbstractResult) -> dict[str, str]:
    figures = {} if result.search is None else {"search": _search(result.search)}
    if result.search is not None and (basin := float(result.search.smallest_basin)) <= 1:
        figures["search"] += (
            f"; it could have missed a mode on under {100 * basin:.3f}% of the start"
        )
    figures["evaluations"] = f"{int(result.num_evaluations):,}"
    if result.num_nan:
        figures["evaluations"] += (
            f", of which {int(result.num_nan):,} were NaN and count as zero density"
        )
    if result.num_nan_gradients:
        figures["evaluations"] += (
            f"; the gradient was NaN at {int(result.num_nan_gradients):,} and was done without"
        )
    return figures


def _search(search: Search) -> str:
    def some(count: np.typing.ArrayLike, noun: str) -> str:
        return f"{_cell(count, ',.0f')} {noun}{'' if count == 1 else 's'}"

    text = f"{some(search.num_starts, 'start')} in {some(search.num_evaluations, 'evaluation')}"
    if not search.num_peaks:
        return f"{text} found no peak"
    rarest = ", the rarest" if search.num_peaks > 1 else ","
    hits = some(search.rarest_hits, "time")
    return f"{text} found {some(search.num_peaks, 'peak')} of note{rarest} {hits}"


def _of_batch(result: AbstractResult, shown: list[int], max_rows: int | None) -> Summary:
    """One row for each run of a result from `vmap`."""
    status = np.asarray(result.status)
    runs = list(np.ndindex(status.shape))
    ess = np.fmin.reduce(np.array(columns(result.ess, status.ndim))[shown])
    rhat = np.fmax.reduce(np.array(columns(result.rhat, status.ndim))[shown])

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
    table = _table(header, lambda i: row(runs[i]), len(runs), max_rows)
    figures = {
        "runs": f"{len(runs):,}; `jax.tree.map(lambda x: x[i], result)` picks one",
        "evaluations": f"{np.asarray(result.num_evaluations).sum(dtype=np.int64):,}",
    }
    if not result.labels.has_evidence:
        figures["log evidence"] = "meaningless: a prior is improper, or a term is not normalised"
    bad = np.count_nonzero(status)
    verdict = f"{bad} of {len(runs)} runs should not be trusted." if bad else "All checks passed."
    return Summary([table], figures, [verdict, *result.message.splitlines()])


def _table(
    header: list[str], row: Callable[[int], list[str]], count: int, most: int | None
) -> Table:
    """Rows 0 to `count`, without the middle if there are over `most`."""
    if most is None or count <= most:
        return [header, *map(row, range(count))]
    first, last = range(most - most // 2), range(count - most // 2, count)
    return [header, *map(row, first), [_GAP] * len(header), *map(row, last)]


def _cell(value: np.typing.ArrayLike, form: str) -> str:
    number = np.asarray(value, float).item()
    return "-" if math.isnan(number) else format(number, form)


def with_error(value: np.typing.ArrayLike, error: np.typing.ArrayLike) -> str:
    return f"{_cell(value, '.3f')} ± {_cell(error, '.3f')}"


def _number(value: float, sd: float, digits: int = 3) -> str:
    """`value`, to the precision of so many significant digits of `sd`."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return _cell(value, ".6g")
    last = math.floor(math.log10(sd)) + 1 - digits
    first = math.floor(math.log10(max(abs(value), sd)))
    if first < -4 or last > 4:
        return f"{value:.{min(first - last, 15)}e}"
    return f"{value:z.{max(-last, 0)}f}"
