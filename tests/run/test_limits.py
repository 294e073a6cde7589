import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._run import limits
from aimm_jax._target.model import Labels, Model
from tests.checks import KEY


def never_called(x):
    raise AssertionError


def test_a_million_dimensions_are_refused_with_the_size():
    with pytest.raises(MemoryError, match=r"1,000,000 dimensions need about [\d,.]+ GB"):
        aimm.sample(never_called, aimm.Normal(np.zeros(10**6), 1), key=KEY)


def test_dimensions_past_the_limit_are_refused_whatever_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda _: 2**50)
    with pytest.raises(ValueError, match=r"5,000 free coordinates.* at most 4,096"):
        aimm.sample(never_called, aimm.Normal(np.zeros(5000), 1), key=KEY)


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(MemoryError, match="Lower `num_draws`"):
        aimm.sample(never_called, aimm.Normal(0, 1), key=KEY, num_draws=10**12)


def test_more_transitions_than_can_be_counted_are_refused():
    with pytest.raises(ValueError, match="4,000,000,000 transitions"):
        aimm.sample(never_called, aimm.Normal(0, 1), key=KEY, num_draws=1000, thin=10**6)


def test_large_derived_values_are_refused():
    def large(x):
        return {"x": x, "image": jnp.full((10**4, 10**4), x)}

    model = Model(lambda x: -(x**2), aimm.Normal(0, 1), None, large, Labels())
    with pytest.raises(MemoryError, match="holds 100,000,001 numbers, most of them in determ"):
        aimm.sample(model, key=KEY)
    with pytest.raises(MemoryError, match="holds 100,000,001 numbers"):
        aimm.sample(lambda x: (-(x**2), large(x)), 0.0, key=KEY, has_aux=True)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        ("5:cpu,cpuacct:/\n4:memory:/docker/abc", "memory/memory.limit_in_bytes"),
        ("4:memory:/slurm/job_1/step_0", "memory/slurm/job_1/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_cgroup_counts(tmp_path, monkeypatch, membership, file):
    for name, text in (
        ("proc/self/cgroup", membership),
        ("sys/fs/cgroup/memory.max", "max"),
        (f"sys/fs/cgroup/{file}", "12345\n"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    with jax.default_device("cpu"):
        assert limits.available_bytes() == 12345


def test_cpu_devices_share_their_memory_and_accelerators_add_theirs():
    def available(platform, number):
        statistics = {"bytes_limit": 10**15}
        device = types.SimpleNamespace(
            platform=platform, process_index=0, memory_stats=statistics.copy
        )
        return limits.available_bytes(
            types.SimpleNamespace(mesh=None, device_set=[device] * number)
        )

    assert available("cpu", 4) == available("cpu", 1) < 10**15
    assert available("gpu", 4) == 4 * 10**15
