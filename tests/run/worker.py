"""Scenarios that need a process of their own: to be killed, or to have several devices."""

import atexit
import itertools
import json
import os
import signal
import sys
import threading
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import aimm_jax as aimm
import tests.conftest  # noqa: F401
from aimm_jax._base.devices import fetch
from aimm_jax._run.checkpoint import Checkpoint
from benchmarks.costs.exchange import collectives, live_programs
from tests.run import small

WALKERS = 1024
SHARDED = aimm.PopulationAIMM(num_walkers=WALKERS, capacity=8)


def wait_for_ever():
    print("waiting", flush=True)
    threading.Event().wait()


def stall(path, where, call):
    """Save at every step, and stand still at this call of a function that a save makes."""
    owner, name = {
        "write": (np.lib.format, "write_array"),
        "rename": (os, "replace"),
        "step": (Checkpoint, "save"),
    }[where]
    original, calls = getattr(owner, name), itertools.count(1)

    def stalling(*arguments, **options):
        # JAX's own cache of programs renames files too.
        if (where != "rename" or str(arguments[1]) == path) and next(calls) == int(call):
            wait_for_ever()
        return original(*arguments, **options)

    setattr(owner, name, stalling)
    Checkpoint.save_if_due = Checkpoint.save
    small.run(checkpoint=path)


def endless_step(log):
    """With a file that only an exit handler writes, and that nothing flushes."""
    file = open(log, "w")  # noqa: SIM115
    atexit.register(file.write, "last words")

    def logdensity(position, centre):
        jax.debug.callback(lambda: print("waiting", flush=True))
        x = jax.lax.while_loop(lambda x: jnp.all(jnp.abs(x) < 2), jnp.sin, position["x"] * 0)
        return small.logdensity({"x": x}, centre)

    small.run(logdensity)


def endless_call():
    """Inside a context of JAX's, with a function that sets a signal handler and uses JAX."""

    def logdensity(position, centre):
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        assert jnp.sum(jnp.asarray(position["x"])).block_until_ready().dtype == np.float64
        wait_for_ever()

    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64(True):
        small.run(aimm.black_box(logdensity))


def message_of(**options):
    try:
        small.run(**options)
    except (ValueError, OSError) as error:
        return f"{type(error).__name__}: {error}"


def layout(result):
    draws = result.draws["x"]
    return {"shard": draws.addressable_data(0).shape, "shape": draws.shape}


def describe(result):
    small.assert_right(fetch(result))
    return layout(result)


def compilations():
    """A list that grows with each compilation."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    )
    return events


def four_devices(directory):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, path, found = jax.make_mesh((4,), ("chains",)), Path(directory, "run.npz"), {}
    options, events = {"mesh": mesh, "method": SHARDED}, compilations()

    result, copies = small.copies_at_each_step(path, **options)
    found["default"] = describe(result)
    found["programs"] = [(name, [c.size for c in made]) for name, made in live_programs()]
    gather = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))
    history = jax.device_put(np.zeros((WALKERS, 8)), NamedSharding(mesh, PartitionSpec("chains")))
    found["gathered"] = [c.size for c in collectives(gather.lower(history).compile().as_text())]

    found["first compilations"] = len(events)
    small.run(key=jax.random.key(1), args=small.CENTRE + 0.5, **options)
    found["later compilations"] = len(events) - found["first compilations"]

    path.write_bytes(copies[len(copies) // 2])
    small.assert_identical(small.run(checkpoint=path, **options), result)
    sharded = small.run(mesh=mesh, method=small.PAPER)
    found["paper"] = layout(sharded)
    found["paper's rounds"] = [name for name, _ in live_programs()].count("_round")
    # So small a window often cuts a tail short, so the standard is the same run on one device.
    alone = small.run(method=small.PAPER)
    np.testing.assert_allclose(sharded.draws["x"], alone.draws["x"], atol=1e-4)
    np.testing.assert_allclose(sharded.log_evidence, alone.log_evidence, atol=1e-6)
    short = small.run(max_evaluations=10_000, **options)
    assert short.num_evaluations <= 10_000 and short.status & aimm.Status.BUDGET_REACHED
    found["chains"] = message_of(num_chains=6, **options)
    found["walkers"] = message_of(mesh=mesh, method=aimm.PopulationAIMM(num_walkers=66))

    def traced(key, centre):
        result = small.run(key=key, args=centre, **options)
        # The caller can go on computing with it under a mesh of their own.
        return jax.tree.map(lambda x: x + jnp.zeros_like(x), result)

    with jax.set_mesh(mesh):
        key, centre = jax.random.key(2), jnp.asarray(small.CENTRE)
        found["set_mesh"] = describe(traced(key, centre))
        found["jit"] = describe(jax.jit(traced)(key, centre))
    print(json.dumps(found))


def hierarchy_on_four():
    jax.config.update("jax_num_cpu_devices", 4)
    # Only now, since these make JAX count its devices.
    from benchmarks.problems import hierarchical
    from tests import checks

    problem, mesh = hierarchical.race(20), jax.make_mesh((4,), ("chains",))
    result = aimm.sample(problem.logdensity, problem.start, key=checks.KEY, mesh=mesh)
    checks.assert_evidence(result, problem.log_evidence)
    checks.assert_moments(result.draws, problem.mean, problem.sd)
    found = {
        "curved": bool(result.mixture.curved.share > 0.5),
        "shards": len(result.draws.addressable_shards),
    }
    print(json.dumps(found))


def one_of_two(directory, port, rank):
    """Each process has a directory of its own, as on a cluster without a shared disk."""
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    path = Path(directory, rank, "run.npz")
    path.parent.mkdir()
    options = {"mesh": jax.make_mesh((4,), ("chains",)), "method": SHARDED, "checkpoint": path}
    result = small.run(**options, progress=True)
    found = {"default": describe(result), "sum": float(fetch(result.draws)["x"].sum())}
    path.unlink(missing_ok=True)

    def save_until_drawing(checkpoint, run):
        checkpoint.save(run)
        if run.record is not None and run.record.num_transitions > 0:
            raise InterruptedError

    with mock.patch.object(Checkpoint, "save_if_due", save_until_drawing):
        found["stopped"] = message_of(**options)
    with mock.patch.object(aimm.PopulationAIMM, "warm_up", side_effect=AssertionError):
        small.assert_identical(fetch(small.run(**options)), fetch(result))
    found["foreign"] = message_of(**options, args=small.CENTRE + 1)
    found["unwritable"] = message_of(**options | {"checkpoint": path.parent / "absent" / "run"})
    result.save(path.with_name("result.npz"))
    print(json.dumps(found))


if __name__ == "__main__":
    # A process started in the background of a shell inherits a deaf ear for Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    globals()[sys.argv[1]](*sys.argv[2:])
