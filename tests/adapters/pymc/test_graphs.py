import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.link.jax.dispatch import jax_funcify
from scipy import special, stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import Y, density, wrap

pytestmark = pytest.mark.usefixtures("lenient")

# Later versions warn unless they are told that no updates are wanted.
NO_UPDATES = {"return_updates": False}
if "return_updates" not in inspect.signature(pytensor.scan).parameters:
    NO_UPDATES = {}


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


class Shift(pt.Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] - 2)


class Mistranslated(Shift):
    pass


jax_funcify.register(Mistranslated)(lambda op, **_: lambda x: x - jnp.where(x > 0, 3, 2))


def shifted(op):
    x = pm.Normal("x")
    pm.Potential("pull", -(pm.Deterministic("gap", op()(x)) ** 2) / 2)


@pytest.mark.parametrize("upper", [None, 90.0])
def test_a_truncated_likelihood_has_its_value_and_its_gradient_far_from_the_walls(upper):
    y = np.abs(Y)
    model = wrap(
        lambda: pm.TruncatedNormal("y", pm.Normal("mean"), 1, lower=0, upper=upper, observed=y)
    )
    both = jax.jit(jax.value_and_grad(model.logdensity))

    def exact(mean):
        law = stats.truncnorm(-mean, (upper or np.inf) - mean, mean)
        return stats.norm.logpdf(mean) + law.logpdf(y).sum()

    for mean in (-50.0, -37.6, -20.0, 0.5, 40.0, 100.0):
        value, slope = both({"mean": np.array(mean)}, model.args)
        # PyMC holds √2 in float32.
        np.testing.assert_allclose(value, exact(mean), rtol=1e-6)
        difference = (exact(mean + 1e-4) - exact(mean - 1e-4)) / 2e-4
        np.testing.assert_allclose(slope["mean"], difference, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_values_imputed_in_a_joint_density_have_that_density():
    covariance = 225 * np.array([[1, 0.5], [0.5, 1]])
    whole = np.random.default_rng(0).multivariate_normal([100, 100], covariance, 12)
    y = whole.copy()
    y[:5, 1] = np.nan
    model = wrap(lambda: pm.MvNormal("y", [pm.Normal("m", 100, 10)] * 2, covariance, observed=y))
    exact = stats.multivariate_normal([97, 97], covariance).logpdf(whole).sum()
    found = density(model, m=97.0, y_unobserved=whole[:5, 1])
    assert found == pytest.approx(exact + stats.norm.logpdf(97, 100, 10))
    assert model.labels.has_evidence
    # The fault that this guards against was a start with no density for the imputed values.
    near, far = ({"m": np.array(97.0), "y_unobserved": whole[:5, 1] + gap} for gap in (0, 200))
    assert model.start.log_prob(far) < model.start.log_prob(near) - 10


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize(
    "build, cause, exact",
    [
        (lambda: shifted(Shift), "no JAX form", -0.5),
        (lambda: shifted(Mistranslated), "'pull' does not give PyMC's values", -0.5),
        (
            lambda: pm.Potential("bessel", pt.log(pt.kve(1.5, pm.Normal("x") ** 2))),
            "no JAX form",
            np.log(special.kve(1.5, 1)),
        ),
    ],
)
def test_what_jax_cannot_match_is_left_to_pymc(build, cause, exact):
    with pytest.warns(aimm.SamplingWarning, match=f"{cause}.*slower"):
        model = wrap(build)
    position = {"x": np.array(1.0)}
    found = model.logdensity.function(position, model.args)
    assert found == pytest.approx(stats.norm.logpdf(1) + exact)
    draw = jax.jit(model.constrain)(position, model.args)
    assert draw.get("gap", -1) == -1


@pytest.mark.slow
@pytest.mark.usefixtures("no_compiler")
def test_a_run_on_a_numpy_op_is_right():
    with pytest.warns(aimm.SamplingWarning, match="black box"):
        model = wrap(lambda: shifted(Shift))
    result = aimm.sample(model, key=jax.random.key(0), num_draws=500)
    assert abs(result.log_evidence - (-1 - np.log(2) / 2)) < 4 * result.log_evidence_error < 0.05
    np.testing.assert_allclose(result.draws["gap"], result.draws["x"] - 2)


def test_pytensors_own_translations_are_left_as_they_were():
    wrap(lambda: pm.TruncatedNormal("y", pm.Normal("mean"), 1, lower=-1, observed=Y))
    for op, form in jax_funcify.registry.items():
        assert op.__module__.startswith("aimm_jax") == form.__module__.startswith("aimm_jax"), op


def in_a_loop(x):
    step = pytensor.scan(lambda y: pt.erfcx(y), outputs_info=x, n_steps=2, **NO_UPDATES)
    return (step if NO_UPDATES else step[0])[-1]


@pytest.mark.parametrize(
    "term, exact",
    [
        (lambda x: pt.erfcinv(x / 2), special.erfcinv(0.25)),
        (in_a_loop, special.erfcx(special.erfcx(0.5))),
        (
            lambda x: pm.logp(pm.Interpolated.dist(np.arange(2.0), np.arange(2.0)), x / 2),
            -np.log(2),
        ),
    ],
)
def test_what_pytensor_cannot_translate_still_runs_in_jax(term, exact):
    model = wrap(lambda: pm.Potential("term", term(pm.Uniform("x"))))
    assert density(model, x=0.0) == pytest.approx(exact + np.log(0.25))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Beta("p", 100, 100),
        lambda: pm.Triangular("p", lower=0, c=10, upper=30),
        lambda: pm.Laplace("p", pm.Normal("x"), 100, observed=Y),
    ],
)
@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="met in PyMC 5")
def test_an_overflow_of_pymcs_small_integers_is_named(build):
    with pytest.raises(ValueError, match=r"PyMC's own `logp` of 'p' is infinite.*int8.*floats"):
        wrap(build)


def test_a_density_that_pymc_would_not_start_from_is_named():
    with pytest.raises(ValueError, match="PyMC's own `logp` of 'y' is infinite too"):
        wrap(lambda: pm.Beta("y", 0.5, pm.HalfNormal("b"), observed=[0.0, 0.5]))
    with pytest.warns(aimm.SamplingWarning, match="`logp` of 'y' is not finite at its initial"):
        wrap(lambda: pm.Uniform("y", -1, pm.HalfNormal("top"), observed=Y + 9))


def test_an_index_out_of_range_is_refused_where_jax_would_clamp_it():
    def build():
        means = pm.Normal("means", shape=3)
        pm.Normal("y", means[pm.Data("group", np.array([1, 2, 3]))], observed=Y)

    with pytest.raises(ValueError, match=r"density of 'y'.*out of bounds"):
        wrap(build)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_named_axes_has_its_density():
    dims = pytest.importorskip("pymc.dims")

    def build():
        pm.modelcontext(None).add_coord("group", range(3))
        dims.Normal("x", 0, dims.HalfNormal("sd"), dims="group")

    model = wrap(build)
    exact = stats.halfnorm.logpdf(2) + np.log(2) + stats.norm.logpdf(Y, 0, 2).sum()
    assert model.labels.has_evidence
    assert density(model, sd=np.log(2), x=Y) == pytest.approx(exact)
