from benchmarks import race


def test_a_row_gives_the_ratio_of_speeds_and_the_gap_between_the_answers():
    ours = {"seconds": 2, "ess": 900, "ok": False, "megabytes": 1, "mean": [0, 1], "sd": [1, 1]}
    theirs = {"seconds": 4, "ess": 600, "ok": True, "megabytes": 1, "mean": [0, 2], "sd": [1, 4]}
    first, second, *compared = race.row(ours, theirs)
    assert "flagged" in first and "flagged" not in second and compared == ["3.00×", "0.250"]
    assert race.row(None, theirs) == ["no answer", second, "", ""]


def test_a_process_is_stopped_at_its_limit():
    assert race.in_process("aimm", 0, 10, 0, time_limit=0.01) == []
