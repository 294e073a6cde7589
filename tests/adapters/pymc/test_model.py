import arviz
import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.adapters.pymc.wrapping import Y, density, wrap

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_model_that_cannot_be_sampled_names_the_cause():
    with pytest.raises(ValueError, match="no free variable"):
        wrap(lambda: pm.Normal("y", observed=Y))
    with pytest.raises(ValueError, match="'y' depends on a random value"):
        wrap(
            lambda: pm.Normal(
                "y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=2), total_size=3
            )
        )
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        aimm.from_pymc(wrap)


def test_a_model_built_again_shares_a_program_unless_its_arrays_have_changed():
    x = np.array([1.0, 2.0, 3.0])

    def build():
        pm.Normal("y", pm.Normal("slope") * x, observed=Y)

    first, again = wrap(build), wrap(build)
    assert first.args.program is again.args.program
    x *= 2
    for model, column in ((wrap(build), x), (first, x / 2)):
        exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(Y, column / 2).sum()
        assert density(model, slope=0.5) == pytest.approx(exact)


def test_data_changed_in_place_is_read_as_pymc_reads_it():
    shift = np.zeros(3)

    def logp(y, mean):
        return pm.logp(pm.Normal.dist(mean + shift.copy()), y)

    with pm.Model() as model:
        data = pm.Data("data", Y.copy())
        pm.CustomDist("y", pm.Normal("x"), logp=logp, observed=data)
    aimm.from_pymc(model)
    data.get_value(borrow=True)[:] += 5
    shift += 1
    exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(Y + 5, 1.5).sum()
    assert density(aimm.from_pymc(model), x=0.5) == pytest.approx(exact)


def test_the_pointwise_log_likelihood_takes_a_constrained_draw():
    def build():
        pm.Normal("y", 1, pm.HalfNormal("sd"), observed=pm.Data("data", Y))
        pm.MvNormal("pairs", np.zeros(2), np.eye(2), observed=np.ones((4, 2)))

    model = wrap(build)
    terms = jax.jit(model.log_likelihood)({"sd": np.array(2.0)}, model.args)
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf(Y, 1, 2))
    np.testing.assert_allclose(terms["pairs"], np.full(4, 2 * stats.norm.logpdf(1)))


def test_a_run_keeps_dims_gives_the_evidence_and_reads_new_data():
    with pm.Model(coords={"kind": ["a", "b", "c"]}) as model:
        shares = pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0]), dims="kind")
        pm.Multinomial("counts", 10, shares, observed=[5, 3, 2])
        mu = pm.Normal("mu")
        pm.Deterministic("scaled", mu * shares, dims="kind")
        pm.Normal("y", mu, observed=pm.Data("data", Y), dims="kind")
    programs = []
    for y in (Y, Y + 1):
        pm.set_data({"data": y}, model)
        wrapped = aimm.from_pymc(model)
        programs.append(jax.tree.structure((wrapped.start, wrapped.args)))
        result = aimm.sample(wrapped, key=jax.random.key(0))
        exact = stats.multivariate_normal(np.zeros(3), np.eye(3) + 1).logpdf(y)
        exact += stats.dirichlet_multinomial([1, 2, 3], 10).logpmf([5, 3, 2])
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.02
    assert programs[0] == programs[1]
    assert set(result.draws) == {"shares", "mu", "scaled"}
    np.testing.assert_allclose(np.sum(np.asarray(result.draws["shares"]), axis=-1), 1)
    assert "scaled[b]" in result.summary()
    assert_loo_is_that_of_a_normal_mean(result, wrapped, y)


def assert_loo_is_that_of_a_normal_mean(result, model, y):
    data = result.to_arviz(model=model)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "kind")
    loo = arviz.loo(data, var_name="y", pointwise=True)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 3, np.sqrt(4 / 3))
    found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    # Each is the log of a mean of weights whose relative sd is about 1.
    np.testing.assert_allclose(found, exact, atol=4 / np.sqrt(result.ess["mu"]))
