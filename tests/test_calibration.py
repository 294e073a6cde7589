"""A small, seeded form of the calibration benchmark, with a negative control."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from benchmarks import calibration
from tests.skewed import LEVEL

pytestmark = pytest.mark.slow
NUM_SETS = 120
METHOD = aimm.PopulationAIMM(num_walkers=256, capacity=8, search_effort=0.25, warp=False)
FAMILY = calibration.mixture()


def test_ranks_are_uniform_and_the_evidence_error_is_honest():
    made = calibration.calibrate(FAMILY, NUM_SETS, method=METHOD, num_draws=500)
    assert made.p_value > LEVEL
    assert stats.binomtest(int(np.sum(np.abs(made.misses) < 2)), NUM_SETS, 0.9545).pvalue > LEVEL


def test_draws_of_a_posterior_that_is_too_narrow_fail():
    family = dataclasses.replace(FAMILY, logdensity=lambda x, y: 3 * FAMILY.logdensity(x, y))
    assert calibration.calibrate(family, NUM_SETS, method=METHOD, num_draws=500).p_value < LEVEL
