import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy.stats import norm

import aimm_jax as aimm

pytestmark = pytest.mark.usefixtures("lenient")

Y = np.array([0.3, 1.1, -0.4, 2.0])


def terms(model, **draw):
    return jax.jit(model.log_likelihood)(draw, model.args)


def test_each_observed_row_has_a_term_and_a_masked_one_has_none():
    def model(y):
        mu = sample("mu", dist.Normal())
        numpyro.factor("penalty", -(mu**2))
        numpyro.factor("censored", -mu * y)
        sample("pair", dist.Normal(mu).expand([2]).to_event(1), obs=y.reshape(2, 2))
        sample("y", dist.Normal(mu).mask(y > 0), obs=y)

    found = terms(aimm.from_numpyro(model, Y), mu=0.5)
    each = norm.logpdf(Y, 0.5)
    exact = {"censored": -Y / 2, "pair": each.reshape(2, 2).sum(1), "y": each[Y > 0]}
    jax.tree.map(np.testing.assert_allclose, found, exact)


def test_a_mixture_has_its_labels_summed_out():
    def model(y):
        gap = sample("gap", dist.Normal())
        with plate("row", len(y)):
            sample("y", dist.Normal(gap * sample("z", dist.Bernoulli(0.3))), obs=y)

    exact = np.log(0.7 * norm.pdf(Y) + 0.3 * norm.pdf(Y, 1.5))
    np.testing.assert_allclose(terms(aimm.from_numpyro(model, Y), gap=1.5)["y"], exact)


@pytest.mark.slow
def test_a_hidden_markov_model_gives_each_row_given_the_others():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])

    def model(y):
        def step(z, y):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
            sample("y", dist.Normal(gap * z), obs=y)
            return z, None

        gap = sample("gap", dist.Normal())
        scan(step, 0, y)

    paths = np.array(list(itertools.product((0, 1), repeat=4)))
    each = norm.pdf(Y, 1.5 * paths)
    joint = each.prod(1) * [moves[(0, *z[:-1]), z].prod() for z in paths]
    exact = np.log(joint.sum() / (joint[:, None] / each).sum(0))
    np.testing.assert_allclose(terms(aimm.from_numpyro(model, Y), gap=1.5)["y"], exact)
