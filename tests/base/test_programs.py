import collections
import gc
import threading

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base import programs
from aimm_jax._base.programs import compiled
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


@compiled
def shifted(shift, rows, index):
    return rows + shift * index.astype(rows.dtype)


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("way", ["threads", "one core", "jit"])
def test_the_parts_come_back_in_order(monkeypatch, number, way):
    def run(rows):
        return programs.joined(programs.in_parts(shifted, number, (np.float64(10),), rows))

    monkeypatch.setattr(programs, "num_cores", lambda: 1 if way == "one core" else 2)
    for _ in range(2):
        found = (jax.jit(run) if way == "jit" else run)(np.arange(6.0))
        np.testing.assert_array_equal(found, np.arange(6) + 10 * (np.arange(6) * number // 6))


def test_another_thread_has_the_callers_precision():
    with jax.enable_x64(False):
        _, found = (programs.in_parts(shifted, 2, (np.float64(1),), np.zeros(2)) for _ in range(2))
    assert [x.dtype for x in found] == [jnp.float32] * 2


def test_a_program_that_calls_the_host_runs_one_part_at_a_time():
    inside, overlaps = threading.Lock(), []

    def slow(rows):
        overlaps.append(not inside.acquire(blocking=False))
        threading.Event().wait(0.05)
        overlaps[-1] or inside.release()
        return rows

    @compiled
    def calling(rows, _):
        return jax.pure_callback(slow, jax.ShapeDtypeStruct(rows.shape, rows.dtype), rows)

    for _ in range(2):
        jax.block_until_ready(programs.in_parts(calling, 2, (), np.zeros(2)))
    assert overlaps == [False] * 4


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
    names = "arrive", "_measure", "_evaluate_batch", "_move"
    assert [counts[f"jit({name})"] for name in names] == [1] * len(names)


def test_only_a_run_with_new_shapes_looks_ahead(monkeypatch):
    looks = []
    monkeypatch.setattr(aimm.PopulationAIMM, "precompile", lambda *_: looks.append(1))

    def logdensity(x, y):
        return -jnp.sum((x[0] - y) ** 2) - x[1] ** 2

    for y, expected in ((np.zeros(3), 1), (np.ones(3), 1), (np.ones(4), 2)):
        aimm.sample(logdensity, np.zeros(2), key=jax.random.key(0), args=y)
        assert len(looks) == expected
