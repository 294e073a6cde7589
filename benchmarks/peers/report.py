"""The Markdown table and the chart, from records of one mode and one size."""

import dataclasses
import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .records import Record

# Okabe and Ito's colours, which colour-blind readers can tell apart.
STYLES = {
    "aimm": ("aimm_jax", "#0072B2"),
    "nuts": ("NUTS", "#E69F00"),
    "nutpie": ("nutpie", "#D55E00"),
    "nss": ("nested slice", "#000000"),
    "smc": ("tempered SMC", "#009E73"),
    "nautilus": ("nautilus", "#CC79A7"),
    "dynesty": ("dynesty", "#56B4E9"),
    "emcee": ("emcee", "#999999"),
}

COLUMNS = (
    *("Problem", "Sampler", "Answer", "aimm_jax's lead", "Seconds", "Compiled", "ESS", "ESS/s"),
    *("Evaluations", "Peak MB", "Mean error", "Sd error", "Share error", "log Z error"),
)

LEGEND = """\
Seconds include compilation and leave out imports; Compiled and ESS/s leave out both. All include
warm-up. ESS is ArviZ's least bulk ESS for chains, and that of the weights for SMC, nautilus and
dynesty. Errors are the worst over coordinates: of a mean in true sds, of an sd as a fraction.
The lead is {lead}; it is given only where aimm_jax is right and the peer is not wrong."""


def _title(record: Record) -> str:
    if record.job.mode == "first":
        return f"First answer: {record.job.size:,} effective draws in a new process"
    return f"Throughput: {record.job.size:,} draws, compiled, warm-up included"


def _rate(record: Record) -> float:
    return record.ess / record.compiled_seconds


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _memory(record: Record) -> str:
    """The host's peak, and an accelerator's after it."""
    peaks = map(_number, (record.peak_megabytes, record.peak_device_megabytes))
    return " + ".join(filter(None, peaks))


def verdict(record: Record) -> str:
    if record.outcome == "timed out":
        return f"over {record.time_limit:g} s"
    words = {"wrong": f"**wrong** ({record.note})"}.get(record.outcome, record.outcome)
    return words + ", short of ESS" * record.short + ", flagged" * record.flagged


def lead(ours: Record | None, peer: Record) -> str:
    """How many times faster this library is. A peer that did not finish gives a lower bound."""
    if ours is None or ours is peer or ours.outcome != "right" or ours.short:
        return ""
    if peer.job.mode == "first" and peer.outcome == "timed out":
        return f"> {_number(peer.time_limit / ours.seconds)}×"
    if peer.outcome != "right":
        return ""
    if peer.job.mode == "first":
        return f"{'> ' * peer.short}{_number(peer.seconds / ours.seconds)}×"
    return f"{_number(_rate(ours) / _rate(peer))}×" if _rate(ours) * _rate(peer) > 0 else ""


def table(records: list[Record]) -> str:
    def setting(record: Record) -> object:
        return dataclasses.replace(record.job, sampler="aimm")

    ours = {setting(record): record for record in records if record.job.sampler == "aimm"}
    rows = [COLUMNS, ("---",) * 3 + ("---:",) * (len(COLUMNS) - 3)]
    for record in records:
        e = record.errors
        errors = (e.mean, e.sd, e.mode_share, e.log_evidence) if e else (math.nan,) * 4
        times = (record.seconds, record.compiled_seconds, record.ess, _rate(record))
        rows.append(
            (
                f"{record.job.problem} (float{record.job.precision})",
                STYLES[record.job.sampler][0],
                verdict(record),
                lead(ours.get(setting(record)), record),
                *map(_number, (*times, record.evaluations)),
                _memory(record),
                *("" if math.isnan(error) else f"{error:.3f}" for error in errors),
            )
        )
    first = records[0].job.mode == "first"
    machines = "; ".join(sorted({record.machine for record in records} - {""}))
    paragraphs = (
        f"## {_title(records[0])}",
        "\n".join(f"| {' | '.join(row)} |" for row in rows),
        LEGEND.format(lead=f"the ratio of {'Seconds' if first else 'ESS/s'}"),
        f"One run each, with seed {records[0].job.seed}. Measured on: {machines or 'unknown'}.",
    )
    return "\n\n".join(paragraphs) + "\n"


def chart(records: list[Record], path: Path) -> Figure:
    """One bar a run, grouped by problem, on a log scale. Only right answers are filled."""
    first = records[0].job.mode == "first"
    names = list(dict.fromkeys(record.job.problem for record in records))
    figure = Figure(figsize=(8, 1.6 + 0.2 * (len(records) + len(names))), layout="constrained")
    ax = figure.subplots()

    def value(record: Record) -> float:
        if not first:
            return _rate(record)
        return record.time_limit if record.outcome == "timed out" else record.seconds

    values = [value(record) for record in records if value(record) > 0] or [1]
    left = 10 ** math.floor(math.log10(min(values) / 1.5))
    ax.set(xscale="log", xlim=(left, max(values) * (max(values) / left) ** 0.25))

    row, centres = 0, []
    for name in names:
        group = [record for record in records if record.job.problem == name]
        centres.append(row + (len(group) - 1) / 2)
        for record in group:
            colour, end = STYLES[record.job.sampler][1], max(left, value(record))
            right = record.outcome == "right" and not record.short
            ax.barh(row, end - left, left=left, color=colour, edgecolor=colour, fill=right)
            label = _number(value(record))
            if record.outcome == "timed out":
                label = verdict(record)
            elif not right:
                label += " short of ESS" if record.outcome == "right" else f" {record.outcome}"
            ink = "#C00000" if record.outcome == "wrong" else "black"
            ax.text(end, row, f" {label.strip()}", va="center", fontsize=8, color=ink)
            row += 1
        row += 1

    ax.set_yticks(centres, names)
    ax.set_ylim(row - 1, -1)
    ax.set_title(_title(records[0]))
    ax.set_xlabel(
        "Seconds, compilation included (less is better)"
        if first
        else "Effective draws a second (more is better)"
    )
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)
    used = {record.job.sampler for record in records}
    handles = [Patch(label=s[0], color=s[1]) for name, s in STYLES.items() if name in used]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=min(len(used), 4), frameon=False
    )
    figure.savefig(path, dpi=150)
    return figure
