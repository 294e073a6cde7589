import numpy as np
import pytest

from benchmarks.costs import calls
from benchmarks.peers.samplers import Answer
from benchmarks.problems import multimodal


def answer(in_spike, log_evidence=np.log(101), **fields):  # noqa: B008
    rng = np.random.default_rng(0)
    spike, slab = rng.normal(0.03, 0.01, (in_spike, 10)), rng.normal(0, 0.1, (1000 - in_spike, 10))
    return Answer(np.vstack([spike, slab])[None], 1, log_evidence=log_evidence, **fields)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (answer(990), "right"),
        (answer(900), "silently wrong"),
        (answer(990, log_evidence=0.0), "silently wrong"),
        (answer(0, flagged=True), "flagged"),
        (answer(500, weights=np.repeat([99.0, 1.0], 500)[None]), "right"),
    ],
)
def test_an_answer_is_right_flagged_or_silently_wrong(given, expected):
    assert calls.outcome(multimodal.spike(10), given, 1000) == expected


def test_a_problem_without_its_data_is_named_and_passed_over(capsys):
    calls.main(["--problems", "k2_24", "nes", "--ess", "1000"])
    assert capsys.readouterr().out.count("its data were not given") == 2
