"""Regenerate the paper's tables and main figures: `python -m benchmarks.paper`."""

import argparse
import math
import tempfile
from pathlib import Path

import jax

from .experiments import TABLES
from .figures import draw_all
from .runs import Store
from .tables import markdown

# The quick mode divides every run's length by this.
QUICK_SHORTENING = 5


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="one short run of a few rows of every table")
    add("--replicates", type=int, default=20, help="runs of each row; the paper has 10 to 100")
    add("--row-seconds", type=float, default=math.inf, help="CPU time after which a row stops")
    add("--tables", nargs="+", choices=[table.name for table in TABLES], help="run these alone")
    samplers = sorted({row.setup.sampler for table in TABLES for row in table.rows})
    add("--samplers", nargs="+", choices=samplers, default=samplers, help="run these alone")
    add("--output", type=Path, help="the folder to write to, and to resume from")
    options = parser.parse_args(arguments)
    if options.replicates < 0:
        parser.error("--replicates must not be negative; 0 only writes the tables and figures")
    jax.config.update("jax_enable_x64", True)

    output = options.output or (
        Path(tempfile.mkdtemp(prefix="aimm_paper_"))
        if options.quick
        else Path("benchmarks/results/paper")
    )
    store = Store(output / ("quick_runs" if options.quick else "runs"))
    tables = [table for table in TABLES if table.name in (options.tables or [table.name])]
    rows = [row for table in tables for row in table.rows if row.quick or not options.quick]
    rows = [row for row in rows if row.setup.sampler in options.samplers]
    # Replicate by replicate, so that a run which is stopped early has filled every row alike.
    for replicate in range(1 if options.quick else options.replicates):
        for setup in dict.fromkeys(row.setup for row in rows):
            records = store.records(setup)
            if len(records) <= replicate and sum(r["CPU"] for r in records) < options.row_seconds:
                record = store.add(setup, setup.steps // (QUICK_SHORTENING if options.quick else 1))
                print(f"{setup.name}: ESS {record['ESS']:.3g}, {record['CPU']:.1f} s", flush=True)

    text = "\n".join(markdown(table, store) for table in TABLES)
    (output / "tables.md").write_text(text, encoding="utf-8")
    draw_all(store, output)
    print(f"The tables and figures are in {output}.")
    if options.quick:
        print("These runs are too short to compare with the paper's.")


if __name__ == "__main__":
    main()
