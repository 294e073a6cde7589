"""The start, and whether the prior is normalised."""

import jax
import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from tests.adapters.pymc.wrapping import ORDERED, Y, density, start_draws, wrap
from tests.adapters.starts import assert_exact
from tests.checks import KEY, assert_evidence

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


RING = np.roll(np.eye(5, dtype=int), 1, 0) + np.roll(np.eye(5, dtype=int), -1, 0)


def simplex_and_angle():
    pm.Dirichlet("simplex", np.array([1.0, 2.0, 3.0]))
    pm.VonMises("angle", 1.0, pm.Data("concentration", 2.0))


def hierarchy():
    pm.Uniform("under", -1, pm.LogNormal("top", 1, 0.3), shape=2)


def ordered():
    pm.Normal("sorted", 3, 2, shape=3, transform=ORDERED)


def ordered_and_positive():
    pm.Gamma("sorted", 3, 2, shape=2, transform=ORDERED)


def zero_sum():
    pm.ZeroSumNormal("effects", 2.0, shape=3)


def cholesky():
    pm.LKJCholeskyCov("factor", n=2, eta=3, sd_dist=pm.LogNormal.dist(0, 0.5), compute_corr=False)


def correlation():
    pm.LKJCorr("matrix", n=3, eta=2)


def mixture_and_table():
    pm.NormalMixture("mixed", [0.9, 0.1], [0, 4], 1)
    pm.Interpolated("table", np.array([0.0, 1, 3]), np.array([1.0, 4, 2]))


@pytest.mark.parametrize(
    "build",
    [
        hierarchy,
        ordered,
        *(
            pytest.param(build, marks=pytest.mark.slow)
            for build in (
                simplex_and_angle,
                ordered_and_positive,
                zero_sum,
                cholesky,
                correlation,
                mixture_and_table,
            )
        ),
    ],
)
def test_a_prior_alone_has_evidence_one(build):
    model = wrap(build)
    assert model.labels.has_evidence
    assert_exact(model)


def test_a_potential_counts_in_the_evidence():
    assert_exact(wrap(lambda: pm.Potential("tilt", pm.Normal("x") / 2)), np.exp(1 / 8))


@pytest.mark.parametrize(
    "build, mass",
    [
        (lambda: pm.Normal("x", np.array([0.0, 1]), transform=ORDERED), stats.norm.cdf(0.5**0.5)),
        (lambda: pm.Uniform("x", 0, 10, default_transform=transforms.Interval(2, 6)), 0.4),
        (lambda: pm.Normal("x", 1, shape=3, transform=transforms.log), stats.norm.cdf(1) ** 3),
    ],
)
def test_the_mass_that_a_transform_leaves_is_estimated(build, mass):
    model = wrap(build)
    assert model.labels.has_evidence
    # The estimate aims at an error of 0.001.
    assert abs(model.args.log_constant + np.log(mass)) < 4 * 0.001
    assert model.labels.evidence_error == pytest.approx(0.001, rel=0.01)


@pytest.mark.slow
def test_a_result_has_the_error_of_that_estimate():
    model = wrap(lambda: pm.Normal("x", 1, transform=transforms.log))

    def run(**labels):
        return aimm.sample(replace(model, labels=replace(model.labels, **labels)), key=KEY)

    result, own = run(), run(evidence_error=0.0).log_evidence_error
    assert_evidence(result, 0.0)
    assert result.log_evidence_error == pytest.approx(np.hypot(own, model.labels.evidence_error))


def constrained():
    x = pm.Normal("z")
    pm.Potential("x", pm.math.switch(x > 0, 0, -np.inf))
    pm.Normal("y", x, observed=Y)


@pytest.mark.parametrize(
    "build, reason",
    [
        (lambda: pm.HalfFlat("x"), "is improper"),
        (lambda: pm.ICAR("x", W=RING), "is improper"),
        (lambda: pm.CAR("x", np.zeros(5), RING, 0.5, 1.0), "has a CAR density"),
        (lambda: pm.CustomDist("x", logp=lambda x: -(x**2) / 2), "not the normalised density"),
        (lambda: pm.CustomDist("x", logp=lambda x: 0 * x), "could not be checked"),
        (lambda: pm.Normal("x", pm.Normal("m"), transform=transforms.log), "may depend on other"),
        (lambda: pm.Normal("x", -4, transform=transforms.log), "too little of its prior"),
        (constrained, "is a Potential that cuts off"),
    ],
)
def test_an_integral_that_is_no_evidence_is_called_meaningless_with_the_reason(build, reason):
    with pytest.warns(aimm.SamplingWarning, match=f"'x' [^;]*{reason}"):
        assert not wrap(build).labels.has_evidence


def test_a_users_normalised_prior_keeps_its_evidence():
    model = wrap(lambda: pm.CustomDist("x", logp=lambda x: -abs(x - 3) - np.log(2), shape=2))
    assert model.labels.has_evidence
    assert density(model, x=np.array([3.0, 5])) == pytest.approx(-2 - np.log(4))
