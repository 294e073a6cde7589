import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from tests.adapters.pymc.wrapping import ORDERED, Y, density, wrap
from tests.adapters.starts import assert_exact
from tests.checks import KEY, assert_evidence

pytestmark = pytest.mark.usefixtures("lenient")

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
