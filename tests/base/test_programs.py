import gc

import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base import programs
from tests.checks import KEY


@pytest.mark.slow
@pytest.mark.parametrize("novelty", ["power", "length"])
def test_the_programs_of_ever_new_densities_level_off(monkeypatch, novelty):
    monkeypatch.setattr(programs, "_MOST_DENSITIES", 2)
    monkeypatch.setattr(programs, "_densities", set())
    method = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False)

    def logdensity(x, data):
        return -((x - jnp.mean(data)) ** 2) / 2

    def serve(turn):
        function, data = logdensity, np.zeros(turn + 1)
        if novelty == "power":
            function, data = lambda x, data: logdensity(x, data ** (turn + 2)), np.zeros(1)
        assert aimm.sample(function, aimm.Normal(0.0, 1.0), key=KEY, args=data, method=method).ok
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    live = [serve(turn) for turn in range(5)]
    assert live[3] > live[2] >= live[4]
