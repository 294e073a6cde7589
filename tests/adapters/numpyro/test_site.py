"""Models that NumPyro runs but that are mistaken, and the private names that are read of it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import potential_energy
from scipy import stats

import aimm_jax as aimm
from aimm_jax._adapters.numpyro import site as private
from tests.adapters.numpyro.densities import assert_density
from tests.checks import KEY

pytestmark = pytest.mark.usefixtures("lenient")


ROW, COLUMN = np.array([0.0, 1.0, 1.0]), np.array([[0.0], [1.0], [1.0]])


def test_labels_that_count_from_one_are_refused():
    def model(labels):
        with plate("group", 3):
            effects = sample("effects", dist.Normal())
        sample("y", dist.Normal(effects[labels]), obs=ROW)

    with pytest.raises(RuntimeError, match=r"out of range.*test_site"):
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


def in_factor(x, y):
    slope = sample("slope", dist.Normal())
    with plate("row", 3):
        factor("y", -((slope - y) ** 2))


def weighted(x, y):
    slope = sample("slope", dist.Normal())
    with handlers.scale(scale=x + 1):
        sample("y", dist.Normal(slope), obs=y)


def by_step(x, y):
    slope = sample("slope", dist.Normal())
    scan(lambda _, y: (None, sample("y", dist.Normal(slope * x), obs=y)), None, y)


def in_both_plates(x, y):
    slope = sample("slope", dist.Normal())
    with plate("row", 3, dim=-2), plate("component", 3):
        sample("y", dist.Normal(slope * x), obs=y)


@pytest.mark.parametrize(
    ("model", "x", "y", "shapes"),
    [
        (in_plate, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (in_plate, COLUMN, ROW, r"\(3,\).*\(3, 3\)"),
        (no_plate, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (no_plate, COLUMN, ROW, r"\(3,\).*\(3, 1\).*\(3, 3\)"),
        (as_event, ROW, COLUMN, r"\(3, 1\).*\(3,\).*\(3, 3\)"),
        (in_scan, COLUMN, ROW, r".*\(2, 3, 3\)"),
        (in_factor, ROW, COLUMN, r"\(3, 1\).*\(3, 3\)"),
        (weighted, COLUMN, ROW, r"\(3,\).*\(3, 3\)"),
        (by_step, ROW, ROW, r".*\(3, 3\)"),
    ],
)
def test_observations_that_broadcast_are_named_with_their_shapes(model, x, y, shapes):
    with pytest.raises(ValueError, match=f"'y' has observations of shape {shapes}"):
        aimm.from_numpyro(model, x, y)


def test_observations_that_do_not_broadcast_are_refused():
    with pytest.raises(ValueError, match=r"'y' has a value of shape \(2,\), but.*\(3,\)"):
        aimm.from_numpyro(no_plate, ROW, ROW[:2])


@pytest.mark.parametrize(
    ("model", "x", "y"),
    [
        (no_plate, ROW, 0.0),
        (no_plate, 1.0, COLUMN),
        (no_plate, ROW, np.stack([ROW, ROW])),
        (in_both_plates, ROW, COLUMN),
    ],
)
def test_broadcasting_that_is_meant_passes(model, x, y):
    assert_density(
        aimm.from_numpyro(model, x, y),
        lambda slope: stats.norm.logpdf(slope) + stats.norm.logpdf(y, slope * x).sum(),
    )


def test_one_value_at_each_step_is_meant_for_all():
    assert aimm.from_numpyro(by_step, ROW, np.zeros(2)).labels.has_evidence


def test_an_axis_in_no_plate_gets_a_warning_as_in_numpyro():
    with pytest.warns(aimm.SamplingWarning, match=r"'y' .* \(2, 3\), whose axis -2") as caught:
        aimm.from_numpyro(in_plate, ROW, np.stack([ROW, ROW]))
    assert caught[0].filename == __file__


def observing(family):
    return lambda y: sample("y", family(sample("p", dist.Uniform())), obs=y)


def scanning(y):
    p = sample("p", dist.Uniform())
    scan(lambda _, y: (None, sample("y", dist.Poisson(p), obs=y)), None, y)


def labelled(y):
    rates = sample("p", dist.Uniform()) * np.array([1, 2])
    with plate("row", len(y)):
        sample("y", dist.Poisson(rates[sample("z", dist.Bernoulli(0.5))]), obs=y)


IMPOSSIBLE = {
    "outcomes from 1": (observing(dist.Bernoulli), [1, 2]),
    "a negative count": (scanning, [1, -1]),
    "a fraction": (labelled, [1, 2.5]),
    "labels from 1": (observing(lambda p: dist.Categorical(jnp.stack([p, 1 - p]))), [1, 2]),
    "over the trials": (observing(lambda p: dist.Binomial(3, p)), [1, 4]),
    "a share of 0": (observing(lambda p: dist.Beta(1 + p, 2)), [0, 0.5]),
    "a share over 1": (observing(lambda p: dist.Beta(p, 2)), [1.5, 0.5]),
    "under the fixed wall": (observing(lambda p: dist.Uniform(0, p)), [-0.1, 0.1]),
    "off the simplex": (observing(lambda p: dist.Dirichlet(p * np.ones(2))), [0.5, 0.6]),
}


@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize(("model", "y"), IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_data_outside_the_support_are_refused_or_under_jit_have_no_density(model, y, validates):
    @jax.jit
    def density(y):
        wrapped = aimm.from_numpyro(model, y)
        return wrapped.logdensity({"p": jnp.zeros(())}, wrapped.args)

    with dist.distribution.validation_enabled(validates):
        with pytest.raises(ValueError, match="'y' has observations outside the support"):
            aimm.from_numpyro(lambda: model(jnp.array(y)))
        assert not density(np.array(y)) > -np.inf


def test_labels_that_are_not_integers_are_named():
    with pytest.raises(ValueError, match="site 'y'"):
        aimm.from_numpyro(IMPOSSIBLE["labels from 1"][0], np.array([0.5, 1]))


def test_a_wall_that_is_a_parameter_holds_without_validation():
    with dist.distribution.validation_enabled(False):
        model = aimm.from_numpyro(observing(lambda p: dist.Uniform(0, p)), np.array([0, 0.9999]))
        below, above = (model.logdensity({"p": x}, model.args) for x in (9.0, 10.0))
    assert below == -np.inf
    np.testing.assert_allclose(above, stats.logistic.logpdf(10) - 2 * stats.logistic.logcdf(10))


def test_a_wall_that_a_summed_site_sets_holds_for_each_of_its_values():
    def model():
        p = sample("p", dist.Uniform())
        sample("y", dist.Binomial(1 + 2 * sample("z", dist.Bernoulli(0.5)), p), obs=jnp.array(2))

    assert_density(
        aimm.from_numpyro(model),
        lambda x: (
            stats.logistic.logpdf(x) + np.log(stats.binom.pmf(2, 3, stats.logistic.cdf(x)) / 2)
        ),
    )


@pytest.mark.parametrize(
    ("family", "y"), [(dist.Exponential, 0.0), (lambda p: dist.VonMises(p, 1.0), 5.0)]
)
def test_a_borderline_value_passes_where_its_density_is_right(family, y):
    with dist.distribution.validation_enabled(False):
        model = aimm.from_numpyro(observing(family), y)
        found = model.logdensity({"p": 0.0}, model.args)
        np.testing.assert_allclose(found, np.log(0.25) + family(0.5).log_prob(y))


def test_a_masked_observation_may_lie_anywhere():
    def model(y):
        sample("y", dist.Poisson(sample("rate", dist.Exponential())).mask(y >= 0), obs=y)

    with warnings.catch_warnings(action="error"):
        assert aimm.from_numpyro(model, np.array([2, -9])).labels.has_evidence


MOVED = "NumPyro has changed this; see aimm_jax/_adapters/numpyro/site.py"


def chain():
    sample("x", dist.Normal(), obs=0.0)
    scan(lambda z, _: (sample("z", dist.Bernoulli(0.2 + 0.5 * z)), None), 0, None, length=3)


def trace_of(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


def test_a_masked_distribution_keeps_its_mask():
    mask = np.array([True, False])
    np.testing.assert_array_equal(private.mask_of(dist.Normal().mask(mask)), mask, MOVED)


def test_a_scan_tells_its_step_and_marks_its_sites():
    trace = trace_of(handlers.substitute(chain, substitute_fn=private.scan_step))
    assert trace["z"]["value"].tolist() == [0, 1, 2], MOVED
    assert private.is_scanned(trace["z"]) and not private.is_scanned(trace["x"]), MOVED


def test_an_enumerated_scan_prefixes_its_first_step():
    trace = funsor.log_density(funsor.enum(funsor.config_enumerate(chain), -1), (), {}, {})[1]
    names = [private.own_name(site) for site in trace.values() if site["type"] == "sample"]
    assert names == ["x", "z", "z"], MOVED


def test_a_jacobian_is_named_after_its_site():
    with handlers.trace() as trace:
        potential_energy(lambda: sample("x", dist.Exponential()), (), {}, {"x": jnp.zeros(())})
    assert sum(private.is_jacobian_of(name, "x") for name in trace) == 1, MOVED


def test_an_unwrapped_angle_has_a_factor():
    model = handlers.reparam(lambda: sample("t", dist.VonMises(0, 1)), {"t": CircularReparam()})
    line, factor, _ = trace_of(
        handlers.substitute(
            model,
            substitute_fn=lambda site: (
                None if site["type"] != "sample" or site["is_observed"] else 0.0
            ),
        )
    )
    assert private.circular_factor(line) == factor, MOVED
