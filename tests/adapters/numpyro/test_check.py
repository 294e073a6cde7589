"""Models whose density is in doubt: it is NumPyro's own, or the user is told which site differs."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.infer.reparam import LocScaleReparam
from scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._adapters.numpyro import sites
from tests.adapters.numpyro.densities import assert_density, draw_at

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_model_that_is_not_a_function_of_its_sites_is_refused():
    rng = np.random.default_rng(0)

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=rng.normal())

    with pytest.raises(ValueError, match=r"disagree, at \['y'\]"):
        aimm.from_numpyro(model)


def test_a_wrong_map_to_the_support_would_be_caught(monkeypatch):
    monkeypatch.setattr(sites, "bijection", lambda _: dist.transforms.SoftplusTransform())
    with pytest.raises(ValueError, match=r"disagree, at \['x'\]"):
        aimm.from_numpyro(lambda: sample("x", dist.Exponential()))


def test_a_scaled_prior_is_taken_as_written_and_the_difference_from_nuts_is_named():
    def model():
        with handlers.scale(scale=2.0):
            sample("rate", dist.Exponential())
            sample("x", dist.Normal())

    with pytest.warns(aimm.SamplingWarning, match="likelihood: 'rate' has a scaled prior[^;]*$"):
        wrapped = aimm.from_numpyro(model)
    assert not wrapped.labels.has_evidence
    assert_density(
        wrapped, lambda log_rate, x: log_rate - 2 * np.exp(log_rate) + 2 * norm.logpdf(x)
    )


def test_nan_among_the_observations_is_named():
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match=r"\['y'\] hold NaN.*obs_mask"):
        aimm.from_numpyro(model, np.array([1.0, np.nan]))


def test_parameters_keep_their_initial_values():
    def model():
        numpyro.prng_key()
        centre = numpyro.param("centre", lambda key: jax.numpy.full((), 3.0))
        with handlers.reparam(config={"x": LocScaleReparam()}):
            sample("x", dist.Normal(centre, numpyro.param("sd", 4.0)))

    wrapped = aimm.from_numpyro(model)
    assert_density(wrapped, norm(1.5, 2).logpdf)
    np.testing.assert_allclose(draw_at(wrapped, 3.5)["x"], 7)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: jax.random.normal(numpyro.prng_key()),
        lambda: numpyro.param("offset", jax.random.normal),
    ],
)
def test_a_density_that_reads_a_key_gets_the_one_that_nuts_gives_and_says_so(noise):
    with pytest.warns(aimm.SamplingWarning, match="'x' depends on a random key"):
        wrapped = aimm.from_numpyro(lambda: sample("x", dist.Normal(noise())))
    assert_density(wrapped, norm(float(jax.random.normal(jax.random.key(0)))).logpdf)
