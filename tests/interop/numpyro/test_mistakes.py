"""Models that NumPyro runs, but that do not mean what their authors meant."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import initialize_model

import aimm_jax as aimm
from tests.checks import KEY

pytestmark = pytest.mark.usefixtures("lenient")

ROW, COLUMN = np.array([0.0, 1.0, 1.0]), np.array([[0.0], [1.0], [1.0]])


def test_labels_that_count_from_one_get_a_warning():
    def model(labels):
        with plate("group", 3):
            effects = sample("effects", dist.Normal())
        sample("y", dist.Normal(effects[labels]), obs=ROW)

    with pytest.raises(aimm.SamplingWarning, match=r"3 where the last is 2, at .*test_mistakes"):
        aimm.sample(aimm.from_numpyro(model, np.array([1, 2, 3])), key=KEY)


def in_plate(x, y):
    slope = sample("slope", dist.Normal())
    with plate("row", 3):
        sample("y", dist.Bernoulli(logits=slope * x), obs=y)


def no_plate(x, y):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * x), obs=y)


def as_event(x, y):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * x).to_event(1), obs=y)


def in_scan(x, y):
    slope = sample("slope", dist.Normal())
    scan(lambda _, y: (None, sample("y", dist.Normal(slope * x), obs=y)), None, np.stack([y, y]))


@pytest.mark.parametrize(
    ("model", "x", "y", "shapes"),
    [
        (in_plate, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (in_plate, COLUMN, ROW, r"\(3,\).*\(3, 3\)"),
        (no_plate, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (no_plate, COLUMN, ROW, r"\(3,\).*\(3, 1\).*\(3, 3\)"),
        (as_event, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (in_scan, COLUMN, ROW, r".*\(2, 3, 3\)"),
    ],
)
def test_observations_that_broadcast_are_named_with_their_shapes(model, x, y, shapes):
    with pytest.raises(aimm.SamplingWarning, match=f"'y' has observations of shape {shapes}"):
        aimm.from_numpyro(model, x, y)


def test_observations_that_do_not_broadcast_are_refused():
    with pytest.raises(ValueError, match=r"'y' has a value of shape \(2,\), but.*\(3,\)"):
        aimm.from_numpyro(no_plate, ROW, ROW[:2])


@pytest.mark.parametrize(("x", "y"), [(ROW, 0.0), (1.0, COLUMN), (ROW, np.stack([ROW, ROW]))])
def test_broadcasting_that_is_meant_passes(x, y):
    with warnings.catch_warnings(action="error"):
        assert aimm.from_numpyro(no_plate, x, y).labels.has_evidence


@pytest.mark.parametrize(
    ("y", "theirs", "ours"),
    [
        (
            np.stack([ROW, ROW]),
            "Missing a plate",
            r"'y' has a batch of shape \(2, 3\), whose axis -2",
        ),
        (ROW + 1, "Out-of-support", r"\['y'\] lie outside the support"),
    ],
)
def test_what_numpyro_would_warn_of_is_passed_on(y, theirs, ours):
    with dist.distribution.validation_enabled(), pytest.raises(UserWarning, match=theirs):
        initialize_model(jax.random.PRNGKey(0), in_plate, model_args=(ROW, y))
    with pytest.warns(aimm.SamplingWarning, match=ours) as caught:
        aimm.from_numpyro(in_plate, ROW, y)
    assert caught[0].filename == __file__


def test_a_masked_observation_may_lie_anywhere():
    def model(y):
        sample("y", dist.Poisson(sample("rate", dist.Exponential())).mask(y >= 0), obs=y)

    with warnings.catch_warnings(action="error"):
        assert aimm.from_numpyro(model, np.array([2, -9])).labels.has_evidence
