import math

import pytest

from benchmarks.paper import experiments, figures, tables
from benchmarks.paper.experiments import Row, Setup, Table
from benchmarks.paper.runs import Store, problem


@pytest.mark.parametrize("table", experiments.TABLES, ids=lambda table: table.name)
def test_every_table_is_well_formed_and_has_a_quick_row(table):
    assert all(len(row.printed) in (0, len(table.columns)) for row in table.rows)
    assert all(problem(row.setup.target).name == row.setup.target for row in table.rows)
    assert any(row.quick for row in table.rows)


def test_different_setups_have_different_files():
    setups = {row.setup for table in experiments.TABLES for row in table.rows}
    assert len({setup.name for setup in setups}) == len(setups)


def test_a_time_leaves_out_compilation_or_is_a_bound():
    first, second = {"CPU": 9.0, "compiled": 1.0}, {"CPU": 2.0, "compiled": 0.0}
    assert tables.ours("CPU", [first]) == "<9"
    assert tables.ours("CPU", [first, second]) == "2"
    assert tables.ours("ESS", [{"ESS": 0.2}, {"ESS": 0.4}]) == "0.3 ± 0.1"
    assert tables.ours("RET1", [{"RET1": 3.0}, {"RET1": math.inf}]) == "∞"


def test_a_run_resumes_with_the_next_seed_and_reaches_the_table(tmp_path, lenient):
    setup = Setup("banana2", "IM", 4000)
    first, second = (Store(tmp_path).add(setup, setup.steps) for _ in range(2))
    store = Store(tmp_path)
    assert store.records(setup) == [first, second] and first["JMP"] != second["JMP"]
    assert (first["compiled"], second["compiled"]) == (1, 0)

    text = tables.markdown(Table("t", "Title", ("JMP",), (Row("IM", setup, (8,)),)), store)
    assert f"| IM | {tables.ours('JMP', [first, second])} (8) | 2 |" in text
    figures.draw_all(store, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(figures.FIGURES)
