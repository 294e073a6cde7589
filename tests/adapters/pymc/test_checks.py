"""Models that PyMC builds, but that do not mean what their authors meant."""

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import Y, density, wrap

pytestmark = pytest.mark.usefixtures("lenient")

COLUMN = Y[:, None]
REPEATED = {
    "a column": lambda b: pm.Normal("y", b * Y, observed=COLUMN),
    "a row": lambda b: pm.Normal("y", b * COLUMN, observed=Y[None]),
    "held outcomes": lambda b: pm.Normal("y", b * Y, observed=pm.Data("data", COLUMN)),
    "held predictors": lambda b: pm.Normal("y", b * pm.Data("x", Y), observed=COLUMN),
    "an event": lambda b: pm.MvNormal("y", b * Y, np.eye(3), observed=COLUMN),
    "custom": lambda b: pm.CustomDist("y", b * Y, logp=lambda y, m: -abs(y - m), observed=COLUMN),
}


@pytest.mark.parametrize("observe", REPEATED.values(), ids=REPEATED)
def test_observations_that_broadcast_are_refused(observe):
    with pytest.raises(ValueError, match=r"'y' has observations of shape \((3, 1|1, 3)\)"):
        wrap(lambda: observe(pm.Normal("b")))


@pytest.mark.parametrize(
    ("x", "y", "shape"), [(COLUMN, COLUMN, None), (Y, np.stack([Y, Y]), None), (Y, COLUMN, (3, 3))]
)
def test_broadcasting_that_is_meant_passes(x, y, shape):
    model = wrap(lambda: pm.Normal("y", pm.Normal("b") * x, observed=y, shape=shape))
    exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(y, 0.5 * x).sum()
    np.testing.assert_allclose(density(model, b=0.5), exact)


IMPOSSIBLE = {
    "outcomes from 1": lambda p: pm.Bernoulli("y", p, observed=[1, 2]),
    "a negative count": lambda p: pm.Poisson("y", p, observed=pm.Data("data", [1, -1])),
    "a fraction": lambda p: pm.Poisson("y", p, observed=pm.Data("data", [1, 2.5])),
    "labels from 1": lambda p: pm.Categorical("y", pm.math.stack([p, 1 - p]), observed=[1, 2]),
    "over the trials": lambda p: pm.Binomial("y", 3, p, observed=[1, 4]),
    "a share of 0": lambda p: pm.Beta("y", 1 + p, 2, observed=[0, 0.5]),
    "a share over 1": lambda p: pm.Beta("y", p, 2, observed=[1.5, 0.5]),
    "a size of 0": lambda p: pm.LogNormal("y", p, observed=[0, 0.5]),
    "under the fixed wall": lambda p: pm.Uniform("y", 0, p, observed=[-0.1, 0.1]),
    "in a mixture": lambda p: pm.ZeroInflatedPoisson("y", p, 2, observed=[0, -1]),
    "cut off": lambda p: pm.TruncatedNormal("y", p, lower=0, observed=Y),
    "not a number": lambda p: pm.Normal("y", p, observed=pm.Data("data", [1, np.inf])),
}


@pytest.mark.parametrize("observe", IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_data_outside_the_support_are_refused(observe):
    with pytest.raises(ValueError, match="'y' has observations outside the support"):
        wrap(lambda: observe(pm.Uniform("p")))


@pytest.mark.skipif(not hasattr(pytensor, "wrap_jax"), reason="older releases lack it")
def test_an_edit_of_what_a_wrapped_function_reads_is_seen():
    settings = {"slope": 1.0}
    with pm.Model() as model:
        mean = pytensor.wrap_jax(lambda b: jnp.multiply(settings["slope"], b))(pm.Normal("b"))
        pm.Normal("y", mean, observed=1.0)
    for slope in (1.0, 3.0):
        settings["slope"] = slope
        exact = stats.norm.logpdf([0.5, 1 - 0.5 * slope]).sum()
        np.testing.assert_allclose(density(aimm.from_pymc(model), b=0.5), exact)
