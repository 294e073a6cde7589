import types

import pytest

from aimm_jax._run import pace


@pytest.mark.parametrize("cost", [0.001, 0.1, 30.0])
def test_a_chore_takes_a_small_share_of_a_run_and_is_not_put_off(monkeypatch, cost):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(pace, "time", clock)
    timer, times = pace.Pace(1.0, 60.0), []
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
