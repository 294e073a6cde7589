import re
import sys
import types

import jax
import numpy as np
import pytest

from aimm_jax._base.staging import replace
from aimm_jax._run import progress
from aimm_jax._run.record import Record
from tests.run import small


@pytest.mark.parametrize("method", [small.DEFAULT, small.PAPER], ids=["default", "paper"])
def test_one_bar_shows_both_phases_and_changes_nothing(capsys, monkeypatch, method):
    monkeypatch.setattr(progress.Pace, "is_due", True)
    result = small.run(method=method, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\n") == 1
    assert re.search(r"warm-up: round 3 .*temperature [\d.]+, components \d+, acceptance 0", err)
    counts = re.findall(r"([\d,]+) calls, about ([\d,]+) left", err)
    made, left = np.array([[int(n.replace(",", "")) for n in pair] for pair in counts]).T
    assert made[-1] == result.num_evaluations and np.all(np.diff(made) >= 0)
    late = made > made[-1] / 2
    assert np.all(np.abs(np.log((made + left)[late] / made[-1])) < np.log(2))
    assert left[-1] == 0 and np.mean(np.diff(left) <= 0) > 0.7
    last = re.search(r"100%.*components (\d+), acceptance ([\d.]+), ESS", err.split("\r")[-1])
    assert int(last[1]) == result.mixture.num_active
    assert float(last[2]) == round(float(result.acceptance_rate), 2)
    small.assert_identical(result, small.run(method=method, progress=False))
    assert capsys.readouterr() == ("", "")


def test_the_default_is_a_bar_only_in_a_terminal_or_a_notebook(capsys, monkeypatch):
    small.run()
    assert capsys.readouterr() == ("", "")
    with monkeypatch.context() as patch:
        patch.setattr(sys.stderr, "isatty", lambda: True)
        assert progress.is_wanted(None)
        assert not progress.is_wanted(False)
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert progress.is_wanted(None)


def test_progress_must_be_a_flag():
    with pytest.raises(TypeError, match="`progress` must be True, False or None"):
        small.run(progress="yes")


def test_there_is_no_bar_under_jit_or_vmap(capsys):
    def run(key):
        return small.run(key=key, method=small.PAPER, progress=True, throw=False).draws

    program = jax.jit(jax.vmap(run)).trace(jax.random.split(jax.random.key(0), 2))
    assert not program.jaxpr.effects
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("subchains", [1, 8])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_ess_so_far_is_that_of_the_draws_made(subchains, correlation):
    turns, noise = 3000, np.random.default_rng(0).normal(size=(4, 3000, subchains, 1))
    for turn in range(1, turns):
        noise[:, turn] += correlation * noise[:, turn - 1]
    record = Record.empty(4, 2 * turns * subchains, 1, 1, subchains)
    record.kept.position[:, : turns * subchains] = noise.reshape(4, -1, 1)
    record = replace(record, num_transitions=turns * subchains)
    time = (1 + correlation) / (1 - correlation)
    # Sokal: over a window of M lags, about 5 times, the relative variance is 2 (2 M + 1) / n.
    error = np.sqrt(2 * (10 * time + 1) / progress._WINDOW)
    assert progress.ess_so_far(record, subchains) == pytest.approx(noise.size / time, rel=4 * error)


@pytest.mark.parametrize("cost", [0.001, 0.1, 30.0])
def test_a_chore_takes_a_small_share_of_a_run_and_is_not_put_off(monkeypatch, cost):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    timer, times = progress.Pace(1.0, 60.0), []
    while clock.now < 20_000:
        if timer.is_due:
            times.append(clock.now)
            with timer.chore():
                clock.now += cost
        clock.now += 0.5
    assert times[0] == 0
    assert len(times) * cost < 0.03 * clock.now
    assert times[1] <= max(2, 52 * cost)
    assert times[-1] - times[-2] <= max(61, 52 * cost)
