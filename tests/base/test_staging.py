"""Branches that are not taken cost nothing."""

import jax
import numpy as np
import pytest

from aimm_jax._base.staging import either, on_cpu


@pytest.mark.parametrize(("flags", "runs"), [([False, False], False), ([False, True], True)])
def test_under_vmap_a_branch_runs_only_if_some_element_takes_it(flags, runs):
    calls = []

    def noted(x):
        return jax.pure_callback(lambda x: calls.append(1) or -x, x, x, vmap_method="expand_dims")

    choose = jax.jit(jax.vmap(lambda flag, x: either(flag, noted, lambda x: 2 * x, x)))
    np.testing.assert_array_equal(choose(np.array(flags), np.ones(2)), np.where(flags, -1, 2))
    assert bool(calls) == runs


@pytest.mark.parametrize("by_name", [False, True])
def test_the_default_device_decides_the_settings(monkeypatch, by_name):
    cpu = "cpu" if by_name else jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    with jax.default_device(cpu):
        assert on_cpu()
