"""Branches that are not taken cost nothing, and programs compiled ahead are the ones called."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.staging import either, on_cpu


@pytest.mark.parametrize(("flags", "runs"), [([False, False], False), ([False, True], True)])
def test_under_vmap_a_branch_runs_only_if_some_element_takes_it(flags, runs):
    calls = []

    def noted(x):
        return jax.pure_callback(lambda x: calls.append(1) or -x, x, x, vmap_method="expand_dims")

    choose = jax.jit(jax.vmap(lambda flag, x: either(flag, noted, lambda x: 2 * x, x)))
    np.testing.assert_array_equal(choose(np.array(flags), np.ones(2)), np.where(flags, -1, 2))
    assert bool(calls) == runs


def test_no_program_of_a_run_is_compiled_twice():
    counts = collections.Counter()

    def note(event, _, fun_name=None, **__):
        counts[fun_name] += "backend_compile" in event

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        method, key = aimm.PopulationAIMM(capacity=23), jax.random.key(0)
        banana = aimm.targets.banana(2)
        aimm.sample(lambda x: banana.logdensity(x), banana.start, key=key, method=method)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    names = "arrive", "_record", "_evaluate_batch", "_move"
    assert [counts[f"jit({name})"] for name in names] == [1] * len(names)


def test_only_a_run_with_new_shapes_looks_ahead(monkeypatch):
    looks = []
    monkeypatch.setattr(aimm.PopulationAIMM, "precompile", lambda *_: looks.append(1))

    def logdensity(x, y):
        return -jnp.sum((x[0] - y) ** 2) - x[1] ** 2

    for y, expected in ((np.zeros(3), 1), (np.ones(3), 1), (np.ones(4), 2)):
        aimm.sample(logdensity, np.zeros(2), key=jax.random.key(0), args=y)
        assert len(looks) == expected


@pytest.mark.parametrize("by_name", [False, True])
def test_the_default_device_decides_the_settings(monkeypatch, by_name):
    cpu = "cpu" if by_name else jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    with jax.default_device(cpu):
        assert on_cpu()
