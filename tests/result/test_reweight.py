import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from tests.checks import ERRORS, KEY, assert_evidence, assert_moments
from tests.result.made import make_result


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


def test_ratios_that_are_nan_are_counted():
    old = standard_normal(num_nan=3)
    new = old.reweight(lambda x: jnp.log(x + 1))
    assert new.num_nan == 3 + np.sum(old.draws < -1) and "NaN" in new.summary()


def prior_and_two_humps(x, far):
    humps = jnp.logaddexp(norm.logpdf(x, 0, 0.1), norm.logpdf(x, far, 0.1))
    return norm.logpdf(x) + humps


def widened(x):
    return norm.logpdf(x, 0, 100) - norm.logpdf(x)


@functools.cache
def fitted(far):
    return aimm.sample(prior_and_two_humps, aimm.Normal(0.0, 2.0), key=KEY, args=np.float64(far))


@pytest.mark.parametrize("is_array", [False, True])
@pytest.mark.parametrize("has_peaks", [True, False])
@pytest.mark.parametrize(
    ("far", "log_ratio"),
    [(6, widened), (-8, widened), (6, lambda x: 3 * x), (6, lambda x: jnp.cosh(x))],
)
def test_a_mode_that_would_revive_is_flagged(far, log_ratio, is_array, has_peaks):
    old = fitted(far) if has_peaks else replace(fitted(far), peaks=None)
    assert old.ok and np.abs(old.draws).max() < 1
    with pytest.warns(aimm.SamplingWarning, match="revive a mode"):
        assert not old.reweight(log_ratio(old.draws) if is_array else log_ratio).ok


def test_a_mode_revives_in_small_steps_too():
    half = fitted(6).reweight(lambda x: widened(x) / 2)
    assert half.ok
    with pytest.warns(aimm.SamplingWarning, match="revive a mode"):
        half.reweight(lambda x: widened(x) / 2)


@pytest.mark.parametrize("is_array", [False, True])
@pytest.mark.parametrize(
    ("far", "log_ratio", "mean", "precision"),
    [(0, widened, 0, 100), (6, lambda x: -3 * x, -3 / 101, 101), (6, lambda x: x, 1 / 101, 101)],
)
def test_a_ratio_that_revives_nothing_passes(far, log_ratio, mean, precision, is_array):
    old = fitted(far)
    new = old.reweight(log_ratio(old.draws) if is_array else log_ratio)
    assert new.ok
    assert_moments(new.draws, mean, precision**-0.5)


@pytest.mark.slow
def test_a_prior_far_wider_than_the_search_of_a_model_is_flagged(lenient):
    import numpyro

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal())
        numpyro.factor("humps", prior_and_two_humps(x, 12.0) - norm.logpdf(x))

    old = aimm.sample(aimm.from_numpyro(model), key=KEY)
    for log_ratio in lambda draw: widened(draw["x"]), -old.log_prior:
        with pytest.warns(aimm.SamplingWarning, match="revive a mode"):
            old.reweight(log_ratio)
    new = old.reweight(-0.75 * old.log_prior)
    assert new.ok
    assert_moments(new.draws["x"], 0, 100.25**-0.5)
