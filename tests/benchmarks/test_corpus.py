import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

from benchmarks.corpus import agreement, numpyro_models
from benchmarks.corpus.__main__ import main


def chains(seed, shift=0.0, scale=1.0):
    """Correlated draws with no variance, of two components that swap labels between chains."""
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.standard_t(2, (4, 1500, 2)), 2, axis=1) * scale + shift + [0, 100]
    x[::2] = x[::2, :, ::-1]
    return {"x": x, "one": np.ones((4, 3000))}


def gap(draws):
    reference = agreement.summarise(agreement.relabel(chains(0), ["x"]))
    assert not reference.fault and reference.names == ["x[0]", "x[1]"]
    return agreement.worst_gap(draws, reference)[0]


def test_one_posterior_agrees_with_itself_and_not_with_another():
    assert gap(agreement.relabel(chains(1), ["x"])) < agreement.MOST_ERRORS
    for other in (chains(1, shift=0.3), chains(1, scale=0.6)):
        assert gap(agreement.relabel(other, ["x"])) > agreement.MOST_ERRORS


def test_a_bad_run_of_nuts_is_no_reference():
    assert "R-hat" in agreement.summarise(chains(0)).fault
    diverging = agreement.relabel(chains(0), ["x"]) | {"diverging": np.eye(20)}
    assert agreement.summarise(diverging).fault == "5.0% divergent"


def test_nuts_and_the_sampler_get_one_epidemic(lenient):
    model = numpyro_models.epidemic()
    rates = {"contact": 1.6, "recovery": 0.35}

    def density(solve):
        return jax.jit(lambda: log_density(model, (), {"solve": solve}, rates)[0])()

    assert abs(density(numpyro_models.runge_kutta) - density(numpyro_models.odeint)) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_the_quick_subset_agrees_with_nuts(library, lenient, float32):
    assert set(main(["--quick", "--library", library])) == {"agrees"}
