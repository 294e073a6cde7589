import gc

import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base import programs
from tests.checks import KEY


@pytest.mark.slow
def test_the_programs_of_ever_new_closures_level_off(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_DENSITIES", 2)
    monkeypatch.setattr(programs, "_densities", set())
    method = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False)

    def serve(mean):
        def logdensity(x):
            return -jnp.sum((x - mean) ** 2) / 2

        assert aimm.sample(logdensity, aimm.Normal(0.0, 1.0), key=KEY, method=method).ok
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    live = [serve(mean) for mean in np.linspace(0, 0.1, 5)]
    assert live[3] > live[2] >= live[4]
