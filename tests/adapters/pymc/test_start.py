import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import start_draws, wrap

pytestmark = pytest.mark.usefixtures("lenient")


def has_share(flags, share):
    """The errors are those of the draws to which the start is fitted, and of its own."""
    return abs(np.mean(flags) - share) < 4 * np.sqrt(share * (1 - share) * (1 / 1024 + 1 / 4000))


def test_a_mixture_prior_is_drawn_with_its_own_weights():
    draws = start_draws(wrap(lambda: pm.NormalMixture("x", [0.9, 0.1], [-50, 50], 1)))["x"]
    assert has_share(np.abs(draws - 50) < 10, 0.1)


def log_far_normal(x):
    return pm.logp(pm.Normal.dist(6000, 1000), x)


def wrong_sampler(rng, size):
    return rng.normal(size=size)


@pytest.mark.parametrize("random", [None, wrong_sampler])
def test_a_prior_without_a_true_sampler_is_drawn_from_its_density(random):
    model = wrap(lambda: pm.CustomDist("x", logp=log_far_normal, random=random))
    assert model.labels.has_evidence
    assert has_share(start_draws(model)["x"] < 5000, stats.norm.cdf(-1))


def test_a_vague_prior_gives_way_in_the_open_and_keeps_its_evidence():
    with pytest.warns(aimm.SamplingWarning, match="'vague' is too vague.*initial point") as said:
        model = wrap(lambda: (pm.Gamma("vague", 0.001, 0.001), pm.LogNormal("sound", 9, 1)))
    assert "sound" not in str(said[0].message) and said[0].filename.endswith("wrapping.py")
    assert model.labels.has_evidence
    draws = start_draws(model)
    assert has_share(draws["vague"] < -2, stats.norm.cdf(-1)) and has_share(draws["sound"] < 9, 0.5)


def test_a_flat_prior_starts_from_its_initial_value_and_its_children_follow():
    with pytest.warns(aimm.SamplingWarning, match="'top' is improper.*initial point"):
        model = wrap(lambda: pm.Normal("x", pm.Flat("top", initval=1000.0)))
    draws = start_draws(model)
    assert has_share(draws["top"] < 1000, 0.5)
    assert has_share(draws["x"] - draws["top"] < -1, stats.norm.cdf(-1))


@pytest.mark.slow
def test_both_lines_of_a_spectrum_are_found_under_a_truncated_prior():
    lines, waves = np.array([4861.0, 6563.0]), np.arange(4000.0, 8000, 2.5)

    def profile(centre, exp=np.exp):
        return exp(-(((waves - centre) / 5) ** 2) / 2)

    def build():
        centre = pm.TruncatedNormal("centre", 6000, 1000, lower=0)
        pm.Normal("flux", profile(centre, pm.math.exp), 0.2, observed=sum(map(profile, lines)))

    model, heights = wrap(build), stats.norm.pdf(lines, 6000, 1000)
    for seed in range(3):
        result = aimm.sample(model, key=jax.random.key(seed))
        blue = np.mean(np.asarray(result.draws["centre"]) < 5700)
        assert abs(blue - heights[0] / heights.sum()) < 4 * 0.5 / np.sqrt(result.ess["centre"])
