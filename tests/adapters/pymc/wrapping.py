import jax
import numpy as np
import pymc as pm

import aimm_jax as aimm

ORDERED = pm.distributions.transforms.ordered
Y = np.array([0.3, 1.1, -0.4])


def wrap(build):
    with pm.Model() as model:
        build()
    return aimm.from_pymc(model)


def density(model, **position):
    return float(jax.jit(model.logdensity)(jax.tree.map(np.asarray, position), model.args))


def start_draws(model, num=4000):
    keys = jax.random.split(jax.random.key(0), num)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(model.start.sample))(keys))
