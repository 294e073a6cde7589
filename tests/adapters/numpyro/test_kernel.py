import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import stats

import aimm_jax as aimm

pytestmark = pytest.mark.usefixtures("lenient")

COUNTS = np.array([3.0, 7.0, 4.0])


def model(counts):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
    numpyro.deterministic("expected", rate * counts.sum())
    numpyro.factor("counts", (counts * jax.numpy.log(rate) - rate).sum())


def is_posterior(draws, counts):
    exact, draws = stats.gamma(2 + counts.sum(), scale=1 / (0.5 + len(counts))), np.asarray(draws)
    scores = stats.norm.ppf(exact.cdf(draws).clip(1e-12, 1 - 1e-12))
    return all(
        abs(values.mean()) < 4 * values.std() / np.sqrt(effective_sample_size(values))
        for values in (scores, scores**2 - 1)
    )


def sampler(chain_method, **settings):
    return numpyro.infer.MCMC(
        aimm.numpyro_kernel(model, method=aimm.AIMM(capacity=32, history_size=256)),
        num_warmup=3000,
        num_samples=3000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
        **settings,
    )


def test_vectorized_chains_sample_the_posterior(capsys):
    mcmc = sampler("vectorized")
    mcmc.run(jax.random.PRNGKey(0), COUNTS, extra_fields=("accept_prob", "potential_energy"))
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["rate"].shape == (2, 3000) and not np.array_equal(*draws["rate"])
    assert is_posterior(draws["rate"], COUNTS) and not is_posterior(draws["rate"], COUNTS + 0.5)
    np.testing.assert_allclose(draws["expected"], 14 * draws["rate"])
    assert 0 < mcmc.get_extra_fields()["accept_prob"].mean() < 1
    mcmc.print_summary()
    assert "rate" in capsys.readouterr().out


@pytest.mark.slow
def test_sequential_chains_follow_data_that_change_after_warm_up():
    mcmc = sampler("sequential", jit_model_args=True)
    mcmc.warmup(jax.random.key(0), counts=COUNTS, init_params={"rate": np.array([1.0, 2.0])})
    mcmc.run(jax.random.key(1), counts=COUNTS + 1)
    draws = mcmc.get_samples(group_by_chain=True)
    assert is_posterior(draws["rate"], COUNTS + 1) and not is_posterior(draws["rate"], COUNTS)
    np.testing.assert_allclose(draws["expected"], 17 * draws["rate"])


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="PopulationAIMM runs only through"):
        aimm.numpyro_kernel(model, method=aimm.PopulationAIMM())
    with pytest.raises(TypeError, match="`model`"):
        aimm.numpyro_kernel(COUNTS)
