"""The discrete sites come back with their exact joint distribution given the continuous ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import aimm_jax as aimm

pytestmark = pytest.mark.usefixtures("lenient")

Y = np.array([0.3, 1.1, 0.4, 0.9, 0.6, 1.0])
STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
NUM_DRAWS = 20_000


def draws_of(model):
    """At a `gap` of 1.5, but for its last digits."""
    wrapped = aimm.from_numpyro(model)
    nearby = {"gap": 1.5 + 1.2e-7 * np.arange(NUM_DRAWS)}
    return jax.device_get(jax.jit(jax.vmap(wrapped.constrain, (0, None)))(nearby, wrapped.args))


def nested():
    gap = sample("gap", dist.Normal())
    with plate("row", 3):
        z = sample("z", dist.Bernoulli(0.4))
    with handlers.scale(scale=0.1):
        side = sample("side", dist.Bernoulli(0.3))
    with plate("row", 3):
        sample("y", dist.Normal(gap * (z == side), 0.7), obs=Y[:3])


def chain(moves=STICKY, y=Y, sd=1.0):
    def step(z, y):
        z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
        sample("y", dist.Normal(gap * z, sd), obs=y)
        return z, None

    gap = sample("gap", dist.Normal())
    scan(step, 0, y)


def one_way():
    chain(np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]), 3 * Y[:5], 0.8)


def one_way_and_sharp():
    chain(np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]), np.array([0, 0.75, 1.5, 3, 3]), 0.03)


def second_order():
    def step(past, y):
        z = sample("z", dist.Bernoulli(0.1 + 0.2 * past[1] + 0.6 * past[0]))
        sample("y", dist.Normal(gap * z), obs=y)
        return (past[1], z), None

    gap = sample("gap", dist.Normal())
    scan(step, (0, 0), np.append(Y, 0.8), history=2)


def chains_in_a_plate():
    def step(z, y):
        with plate("series", 2):
            z = sample("z", dist.Categorical(jnp.asarray(STICKY)[z]))
            sample("y", dist.Normal(gap * z), obs=y)
        return z, None

    gap = sample("gap", dist.Normal())
    scan(step, jnp.zeros(2, int), Y.reshape(3, 2))


def assert_joint(model):
    draws = draws_of(model)
    shapes = {name: x.shape[1:] for name, x in draws.items() if name != "gap"}
    table = np.hstack([draws[name].reshape(NUM_DRAWS, -1) for name in shapes])
    base = table.max() + 1
    paths = np.array(list(itertools.product(range(base), repeat=table.shape[1])))
    parts = np.split(paths, np.cumsum([np.prod(s, dtype=int) for s in shapes.values()]), axis=1)
    every = {n: x.reshape(-1, *s) for (n, s), x in zip(shapes.items(), parts, strict=False)}
    joint = jax.jit(jax.vmap(lambda z: log_density(model, (), {}, z | {"gap": 1.5012})[0]))(every)
    exact = np.asarray(jax.nn.softmax(joint), float)
    cells = np.ravel_multi_index(table.T, [base] * table.shape[1])
    counts = stats.binom(NUM_DRAWS, exact), np.bincount(cells, minlength=len(exact))
    assert min(counts[0].cdf(counts[1]).min(), counts[0].sf(counts[1] - 1).min()) > 1e-7


@pytest.mark.parametrize(
    "model",
    [
        nested,
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (chain, one_way, second_order, chains_in_a_plate)
        ),
    ],
)
def test_summed_sites_have_their_joint_conditional(model):
    assert_joint(model)


@pytest.mark.slow
def test_impossible_moves_and_sharp_data_in_float32(float32):
    assert_joint(one_way_and_sharp)


def test_a_missing_count_is_drawn_and_the_others_are_the_data():
    def model():
        rate = jnp.exp(sample("gap", dist.Normal()))
        with plate("row", 2):
            sample("y", dist.Poisson(rate), obs=np.array([7, 0]), obs_mask=np.array([True, False]))

    draws = draws_of(model)
    np.testing.assert_array_equal(draws["y"], draws["y_unobserved"])
    assert np.all(draws["y"][:, 0] == 7)
    total = stats.poisson(np.exp(draws["gap"]).sum())
    assert 1e-6 < total.cdf(draws["y"][:, 1].sum()) < 1 - 1e-6
