import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import aimm_jax as aimm
from tests.checks import ERRORS, assert_evidence, assert_moments
from tests.results.made import make_result


def standard_normal(seed=0, **fields):
    x = np.random.default_rng(seed).normal(size=(4, 2500))
    exact = {"logdensity": -(x**2) / 2, "log_evidence": 0.0, "log_evidence_error": 1e-3}
    return make_result(x, aux={"twice": 2 * x}, **exact | fields)


def to_normal(mean, sd):
    return lambda x: x**2 / 2 - ((x - mean) / sd) ** 2 / 2


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (0.7, 1), (1, 0.3), (0, 1.15)])
def test_a_nearby_density_gets_its_draws_and_its_evidence(mean, sd, tmp_path):
    standard_normal().reweight(to_normal(mean, sd)).save(tmp_path / "new")
    new = aimm.Result.load(tmp_path / "new")
    assert_evidence(new, np.log(sd))
    assert_moments(new.draws, mean, sd)
    np.testing.assert_allclose(new.logdensity, -(((new.draws - mean) / sd) ** 2) / 2, atol=1e-12)
    np.testing.assert_array_equal(new.aux["twice"], 2 * new.draws)


def test_a_cut_may_be_given_as_values_and_joins_the_likelihood():
    old = standard_normal(log_prior=np.ones((4, 2500)), log_likelihood=np.zeros((4, 2500)))
    new = old.reweight(np.where(old.samples() > 0.5, 3.0, np.nan))
    assert_evidence(new, 3 + special.log_ndtr(-0.5))
    assert new.draws.min() > 0.5 and new.ess < 4000
    assert np.all(new.log_prior == 1) and np.all(new.log_likelihood == 3)


@pytest.mark.parametrize(("mean", "sd"), [(3, 1), (8, 1), (0, 3), (0, 0.005), (3.5, 0.1)])
def test_uneven_weights_are_flagged(mean, sd):
    with pytest.warns(aimm.SamplingWarning, match="too uneven.*warm_start"):
        assert not standard_normal().reweight(to_normal(mean, sd)).ok


def test_whatever_passes_is_within_its_stated_errors():
    errors = []
    for seed in range(10):
        old = standard_normal(seed)
        for mean, sd in (1, 1), (1.5, 1), (2, 1), (2, 0.5), (0, 1.3), (0, 1.6), (0, 2):
            with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
                new = old.reweight(to_normal(mean, sd)(old.draws))
            if new.ok:
                errors.append((new.log_evidence - np.log(sd)) / new.log_evidence_error)
                errors.append((new.draws.mean() - mean) / new.mcse_mean)
                errors.append((new.draws.std() - sd) / new.mcse_sd)
    assert len(errors) > 60 and np.abs(errors).max() < ERRORS


def test_a_flag_of_the_first_run_stays():
    with pytest.warns(aimm.SamplingWarning, match="a mode may be lost"):
        standard_normal(status=int(aimm.Status.MODE_LOST)).reweight(lambda x: 0.0)


@pytest.mark.parametrize(
    ("log_ratio", "error", "message"),
    [
        (lambda x: jnp.stack([x, x]), ValueError, r"a scalar; it gave the shape \(2,\)"),
        (lambda x: np.sin(x), TypeError, "cannot trace"),
        (lambda x: x > 0, TypeError, "For a cut"),
        (lambda x: -jnp.inf, ValueError, "at every draw"),
        (lambda x: jnp.where(x > 0, jnp.inf, 0), ValueError, r"\+inf"),
        (np.zeros(7), ValueError, "a value for each draw"),
    ],
)
def test_a_bad_ratio_is_refused(log_ratio, error, message):
    with pytest.raises(error, match=message):
        standard_normal().reweight(log_ratio)
