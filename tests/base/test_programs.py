import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base import programs
from tests.checks import KEY


@pytest.mark.slow
def test_the_programs_of_old_closures_are_dropped_with_their_data(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_DENSITIES", 2)
    monkeypatch.setattr(programs, "_densities", set())
    method, alive = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False), []

    def serve(mean):
        def logdensity(x):
            return -jnp.sum((x - mean) ** 2) / 2

        alive.append(weakref.ref(logdensity))
        assert aimm.sample(logdensity, aimm.Normal(0.0, 1.0), key=KEY, method=method).ok

    for mean in np.linspace(0, 0.1, 3):
        serve(mean)
    gc.collect()
    assert [ref() is not None for ref in alive] == [False, False, True]
