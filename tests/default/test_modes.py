"""Several curved modes, each with a flow of its own."""

import equinox as eqx
import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._default import shape
from benchmarks.problems import elusive
from benchmarks.scoreboard import cases
from tests.checks import KEY, assert_evidence, assert_mean

TWO = elusive.curves((1.0, -1.0))


def assert_whole(problem, result):
    """The fourth moment of x₀ is the first to show that a ridge has lost its ends."""
    assert_evidence(result, 0.0)
    assert_mean(result.draws[..., :1] ** np.array([[[1.0, 2.0, 4.0]]]), [0, 1, 3])
    modes = problem.mode_of(result.draws)[..., None] == np.arange(len(problem.mode_shares))
    assert_mean(modes, problem.mode_shares)


@pytest.fixture(scope="module")
def fit():
    return cases.run(TWO, 0)


def test_two_thin_curves_keep_their_ends(fit):
    assert_whole(TWO, fit)


def test_a_first_flow_whose_walkers_lay_on_both_curves_is_made_again(monkeypatch):
    choose = shape.choose_walkers
    monkeypatch.setattr(shape, "choose_walkers", lambda *given: choose(*given[:3], np.False_))
    result = cases.run(TWO, 0)
    assert_whole(TWO, result)
    assert result.mixture.curved.num_flows > 2


def test_curves_get_flows_though_their_peaks_seem_to_cover_them(monkeypatch):
    monkeypatch.setattr("aimm_jax._default.cover._ROUGH_WEIGHT", np.inf)
    monkeypatch.setattr("aimm_jax._default.cover._CREDIBLE_ACCEPTANCE", 0.0)
    monkeypatch.setattr("aimm_jax._search.rounds.CREDIBLE_EFFICIENCY", 0.0)
    result = cases.run(TWO, 0)
    assert_whole(TWO, result)
    assert result.mixture.curved.num_flows >= 2


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_is_told_which_draws_diverged(fit, lenient):
    flags = np.zeros(fit.logdensity.shape, bool)
    flags[1, 7] = True
    stats = eqx.tree_at(lambda x: x.is_divergent, fit, flags).to_arviz().sample_stats
    np.testing.assert_array_equal(stats["diverging"], flags)
    assert (fit.num_divergences > 0) <= fit.is_divergent.sum() <= fit.num_divergences


def test_their_flows_are_saved_and_begin_another_run(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = aimm.Result.load(tmp_path / "fit.npz")
    assert loaded.mixture.curved.num_flows == 2
    assert_whole(TWO, cases.run(TWO, 1, warm_start=loaded))


@pytest.mark.slow
def test_three_curves_in_five_dimensions():
    problem = elusive.FAMILIES["curves3"](0)
    assert_whole(problem, cases.run(problem, 0))


@pytest.mark.slow
def test_more_curves_than_flows_are_flagged():
    result = cases.run(elusive.curves((4.0, 3.0, 2.0, 1.0, -1.0, -2.0, -3.0, -4.0)), 0)
    assert result.status & aimm.Status.TAILS_UNREACHED


@pytest.mark.slow
@pytest.mark.long
def test_two_curves_under_jit():
    assert_whole(TWO, jax.jit(lambda key: aimm.sample(TWO.logdensity, TWO.start, key=key))(KEY))


@pytest.mark.slow
@pytest.mark.long
def test_change_points_are_right():
    problem = elusive.change_points(0)
    result = cases.run(problem, 0)
    assert_evidence(result, problem.log_evidence)
    assert_mean(problem.mode_of(result.draws)[..., None] == np.arange(3), problem.mode_shares)
