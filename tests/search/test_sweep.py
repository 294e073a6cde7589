"""Spikes, and what a search says that it could have missed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._search.sweep import affordable_points
from benchmarks import basins
from benchmarks.problems import elusive
from benchmarks.scoreboard import cases
from tests.checks import KEY, assert_evidence, assert_mean, target_of

NEEDLE = elusive.needle((3, -2, 2))


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_that_the_scouts_seldom_hit_gets_its_weight(seed):
    result = cases.run(NEEDLE, seed)
    assert_evidence(result, 0.0)
    assert_mean(NEEDLE.mode_of(result.draws), elusive.SPIKE_SHARE)


def test_without_the_sweep_it_is_lost(monkeypatch):
    monkeypatch.setattr("aimm_jax._search.sweep._WORK", 0)
    assert not all(cases.judge(NEEDLE, cases.run(NEEDLE, seed)).right for seed in range(3))


@pytest.mark.slow
def test_a_black_box_finds_a_spike_or_is_flagged():
    def density(x):
        broad = np.log(0.1 / 3**3) - x @ x / 18
        return np.logaddexp(broad, np.log(0.9 / 0.05**3) - np.sum((x - 1) ** 2) / 0.005)

    for seed in range(3):
        box, key = aimm.black_box(density), jax.random.key(seed)
        result = aimm.sample(box, NEEDLE.start, key=key, throw=False)
        assert not result.ok or abs(result.log_evidence - 1.5 * np.log(2 * np.pi)) < 0.05


def test_the_sweep_is_as_long_as_the_density_is_cheap():
    def points(logdensity):
        return affordable_points(target_of(logdensity, aimm.Normal(np.zeros(4), 1.0)), 20_000, 1)

    def of_rows(n):
        return points(lambda x: -jnp.sum((x[0] - np.arange(float(n))) ** 2))

    def of_steps(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x[0], length=10**4)[0]

    assert of_rows(1) > 2 * of_rows(100) > of_rows(10**4) == 0
    assert points(of_steps) == points(lambda x: jax.lax.while_loop(jnp.isnan, jnp.sin, x[0])) == 0


def test_a_basin_larger_than_the_stated_one_is_found_and_a_far_smaller_one_is_not():
    assert np.mean([basins.is_found(2.0, seed) for seed in range(10)]) >= 0.9
    assert np.mean([basins.is_found(0.01, seed) for seed in range(10)]) <= 0.5


def test_the_summary_states_that_basin():
    result = aimm.sample(NEEDLE.logdensity, NEEDLE.start, key=KEY, args=NEEDLE.args)
    assert 0 < result.search.smallest_basin < 0.01
    assert "could have missed a mode" in result.summary()
