import signal
import sys

import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._run.progress import Pace
from tests.run import small

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")


def end(process, number):
    assert process.stdout.readline() == "waiting\n"
    process.send_signal(number)
    assert process.wait(timeout=120) == -number


@pytest.mark.slow
def test_ctrl_c_ends_a_step_that_would_never_end(launch, tmp_path):
    end(launch("endless_step", tmp_path / "log"), signal.SIGINT)
    assert (tmp_path / "log").read_text() == "last words"


@pytest.mark.slow
def test_ctrl_c_ends_a_call_of_a_black_box_that_needs_the_main_thread(launch):
    end(launch("endless_call"), signal.SIGINT)


@pytest.mark.slow
def test_a_job_survives_being_ended_at_any_point_of_a_save(launch, tmp_path, unbroken):
    path, spent = tmp_path.resolve() / "run.npz", [0]
    for where, call, number in [
        ("write", 250, signal.SIGKILL),
        ("step", 3, signal.SIGINT),
        ("rename", 3, signal.SIGKILL),
    ]:
        end(launch("stall", path, where, call), number)
        with np.load(path) as saved:
            spent.append(saved["state.report.counters.num_evaluations"])
        assert spent[-1] > spent[-2]
    small.assert_identical(small.run(checkpoint=path), unbroken)
    assert list(tmp_path.iterdir()) == [path]


def test_an_exit_from_a_black_box_saves_the_last_whole_step(tmp_path, monkeypatch):
    path, batches = tmp_path / "run.npz", []

    def exiting(positions, centre):
        batches.append(len(positions["x"]))
        if len(batches) > 5:
            sys.exit(77)
        return -np.sum((positions["x"] - centre) ** 2, axis=1)

    monkeypatch.setattr(Pace, "is_due", False)
    with pytest.raises(SystemExit, match="77"):
        small.run(aimm.black_box(exiting, vectorized=True), checkpoint=path)
    with np.load(path) as saved:
        assert 0 < saved["state.report.counters.num_evaluations"] <= sum(batches[:5])
