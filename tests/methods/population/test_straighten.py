"""Whole runs on a neck, whose mass the walkers do not find by themselves."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt

import aimm_jax as aimm
from aimm_jax._methods.population import straighten
from benchmarks import ablation, hierarchical, verdicts
from tests.checks import ERRORS, KEY, assert_evidence, assert_moments

pytestmark = pytest.mark.slow


def run(start=None, **settings):
    problem = hierarchical.neck(15)
    return aimm.sample(problem.logdensity, start or problem.start, key=KEY, **settings)


def assert_right(result):
    problem = hierarchical.neck(15)
    assert_evidence(result, problem.log_evidence)
    assert_moments(result.draws, problem.mean, problem.sd)


@pytest.fixture(scope="module")
def result():
    return run()


def test_a_neck_is_found_and_sampled(result):
    assert_right(result)
    assert result.num_evaluations < 500_000
    some = np.asarray(result.draws[0, :8])
    expected = [hierarchical.neck(15).logdensity(x) for x in some]
    np.testing.assert_allclose(result.logdensity[0, :8], expected, rtol=1e-9)


def test_a_neck_that_cannot_be_mended_is_flagged(monkeypatch):
    monkeypatch.setattr(straighten, "MOST_WARPS", 0)
    monkeypatch.setattr(straighten, "_is_due", lambda state, _: state.schedule.num_settled == 4)
    with pytest.warns(aimm.SamplingWarning, match="probe found mass"):
        run(num_warmup=40, num_draws=200)


def test_the_saved_mixture_is_the_true_proposal_on_unwarped_points(result, tmp_path):
    result.save(tmp_path / "result")
    loaded, problem = aimm.Result.load(tmp_path / "result"), hierarchical.neck(15)
    points = loaded.mixture.sample(KEY, 2000)
    log_proposal = loaded.mixture.log_prob(points)
    np.testing.assert_array_equal(log_proposal, result.mixture.log_prob(points))
    log_target = np.array([problem.logdensity(x) for x in points])
    weights = np.exp(log_target - np.asarray(log_proposal) - problem.log_evidence)
    assert abs(weights.mean() - 1) < ERRORS * weights.std() / np.sqrt(len(weights))
    assert len(loaded.modes()) == 1
    plt.close(loaded.plot())


def test_a_checkpoint_with_a_warp_resumes_to_the_same_draws(result, tmp_path):
    for _ in range(2):
        np.testing.assert_array_equal(run(checkpoint=tmp_path / "run").draws, result.draws)


@pytest.mark.long
def test_a_warped_mixture_starts_another_run(result):
    assert_right(run(result.mixture))


@pytest.mark.long
def test_peaks_in_a_neck_that_stood_in_for_tempering_are_abandoned(monkeypatch):
    """The density of a centred model peaks far down its neck, where there is no mass."""
    problem, restarts = hierarchical.groups(20, True, 1), []
    restart = aimm.PopulationAIMM._restart
    monkeypatch.setattr(
        aimm.PopulationAIMM, "_restart", lambda *given: restarts.append(1) or restart(*given)
    )
    credulous = {"PLAIN_EFFICIENCY": 0.0, "MOST_STRAY_MASS": np.inf, "MOST_EVALUATIONS": (10**5, 1)}
    with ablation.overriding(credulous):
        jax.clear_caches()
        result = verdicts.run(problem, 1)
    jax.clear_caches()
    assert restarts == [1]
    assert_evidence(result, problem.log_evidence)
    assert_moments(result.draws, problem.mean, problem.sd)
