import collections
import json
import socket

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import aimm_jax as aimm
from tests.run import small
from tests.run.worker import WALKERS

SPREAD = {"shard": [1, 6000, 2], "shape": [4, 6000, 2]}


def findings(process):
    output = process.communicate(timeout=900)[0]
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


def test_a_mesh_must_be_a_mesh_with_one_axis():
    with pytest.raises(TypeError, match=r"`mesh` must be a `jax.sharding.Mesh`"):
        small.run(mesh=jax.devices())
    with pytest.raises(ValueError, match="one axis"):
        small.run(mesh=Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("a", "b")))


def test_a_black_box_takes_a_pool_and_not_a_mesh():
    with pytest.raises(ValueError, match="`pool` in place of `mesh`"):
        small.run(aimm.black_box(small.logdensity), mesh=Mesh(jax.devices()[:1], "a"))


@pytest.fixture(scope="module")
def four(launch, tmp_path_factory):
    """The worker also checks each run's answer, and that a resumed run is identical."""
    return findings(launch("four_devices", tmp_path_factory.mktemp("four")))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "paper", "set_mesh", "jit"])
def test_the_draws_stay_sharded(four, case):
    assert four[case] == SPREAD


@pytest.mark.slow
def test_no_round_and_no_second_call_compiles_again(four):
    # A program may serve three stages, whose batches differ in size or layout.
    assert max(collections.Counter(name for name, _ in four["programs"]).values()) <= 3
    assert four["paper's rounds"] == 1
    assert four["first compilations"] > 0
    assert four["later compilations"] == 0


@pytest.mark.slow
def test_a_round_of_growth_exchanges_no_more_than_its_points(four):
    def is_large(sizes):
        """A round holds a walker and a proposal, of two coordinates each, for every walker."""
        return max(sizes, default=0) > 4 * WALKERS

    rounds = [sizes for name, sizes in four["programs"] if name in ("grow", "_evaluate_batch")]
    assert any(rounds)
    assert not any(map(is_large, rounds))
    assert is_large(four["gathered"])


@pytest.mark.slow
def test_chains_and_walkers_must_divide(four):
    assert "`num_chains` must be a multiple of the 4 devices" in four["chains"]
    assert "Try num_walkers=68" in four["walkers"]


@pytest.mark.slow
def test_two_processes_share_a_run_and_its_checkpoint(launch, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    processes = [launch("one_of_two", tmp_path, port, rank) for rank in (0, 1)]
    leader, follower = map(findings, processes)
    assert "`args` was" in leader.pop("foreign")
    assert "`args` was" in follower.pop("foreign")
    assert leader == follower
    assert leader["default"] == SPREAD
    assert leader["stopped"].startswith("InterruptedError")
    assert leader["unwritable"].startswith("FileNotFoundError")
    assert sorted(p.name for p in (tmp_path / "0").iterdir()) == ["result.npz", "run.npz"]
    assert not list((tmp_path / "1").iterdir())
    small.assert_right(aimm.Result.load(tmp_path / "0" / "result.npz"))


@pytest.mark.slow
@pytest.mark.long
def test_the_walk_and_the_curved_component_work_on_a_mesh(launch):
    assert findings(launch("hierarchy_on_four")) == {"curved": True, "shards": 4}
