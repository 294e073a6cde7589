"""How slowly the pilot's subchains move."""

import numpy as np
import pytest

from aimm_jax._default.pilot import autocorrelation_time
from tests.checks import ERRORS

CHAINS, SUBCHAINS = 4, 256


def block(turns, correlation, jitter):
    """Two coordinates: white noise, and an autoregression under white noise of sd `jitter`."""
    rng, shape = np.random.default_rng(0), (CHAINS, SUBCHAINS)
    path = [rng.normal(size=shape)]
    for _ in range(turns - 1):
        path.append(correlation * path[-1] + np.sqrt(1 - correlation**2) * rng.normal(size=shape))
    noise = rng.normal(size=(CHAINS, turns, SUBCHAINS, 2))
    noise[..., 1] = jitter * noise[..., 1] + np.stack(path, axis=1)
    return noise.reshape(CHAINS, -1, 2)


@pytest.mark.parametrize(("correlation", "jitter"), [(0.0, 0.0), (0.8, 0.0), (0.95, 1.0)])
def test_the_autocorrelation_time_is_that_of_the_slowest_coordinate(correlation, jitter):
    true = ((1 + correlation) / (1 - correlation) + jitter**2) / (1 + jitter**2)
    found = autocorrelation_time(block(1000, correlation, jitter), SUBCHAINS)
    assert found == pytest.approx(true, rel=ERRORS * np.sqrt(2 / (CHAINS * SUBCHAINS)))


def test_a_short_block_or_a_constant_tells_nothing():
    assert autocorrelation_time(block(4, 0.99, 0), SUBCHAINS) == 0
    assert autocorrelation_time(0 * block(32, 0.99, 0), SUBCHAINS) == 0
