"""Two small jobs that need more than ellipsoids: a funnel, and a ring that needs local moves."""

import jax.numpy as jnp
import numpy as np

import aimm_jax as aimm
from tests.run import small

START = aimm.Normal({"x": np.zeros(5)}, 4.0)
FUNNEL_LOG_EVIDENCE = np.log(2.0) + 2.5 * np.log(2 * np.pi)


def funnel(position, _):
    x = position["x"]
    return -((x[0] / 2) ** 2 + jnp.sum((x[1:] * jnp.exp(-x[0])) ** 2)) / 2 - 4 * x[0]


def ring(position, _):
    return -(((jnp.linalg.norm(position["x"]) - 3) / 0.05) ** 2) / 2


def options(density):
    return {"density": density, "start": START, "num_draws": 2100}


def run(density, **more):
    return small.run(**options(density) | more)
