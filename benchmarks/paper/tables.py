"""The tables in Markdown, with each printed figure beside ours."""

import math

import numpy as np

from .experiments import Row, Table
from .runs import Record, Store

TIMED = ("CPU", "EFF")


def number(value: float, digits: int = 2) -> str:
    if not math.isfinite(value):
        return "∞"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    if 0 < abs(value) < 1e-3:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-")
    return f"{value:.{digits}g}" if abs(value) < 9.5 else f"{value:.0f}"


def ours(column: str, records: list[Record]) -> str:
    """Mean ± sd over replicates. A time that had to include compilation is given as a bound."""
    bound = ""
    if column in TIMED:
        clean = [record for record in records if not record["compiled"]]
        bound = "" if clean else "<" if column == "CPU" else ">"
        records = clean or records
    values = np.array([record[column] for record in records if column in record])
    if not len(values):
        return ""
    text = bound + number(values.mean())
    if len(values) == 1 or column in (*TIMED, "MSE") or not np.isfinite(values).all():
        return text
    return f"{text} ± {number(values.std(ddof=1), 1)}"


def _line(row: Row, columns: tuple[str, ...], printed: dict[str, float], store: Store) -> str:
    records, cells = store.records(row.setup), [row.label]
    for column in columns:
        theirs = printed.get(column, math.nan)
        beside = "" if math.isnan(theirs) else f" ({theirs:,g})".replace("e-0", "e-")
        beside = beside.replace("inf", "∞")
        cells.append((ours(column, records) + beside).strip())
    verdicts = [record["ok"] for record in records if "ok" in record]
    cells.append(f"{len(records)}" + (f", {sum(verdicts):.0f} ok" if verdicts else ""))
    return f"| {' | '.join(cells)} |"


def markdown(table: Table, store: Store) -> str:
    """The paper's figures are in brackets."""
    columns = table.columns
    if columns[0] == "ESS":
        columns = ("ESS", "ESS1000", *columns[1:])
    lines = [f"### {table.title}", "", f"| | {' | '.join(columns)} | Runs |"]
    lines.append("|---" * (len(columns) + 2) + "|")
    for row in table.rows:
        lines.append(
            _line(row, columns, dict(zip(table.columns, row.printed, strict=False)), store)
        )
    return "\n".join(lines) + "\n"
