import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._target.model import Labels, Model
from tests.checks import ERRORS, assert_evidence, assert_mean, assert_moments
from tests.result.made import make_result, normal_result
from tests.run import small

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
matplotlib.use("agg")

MEANS = np.array([9.0, 17.0])


def two_labellings(seed=0, **fields):
    """The means are in order in 30% of the mass."""
    rng = np.random.default_rng(seed)
    z, ordered = rng.normal(size=(4, 2500, 2)), rng.random((4, 2500)) < 0.3
    draws = {"mean": np.where(ordered[..., None], MEANS, MEANS[::-1]) + z}
    heights = np.log(np.where(ordered, 0.3, 0.7)) + stats.norm.logpdf(z).sum(axis=2)
    labels = Labels((("mean", ("state",)),), (("state", ("a", "b")),))
    exact = {"logdensity": heights, "log_evidence": 0.0, "log_evidence_error": 1e-3}
    return make_result(draws, aux=2 * draws["mean"], labels=labels, **exact | fields)


def relabel(draw):
    return {"mean": jnp.sort(draw["mean"])}


def test_a_mode_has_its_own_draws_evidence_and_diagnostics():
    result = two_labellings()
    assert "`select(mode)`" in result.summary() and "`transform(f)`" in result.summary()
    mode = result.modes()[1]
    one = result.select(mode)
    assert_evidence(one, np.log(0.3))
    assert_moments(one.draws["mean"], MEANS, 1)
    assert 0 <= mode.mask.sum() - one.logdensity.size < 4 and len(one.modes()) == 1
    assert np.all(np.abs(one.ess["mean"] / 3000 - 1) < 0.2)
    np.testing.assert_array_equal(one.aux, 2 * one.draws["mean"])
    other = two_labellings(1)
    assert_evidence(aimm.merge([one, other.select(other.modes()[1])]), np.log(0.3))


def test_the_error_of_a_part_is_its_scatter():
    results = [normal_result(seed) for seed in range(40)]
    parts = [x.select(x.samples() > 1) for x in results]
    misses = [(x.log_evidence - special.log_ndtr(-1)) / x.log_evidence_error for x in parts]
    assert abs(np.mean(np.square(misses)) - 1) < ERRORS * np.sqrt(2 / 40)


@pytest.mark.parametrize("count", [1, 3, 100])
def test_a_part_with_few_draws_is_flagged_and_prints(count):
    result = normal_result()
    with pytest.warns(aimm.SamplingWarning, match="fewer than 400") as caught:
        part = result.select(np.arange(20_000) < count)
    assert caught[0].filename == __file__ and "not be trusted" in part.summary()


@pytest.mark.parametrize(
    "function", [relabel, lambda draw: {"mean": np.array(sorted(draw["mean"]))}]
)
def test_relabelling_leaves_one_mode_and_the_whole_evidence(function):
    new = two_labellings().transform(function)
    assert_evidence(new, 0)
    assert_moments(new.draws["mean"], MEANS, 1)
    assert len(new.modes()) == 1 and "mean[b]" in new.summary()
    np.testing.assert_allclose(new.mcse_mean["mean"], 0.01, rtol=0.1)


def test_values_of_another_structure_get_their_own_diagnostics_and_modes():
    result = two_labellings()
    flags = result.transform(lambda draw: draw["mean"][0] < draw["mean"][1])
    assert flags.ok and flags.draws.dtype == bool
    assert_mean(flags.draws, 0.3)
    np.testing.assert_allclose(flags.mcse_mean, np.sqrt(0.21 / 10_000), rtol=0.1)
    assert len(result.transform(lambda draw: jnp.exp(draw["mean"].sum() / 9)).modes()) == 1
    assert len(result.transform(lambda draw: jnp.diff(draw["mean"])).modes()) == 2


def test_a_flag_of_the_run_stays():
    result = two_labellings(status=int(aimm.Status.MODE_LOST))
    for derive in lambda: result.transform(relabel), lambda: result.select(result.modes()[0]):
        with pytest.warns(aimm.SamplingWarning, match="a mode may be lost"):
            assert not derive().ok


@pytest.mark.parametrize(
    "derive",
    [
        lambda result: result.select(result.draws["x"][..., 0] > small.MEAN[0]),
        lambda result: result.transform(lambda p: {"x": 3 * p["x"], "sum": (p["x"].sum(),)}),
    ],
)
def test_it_prints_plots_saves_exports_and_starts_a_run(derive, tmp_path):
    from matplotlib import pyplot

    new = derive(small.run(bounds=(-100.0, 100.0)))
    new.save(tmp_path / "new")
    small.assert_identical(aimm.Result.load(tmp_path / "new"), new)
    assert new.ok and "x[1]" in new.summary() and new.reweight(lambda draw: 0.0).ok
    np.testing.assert_array_equal(new.to_arviz().posterior["x"], new.draws["x"])
    # The walls are those of the positions, and not of a function of them.
    assert (new.to_getdist().getLower("x_0") is None) == new.labels.is_transformed
    for kind in "corner", "trace":
        pyplot.close(new.plot(kind))
    small.assert_right(small.run(bounds=(-100.0, 100.0), warm_start=new))


def test_a_model_does_not_score_transformed_draws():
    model = Model(None, None, None, None, Labels(), lambda draw, args: {"y": draw["mean"]})
    with pytest.raises(ValueError, match="were transformed"):
        two_labellings().transform(relabel).to_arviz(model=model)


@pytest.mark.parametrize(
    ("verb", "argument", "message"),
    [
        ("select", 0, "or a boolean mask"),
        ("select", np.ones(7, bool), "a flag for each draw"),
        ("select", np.zeros(20_000, bool), "no draw"),
        ("transform", 3, "a function of one draw"),
        ("transform", lambda x: None, "at least one number"),
        ("transform", lambda x: {"log": jnp.log(x)}, "`log` is NaN or infinite at"),
    ],
)
def test_bad_input_is_refused(verb, argument, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(normal_result(), verb)(argument)
