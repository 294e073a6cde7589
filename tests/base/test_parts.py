import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base import parts
from aimm_jax._base.programs import compiled


@compiled
def shifted(shift, rows, index):
    return rows + shift * index.astype(rows.dtype)


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("way", ["threads", "one core", "jit"])
def test_the_parts_come_back_in_order(monkeypatch, number, way):
    def run(rows):
        return parts.joined(parts.in_parts(shifted, number, (np.float64(10),), rows))

    monkeypatch.setattr(parts, "num_cores", lambda: 1 if way == "one core" else 2)
    for _ in range(2):
        found = (jax.jit(run) if way == "jit" else run)(np.arange(6.0))
        np.testing.assert_array_equal(found, np.arange(6) + 10 * (np.arange(6) * number // 6))


def test_another_thread_has_the_callers_precision():
    with jax.enable_x64(False):
        _, found = (parts.in_parts(shifted, 2, (np.float64(1),), np.zeros(2)) for _ in range(2))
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
        jax.block_until_ready(parts.in_parts(calling, 2, (), np.zeros(2)))
    assert overlaps == [False] * 4
