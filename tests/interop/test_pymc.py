import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.staging import Partitioned
from tests.interop.starts import assert_exact

pytestmark = pytest.mark.usefixtures("lenient")

Y = np.array([0.3, 1.1, -0.4])
ORDERED = pm.distributions.transforms.ordered


def wrap(build):
    with pm.Model() as model:
        build()
    return aimm.from_pymc(model)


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
            )
        ),
    ],
)
def test_a_prior_alone_has_evidence_one(build):
    model = wrap(build)
    assert model.labels.has_evidence
    assert_exact(model)


def test_a_potential_counts_in_the_evidence_but_not_in_the_start():
    model = wrap(lambda: pm.Potential("tilt", pm.Normal("x") / 2))
    assert_exact(model, np.exp(1 / 8))
    assert model.start.flags["x"]


@pytest.mark.slow
def test_a_vague_prior_gives_way_to_a_usable_start():
    model = wrap(lambda: (pm.Gamma("vague", 0.001, 0.001), pm.Exponential("sound", 1.0)))
    assert jax.tree.map(bool, model.start.flags) == {"vague": False, "sound": True}
    assert_exact(model, None)


@pytest.mark.parametrize(
    "build",
    [lambda: pm.HalfFlat("x"), lambda: pm.Normal("x", np.array([0.0, 1.0]), transform=ORDERED)],
)
def test_a_prior_that_is_not_normalised_warns_and_gets_a_start(build):
    with pytest.warns(aimm.SamplingWarning, match="'x' is improper"):
        model = wrap(build)
    assert not model.labels.has_evidence
    assert_exact(model, None)


def test_a_model_that_cannot_be_sampled_names_the_cause():
    with pytest.raises(ValueError, match="'z' is discrete"):
        wrap(lambda: pm.Normal("x", pm.Bernoulli("z", 0.5)))
    with pytest.raises(ValueError, match="no free variable"):
        wrap(lambda: pm.Normal("y", observed=Y))
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        aimm.from_pymc(hierarchy)


def test_a_run_keeps_dims_gives_the_evidence_and_reads_new_data():
    with pm.Model(coords={"kind": ["a", "b", "c"]}) as model:
        shares = pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0]), dims="kind")
        pm.Multinomial("counts", 10, shares, observed=[5, 3, 2])
        mu = pm.Normal("mu")
        pm.Deterministic("scaled", mu * shares, dims="kind")
        pm.Normal("y", mu, observed=pm.Data("data", Y))
    programs = []
    for y in (Y, Y + 1):
        pm.set_data({"data": y}, model)
        wrapped = aimm.from_pymc(model)
        programs.append(jax.tree.structure(Partitioned(wrapped)))
        result = aimm.sample(wrapped, key=jax.random.key(0))
        exact = stats.multivariate_normal(np.zeros(3), np.eye(3) + 1).logpdf(y)
        exact += stats.dirichlet_multinomial([1, 2, 3], 10).logpmf([5, 3, 2])
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.02
    assert programs[0] == programs[1]
    assert set(result.draws) == {"shares", "mu", "scaled"}
    np.testing.assert_allclose(np.sum(np.asarray(result.draws["shares"]), axis=-1), 1)
    assert "scaled[b]" in result.summary()
