"""The variational fit, and when it may stand in for tempering."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from aimm_jax._methods.method import Plan
from aimm_jax._methods.population.leap import leap
from aimm_jax._methods.population.search import find_support
from aimm_jax._methods.population.variational import balanced, fit_normal
from aimm_jax._problem.tally import Tally
from benchmarks import hierarchical
from tests.checks import KEY, assert_evidence, assert_moments, target_of

D = 18
START = aimm.Normal(np.zeros(D), 2.0)
DRAWS = balanced(np.random.default_rng(0).normal(size=(101, D)))


def normal(x, data):
    return -jnp.sum((data[1] @ (x - data[0])) ** 2) / 2


def two_parts(x, given):
    gap, sd = given
    parts = norm.logpdf(x, gap, 1.0), norm.logpdf(x, -gap, sd)
    return jnp.logaddexp(*map(jnp.sum, parts))


def test_the_fit_to_a_distant_ill_conditioned_normal_is_exact_in_numpy_and_under_jit():
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(D, D))).Q
    mean, whiten = np.linspace(50, 100, D), np.geomspace(0.02, 50, D)[:, None] * rotation
    given = target_of(normal, START, (mean, whiten)), np.zeros(D), np.eye(D), DRAWS, Tally.empty(D)
    fit, at_rest, tally = fit_normal(*given)
    assert at_rest and tally.total < 20 * len(DRAWS)
    np.testing.assert_allclose(whiten @ (fit.mean - mean), 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.svd(whiten @ fit.axes, compute_uv=False), 1, atol=1e-6)
    np.testing.assert_allclose(fit.elbo, D / 2 * np.log(2 * np.pi), atol=1e-6)
    chex.assert_trees_all_close(jax.jit(fit_normal)(*given)[0], fit, atol=1e-6)


def test_a_fit_whose_draws_leave_the_support_gives_up_at_once():
    target = target_of(lambda x: jnp.where(x[0] > 0, -x @ x, -jnp.inf), START)
    _, at_rest, tally = fit_normal(target, np.zeros(D), np.eye(D), DRAWS, Tally.empty(D))
    assert not at_rest and tally.total == len(DRAWS)


CASES = {(0.05, 1.0): 1, (2.0, 1.0): 0, (0.0, 0.1): 0}


def before_leap(gap, sd):
    """The scouts have found both parts."""
    target = target_of(two_parts, START, np.array([gap, sd]))
    state = aimm.PopulationAIMM().init(target, KEY, Plan(4, None, 1000))
    shapes = state.survey.peaks.shapes
    for slot, (place, width) in enumerate([(gap, 1.0), (-gap, sd)]):
        shapes = shapes.insert(slot, np.full(D, place), width * np.eye(D), 0.0)
    peaks = replace(state.survey.peaks, shapes=shapes)
    return target, find_support(replace(state, survey=replace(state.survey, peaks=peaks)), target)


@pytest.mark.parametrize("case", CASES)
def test_a_run_leaps_only_if_all_fits_agree_in_place_and_in_width(case):
    assert leap(*before_leap(*case)).schedule.temperature == CASES[case]


@pytest.mark.slow
@pytest.mark.long
def test_each_run_of_a_batch_decides_for_itself():
    batch = jax.tree.map(lambda *x: jnp.stack(x), *(before_leap(*case) for case in CASES))
    assert jax.jit(jax.vmap(leap))(*batch).schedule.temperature.tolist() == list(CASES.values())


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("transform", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_hierarchical_model_is_sampled_without_tempering(transform):
    problem = hierarchical.race(20)
    result = transform(lambda key: aimm.sample(problem.logdensity, problem.start, key=key))(KEY)
    assert not np.any(np.asarray(result.warmup.temperature) < 1)
    assert_evidence(result, problem.log_evidence)
    assert_moments(result.draws, problem.mean, problem.sd)
