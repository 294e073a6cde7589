import numpy as np

from benchmarks.problems import real
from benchmarks.scoreboard import __main__ as board
from benchmarks.scoreboard.cases import GROUPS, Trial, expand


def test_a_row_counts_each_outcome_beside_the_release(tmp_path):
    outcomes = (True, 0), (True, 2048), (False, 2048), (False, 0)
    runs = [*(Trial(right, status, 2000, 1.0, 500.0, 3.0) for right, status in outcomes), None]
    board.write(tmp_path / "runs.json", {"name": runs})
    assert board.read(tmp_path / "runs.json") == {"name": runs}
    assert board.row("name", runs, runs[:1]).startswith(
        "| name | 5 (1) | 1 (1) | 2 (0) | 1 (0) | 1 (0)"
    )


def test_the_release_has_a_stored_run_of_the_short_form():
    assert set(expand(["short"])) <= board.read(board.RELEASE).keys() & set(GROUPS["all"].split())


def test_a_real_model_is_judged_by_its_quantiles_its_means_and_its_evidence():
    draws = np.random.default_rng(0).normal(size=(4, 2000, 2))
    quantiles = {"quantiles": {"x": [[-1.645] * 2, [0, 0], [1.645] * 2]}}
    for reference in quantiles, {"published": {"x": {"mean": [0, 0], "sd": [1, 1]}}}:
        model = real.RealModel(print, reference, 3.0)
        assert model.is_right({"x": draws}, 3.05) and not model.is_right({"x": draws}, 3.2)
        assert not model.is_right({"x": draws + np.array([0, 0.2])}, 3.0)
