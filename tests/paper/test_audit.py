import numpy as np
import pytest

import aimm_jax as aimm
from benchmarks.scoreboard import cases


@pytest.mark.slow
def test_a_lost_mode_is_flagged_and_the_chains_are_untouched():
    problem = aimm.targets.bimodal(10)

    def run(seed, check_modes):
        method = aimm.FastAIMM(adapt_until=8000, capacity=64, check_modes=check_modes)
        return cases.run(problem, seed, method=method, num_draws=2000)

    for seed in range(2):
        checked, plain = run(seed, True), run(seed, False)
        np.testing.assert_array_equal(checked.draws, plain.draws)
        assert len(np.unique(problem.mode_of(np.asarray(plain.draws)))) == 1
        assert checked.status & aimm.Status.MODE_LOST and not plain.status & aimm.Status.MODE_LOST
        assert checked.search.num_peaks == 2
        spent = int(checked.num_evaluations) - int(plain.num_evaluations)
        assert spent == int(checked.search.num_evaluations)
