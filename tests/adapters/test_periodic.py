import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro.infer.reparam import CircularReparam
from pytensor.compile.ops import FromFunctionOp
from scipy import special, stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import wrap
from tests.checks import KEY, assert_evidence, assert_mean

pytestmark = pytest.mark.usefixtures("lenient")

KAPPA, PI = 20.0, np.pi


def humped(prior):
    def model(*data):
        w = numpyro.sample("w", prior(*data))
        numpyro.factor("hump", -KAPPA * jnp.cos(w).sum())
        numpyro.sample("size", dist.LogNormal())

    return model


def in_numpyro(prior, *data):
    return aimm.from_numpyro(humped(prior), *data)


UNIFORM = humped(lambda: dist.Uniform(-PI, PI))


@functools.cache
def uniform_fit():
    return aimm.sample(aimm.from_numpyro(UNIFORM), key=KEY, periodic={"w": True})


def in_pymc(prior, cos=pm.math.cos):
    def build():
        pm.Potential("hump", -KAPPA * cos(prior()).sum())
        pm.LogNormal("size")

    return wrap(build)


def circular():
    return in_numpyro(lambda: dist.VonMises(PI, 1.0))


def wraps(model):
    return {name: flags for name, _, _, flags in model.labels.supports if any(flags)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "prior"),
    [
        (lambda: aimm.sample(circular(), key=KEY), 1.0),
        (uniform_fit, 0.0),
        (lambda: aimm.sample(in_pymc(lambda: pm.VonMises("w", PI, 1.0)), key=KEY), 1.0),
    ],
)
def test_a_hump_across_the_cut_is_one_mode_with_the_right_evidence(fit, prior):
    result, kappa = fit(), KAPPA + prior
    assert result.ok and len(result.modes()) == 1 and wraps(result) == {"w": (True,)}
    assert_evidence(result, np.log(special.i0(kappa) / special.i0(prior)))
    assert_mean(-np.cos(result.draws["w"]), special.i1(kappa) / special.i0(kappa))
    np.testing.assert_allclose(result.log_likelihood, -KAPPA * np.cos(result.draws["w"]))


@pytest.mark.parametrize(
    "build",
    [
        lambda: in_numpyro(lambda top: dist.Uniform(0, top), np.array([2.0, 4.0])),
        lambda: in_pymc(lambda: pm.Uniform("w", 0, pm.Data("top", [2.0, 4.0]))),
    ],
)
def test_a_named_element_is_its_own_position_between_walls_that_the_data_set(build):
    model = build().with_periodic({"w": [False, True]})
    assert wraps(model) == {"w": (False, True)}
    np.testing.assert_allclose(model.bounds[1]["w"], [np.inf, 4])
    position = {"w": jnp.array([0.0, 3.0]), "size": jnp.zeros(())}
    exact = stats.norm.logpdf(0) + np.log(1 / 4 / 4) - KAPPA * np.cos([1, 3]).sum()
    np.testing.assert_allclose(model.logdensity(position, model.args), exact)
    np.testing.assert_allclose(model.constrain(position, model.args)["w"], [1, 3])


def test_the_start_is_the_prior_of_the_angle():
    start = circular().start
    found = start.log_prob({"w": jnp.array(-3.0), "size": jnp.zeros(())})
    np.testing.assert_allclose(found, stats.vonmises(1, PI).logpdf(-3) + stats.norm.logpdf(0))
    draws = jax.jit(jax.vmap(start.sample))(jax.random.split(KEY, 4000))["w"]
    assert_mean(-np.cos(draws).reshape(4, -1), special.i1(1) / special.i0(1))


def test_an_unwrapped_angle_wraps_under_both_its_names():
    def model():
        numpyro.sample("w", dist.VonMises(PI, 1.0))

    model = aimm.from_numpyro(numpyro.handlers.reparam(model, {"w": CircularReparam()}))
    assert set(wraps(model)) == {"w", "w_unwrapped"} and set(model.periodic) == {"w_unwrapped"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
def test_a_density_that_is_left_to_pymc_wraps_too():
    def cos(w):
        return FromFunctionOp(lambda x: np.asarray(np.cos(x)), [w.type], [w.type], None)(w)

    with pytest.warns(aimm.SamplingWarning, match="black box"):
        model = in_pymc(lambda: pm.Uniform("w", -PI, PI), cos)
    result = aimm.sample(model, key=KEY, periodic=["w"], num_draws=1000)
    assert len(result.modes()) == 1
    assert_evidence(result, np.log(special.i0(KAPPA)))


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        ({"size": True}, r"has 'size', but .* are \['top', 'w'\]"),
        ({"top": [True, False]}, r"flags of shape \(2,\) for 'top'"),
        ({"top": 2}, "True or False"),
        ({"w": True}, "'w' is periodic, so its bounds must be finite constants"),
    ],
)
def test_what_cannot_wrap_is_named(periodic, message):
    def prior():
        return dist.Uniform(0, numpyro.sample("top", dist.Uniform(1, 2)))

    with pytest.raises(ValueError, match=message):
        aimm.sample(in_numpyro(prior), key=KEY, periodic=periodic)


@pytest.mark.slow
def test_a_run_whose_angle_did_not_wrap_resumes_and_is_no_fit_of_one_that_does(tmp_path):
    model, path = circular(), tmp_path / "run.npz"
    torn = aimm.sample(model, key=KEY, periodic=False, checkpoint=path)
    resumed = aimm.sample(model, key=KEY, checkpoint=path)
    np.testing.assert_array_equal(resumed.draws["w"], torn.draws["w"])
    with pytest.raises(ValueError, match="other `bounds` or `periodic`"):
        aimm.sample(model, key=KEY, warm_start=torn)
    with pytest.raises(ValueError, match="other `bounds` or `periodic`"):
        aimm.kernel(model, torn)


@pytest.mark.slow
def test_numpyros_kernel_wraps_what_its_result_did():
    settings = {"num_warmup": 0, "num_samples": 4000, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(aimm.numpyro_kernel(UNIFORM, uniform_fit()), **settings)
    mcmc.run(KEY)
    draws = mcmc.get_samples()["w"].reshape(4, -1)
    assert_mean(-np.cos(draws), special.i1(KAPPA) / special.i0(KAPPA))
