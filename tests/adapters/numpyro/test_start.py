import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from scipy import stats

import aimm_jax as aimm
from aimm_jax._adapters.numpyro import start
from tests.adapters.starts import assert_exact

pytestmark = pytest.mark.usefixtures("lenient")


def draws_of(model):
    return jax.jit(jax.vmap(model.start.sample))(jax.random.split(jax.random.key(0), 4000))


class Unsampled(dist.Normal):
    def sample(self, key, sample_shape=()):
        raise NotImplementedError


class Doubled(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + np.log(2)


class Flat(Unsampled):
    def log_prob(self, value):
        return jnp.zeros_like(value)


def test_a_prior_with_no_sampler_is_found_from_its_density_and_named():
    def model():
        sample("child", dist.Normal(sample("centre", Unsampled(6000.0, 1000.0)), 500.0))
        sample("anywhere", Flat())

    with pytest.warns(aimm.SamplingWarning, match="'centre' has no sampler.*table of the density"):
        draws = draws_of(aimm.from_numpyro(model))
    # A start need only be close: a wrong one is out by six sds.
    for name, law in {"centre": (6000, 1000), "child": (6000, 1118), "anywhere": (0, 2)}.items():
        assert stats.kstest(draws[name], stats.norm(*law).cdf).statistic < 0.1


def test_a_prior_that_is_not_normalised_costs_the_evidence_and_not_the_start():
    def model():
        sample("x", Doubled(3.0, 0.5))

    with pytest.warns(aimm.SamplingWarning) as caught:
        wrapped = aimm.from_numpyro(model)
    evidence, swap = (str(warning.message) for warning in caught)
    assert "'x' has a prior that is not normalised" in evidence and "'x' has a density" in swap
    assert {warning.filename for warning in caught} == {__file__}
    assert not wrapped.labels.has_evidence
    assert_exact(wrapped, 2)


def test_under_jit_such_a_prior_is_checked_if_the_data_are_fixed_and_else_is_no_start():
    def model(centre):
        sample("x", Doubled(centre, 0.5))

    @jax.jit
    def fixed():
        return aimm.from_numpyro(model, 3.0).labels.has_evidence

    @jax.jit
    def traced(centre):
        return aimm.from_numpyro(model, centre).start.log_prob({"x": jnp.ones(())})

    with pytest.warns(aimm.SamplingWarning, match="'x' has a"):
        assert not fixed()
    with pytest.warns(aimm.SamplingWarning, match="'x' cannot be checked"):
        np.testing.assert_allclose(traced(3.0), stats.norm(0, 2).logpdf(1))


def test_a_seed_inside_the_model_does_not_freeze_the_start():
    model = handlers.seed(lambda: sample("x", dist.Normal(3, 2)), 0)
    assert stats.kstest(draws_of(aimm.from_numpyro(model))["x"], stats.norm(3, 2).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_the_families_that_skip_the_check_pass_it(monkeypatch):
    families = start.TEXTBOOK
    monkeypatch.setattr(start, "TEXTBOOK", ())

    def model():
        for family in families:
            sample(family.__name__, family(*(0.7, 1.6, 2.0)[: len(family.arg_constraints)]))

    assert aimm.from_numpyro(model).labels.has_evidence
