import jax
import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._target.model import Labels, Model
from tests.result.made import make_result

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")

NOISE = np.random.default_rng(0).normal(size=(4, 50, 2))


def test_names_dims_statistics_and_evidence_carry_over():
    labels = Labels((("lp", ("term",)),), (("term", ("age", "sex")),))
    draws = {"lp": NOISE, "noise": {"scale": NOISE[..., 0]}}
    data = make_result(draws, labels=labels, logdensity=NOISE[..., 1]).to_arviz()
    assert data.posterior["lp"].dims == ("chain", "draw", "term")
    np.testing.assert_array_equal(data.posterior["lp"].sel(term="sex"), NOISE[..., 1])
    np.testing.assert_array_equal(data.posterior["noise.scale"], NOISE[..., 0])
    np.testing.assert_array_equal(data.sample_stats["lp"], NOISE[..., 1])
    assert data.sample_stats["accepted"].dtype == bool
    for holder in (data, data.posterior, data.sample_stats):
        assert (holder.attrs["log_evidence"], holder.attrs["log_evidence_error"]) == (
            -12.3456,
            0.0123,
        )


def test_an_improper_prior_has_no_evidence():
    data = make_result(NOISE, labels=Labels(has_evidence=False)).to_arviz()
    assert data.posterior["x"].shape == NOISE.shape
    assert np.isnan(data.attrs["log_evidence"])


def test_a_batch_or_a_tracer_is_refused():
    result = make_result(NOISE)
    with pytest.raises(ValueError, match="Pick one"):
        jax.tree.map(lambda x: x[None], result).to_arviz()
    with pytest.raises(ValueError, match="outside"):
        jax.eval_shape(lambda r: r.to_arviz(), result)


@pytest.mark.parametrize(
    ("aux", "names"),
    [
        (NOISE, ["aux"]),
        ({"flux": NOISE, "x": NOISE}, ["flux", "aux.x"]),
        ((NOISE, {"a": NOISE}), ["aux.0", "aux.1.a"]),
    ],
)
def test_derived_values_join_the_posterior_and_hide_no_draw(aux, names):
    posterior = make_result(NOISE + 1, aux=aux).to_arviz().posterior
    assert list(posterior.data_vars) == ["x", *names]
    np.testing.assert_array_equal(posterior["x"], NOISE + 1)
    np.testing.assert_array_equal(posterior[names[-1]], NOISE)


DATA = np.array([0.5, -1.0, 2.0])
DRAWS = {"loc": NOISE[..., 0], "scale": np.exp(NOISE[..., 1])}
TERMS = stats.norm.logpdf(DATA, DRAWS["loc"][..., None], DRAWS["scale"][..., None])


def normal_terms(draw, args):
    return {args["site"]: jax.scipy.stats.norm.logpdf(args["y"], draw["loc"], draw["scale"])}


def with_terms(function):
    labels = Labels((("y", ("row",)),), (("row", ("a", "b", "c")),))
    return Model(None, None, {"site": "y", "y": DATA}, None, labels, function)


@pytest.mark.parametrize("memory", [1, 700, 2**26])
def test_the_log_likelihood_is_the_same_in_batches_of_any_size(memory, monkeypatch):
    monkeypatch.setattr("aimm_jax._result.columns._BATCH_BYTES", memory)
    terms = make_result(DRAWS).to_arviz(model=with_terms(normal_terms)).log_likelihood["y"]
    assert terms.dims == ("chain", "draw", "row")
    np.testing.assert_allclose(terms, TERMS)


def test_a_numpyro_model_gives_its_terms(lenient):
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        loc = numpyro.sample("loc", dist.Normal())
        scale = numpyro.sample("scale", dist.LogNormal())
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(loc, scale), obs=y)

    result = make_result(DRAWS)
    data = result.to_arviz(model=aimm.from_numpyro(model, DATA))
    np.testing.assert_allclose(data.log_likelihood["y"], TERMS)
    with pytest.raises(TypeError, match=r"what `from_numpyro.*returned"):
        result.to_arviz(model=model)


def test_a_model_that_gives_no_terms_for_these_draws_is_refused():
    result = make_result(DRAWS)
    with pytest.raises(ValueError, match="no pointwise log-likelihood"):
        result.to_arviz(model=with_terms(None))
    with pytest.raises(ValueError, match="no observed site"):
        result.to_arviz(model=with_terms(lambda draw, args: {}))
    with pytest.raises(ValueError, match=r"the model that was sampled.*loc"):
        make_result({"mean": NOISE}).to_arviz(model=with_terms(normal_terms))


def test_scoped_names_go_through_a_file_and_into_a_tree(tmp_path):
    import arviz

    labels = Labels((("g/mu", ("g/row",)),), (("g/row", ("a", "b")),))
    draws = {"g/mu": NOISE, "g/sd": NOISE + 1, "g.sd": NOISE + 2}
    data = make_result(draws, labels=labels).to_arviz()
    data.to_netcdf(tmp_path / "fit.nc")
    tree = data.to_datatree() if hasattr(data, "to_datatree") else data
    for posterior in arviz.from_netcdf(tmp_path / "fit.nc").posterior, tree["posterior"]:
        np.testing.assert_array_equal(posterior["g.mu"].sel({"g.row": "b"}), NOISE[..., 1])
        np.testing.assert_array_equal(posterior["g.sd_"], NOISE + 1)
        np.testing.assert_array_equal(posterior["g.sd"], NOISE + 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["mean"]}, r"\['mean'\], but the variables are \['loc', 'scale'\]"),
        ({"var_names": []}, "at least one"),
        ({"posterior_predictive": True}, "needs the `model`"),
        ({"posterior_predictive": True, "model": with_terms(normal_terms)}, "to draw from"),
    ],
)
def test_what_cannot_be_exported_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make_result(DRAWS).to_arviz(**options)


@pytest.mark.parametrize(
    ("draws", "labels"),
    [
        ({"chain": 0, "draw": 1, "draw_": 2}, Labels()),
        ({"a": {"b": 0}, "a.b": 1, "a/b": 2, "a.b_": 3}, Labels()),
        ({"a/b.c": 0, "a.b/c": 1}, Labels()),
        ({"x": 0, "x_dim_0": 1}, Labels()),
        ({"row": 0, "x": 1}, Labels((("x", ("row",)),), (("row", ("a", "b")),))),
        ({"x": 0, "y": 1}, Labels((("x", ("draw",)), ("y", ("chain",))))),
    ],
)
def test_no_variable_is_lost_to_a_clash_of_names(draws, labels, tmp_path):
    import arviz

    draws, aux = jax.tree.map(lambda i: NOISE + i, (draws, {"c": {"d": 8}, "c.d": 9}))
    result = make_result(draws, aux=aux, labels=labels)
    result.to_arviz().to_netcdf(tmp_path / "fit.nc")
    found = arviz.from_netcdf(tmp_path / "fit.nc").posterior.data_vars.values()
    expected = jax.tree.leaves((draws, aux))
    assert sorted(x.values.sum() for x in found) == sorted(x.sum() for x in expected)
    assert all(x.dims[:2] == ("chain", "draw") for x in found)
    assert len(result.to_getdist().getParamNames().list()) == 2 * len(expected)
