"""Compile for a TPU that is not there. `test_accelerators.py` runs this, with libtpu on the path.

It prints the bytes of each program's machine code.
"""

import functools
import json
import os
import sys
from unittest import mock

os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # Before JAX starts, or libtpu looks for a metadata server.

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import aimm_jax as aimm
from aimm_jax._base.programs import Program
from aimm_jax._many import schedulers
from aimm_jax._many.schedulers import signature
from tests.checks import KEY
from tests.test_accelerators import DIMENSION, logdensity, on_accelerator, run

# The compiler's time grows with the arrays, and small ones go through the same operations.
small = functools.partial(
    run, method=aimm.PopulationAIMM(num_walkers=128, capacity=4), num_chains=2, num_draws=64
)


def on_one_chip(function, devices):
    key = jax.ShapeDtypeStruct((), KEY.dtype, sharding=SingleDeviceSharding(devices[0]))
    return jax.jit(function).trace(key)


def default(devices):
    yield "sample", on_one_chip(small, devices)


def paper(devices):
    def transition(key):
        start, scale = aimm.Normal(np.ones(DIMENSION), 2.0), np.linspace(1, 2, DIMENSION)
        init, step = aimm.kernel(logdensity, start, args=scale)
        return jax.lax.scan(lambda s, k: step(k, s), init(scale), jax.random.split(key, 10))

    yield "transition", on_one_chip(transition, devices)


def catalogue(devices):
    """Two sets on each of four chips. A traced run meets every stage, and compiles none."""
    calls, plain = {}, Program.run

    def record(program, *args, **kwargs):
        like = jax.tree.map(jax.typeof, (args, kwargs))
        calls[signature(program, (args, kwargs))] = program, jax.tree.map(as_struct, like)
        with mock.patch.object(Program, "run", plain):
            return plain(program, *args, **kwargs)

    def as_struct(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)

    with mock.patch.object(Program, "run", record):
        jax.eval_shape(small, KEY)
    sharding = NamedSharding(Mesh(devices, "sets"), PartitionSpec("sets"))
    for program, arguments in calls.values():
        yield program.function.__name__, schedulers.trace(program, arguments, 2, sharding)


if __name__ == "__main__":
    chips, sizes = topologies.get_topology_desc("v5e:2x2", "tpu").devices, {}
    with on_accelerator():
        for name, traced in globals()[sys.argv[1]](chips):
            sizes[name] = traced.lower().compile().memory_analysis().generated_code_size_in_bytes
    print(json.dumps(sizes))
