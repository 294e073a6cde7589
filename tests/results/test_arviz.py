import jax
import numpy as np
import pytest

from aimm_jax._problem.model import Labels
from tests.results.made import make_result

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
