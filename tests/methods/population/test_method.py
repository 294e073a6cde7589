"""The default method, with default settings, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._base.staging import Partitioned, replace
from aimm_jax._methods.method import Plan
from aimm_jax._methods.population import adapt, method
from aimm_jax._methods.population.state import Candidates
from aimm_jax._moves.independence import Points
from benchmarks import problems
from tests import skewed
from tests.checks import KEY, assert_evidence, assert_mean, assert_moments, target_of

LEARN = method._learn
TEMPERING = aimm.PopulationAIMM(search_effort=0)


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def assert_efficient(result):
    ess = np.min(result.ess)
    assert ess >= 0.5 * result.logdensity.size and ess >= 10_000
    assert result.num_evaluations <= 250_000


@pytest.mark.parametrize(
    "name", ["trimodal", "eggbox", "bimodal4", *slow("galaxies", "shells2", "ridge", "bimodal10")]
)
def test_every_mode_has_its_weight(name):
    problem = problems.get(name)
    result = aimm.sample(problem.logdensity, problem.start, key=KEY)
    assert_evidence(result, problem.log_evidence, problem.log_evidence_error)
    assert_efficient(result)
    if problem.mode_of is not None:
        modes = problem.mode_of(np.asarray(result.draws))
        assert_mean(modes[..., None] == np.arange(len(problem.mode_shares)), problem.mode_shares)


def test_a_regression_with_unscaled_predictors_far_from_the_start():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(100), rng.normal(2000, 10, 100)])
    y = design @ [20_000, 3] + rng.normal(size=100)

    def logdensity(x, data):
        return -100 * x[2] - jnp.sum((data[1] - data[0] @ x[:2]) ** 2) / 2 * jnp.exp(-2 * x[2])

    result = aimm.sample(logdensity, aimm.Normal(np.zeros(3), 2), key=KEY, args=(design, y))
    fit, (squares,), *_ = np.linalg.lstsq(design, y)
    inverse = np.linalg.inv(design.T @ design)
    assert_moments(result.draws[..., :2], fit, np.sqrt(np.diag(inverse) * squares / 96))
    volume = np.log(np.pi) + np.linalg.slogdet(inverse)[1] / 2
    assert_evidence(result, volume + special.gammaln(49) - 49 * np.log(squares / 2))
    assert_efficient(result)


def banana(x, bend):
    return norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], bend * (100 - x[0] ** 2))


@pytest.mark.parametrize("bend", [0.1, 0.5])
def test_a_thin_curved_ridge_that_runs_far_beyond_the_start(bend):
    result = aimm.sample(banana, aimm.Normal(np.zeros(2), 2), key=KEY, args=np.float64(bend))
    assert_evidence(result, 0)
    assert_moments(result.draws, 0, [10, np.hypot(1, bend * 100 * np.sqrt(2))])


@pytest.mark.slow
@pytest.mark.long
def test_a_traced_run_has_no_warp_for_that_ridge_and_says_so():
    def run(key):
        start = aimm.Normal(np.zeros(2), 2)
        return aimm.sample(banana, start, key=key, args=np.float64(0.1), throw=False)

    traced = jax.jit(run)
    for key in jax.random.split(KEY, 4):
        assert traced(key).status & aimm.Status.TAILS_UNREACHED


def spiked(x):
    broad, narrow = jnp.sum(norm.logpdf(x)), jnp.sum(norm.logpdf(x, 4.0, 0.05))
    return jnp.logaddexp(np.log(0.9) + broad, np.log(0.1) + narrow)


def test_a_narrow_mode_with_a_tenth_of_the_mass():
    result = aimm.sample(spiked, aimm.Normal(np.zeros(2), 4), key=KEY)
    assert_evidence(result, 0)
    assert_mean(result.draws.min(axis=2) > 3.5, 0.1)


def test_a_hole_met_among_the_kept_draws_reopens_warm_up(monkeypatch):
    """Warm-up is shown the broad mode alone until the first freeze."""
    freezes, explore, seat = [], method.explore, method._start_chains
    blind = Partitioned(lambda x: np.log(0.9) + jnp.sum(norm.logpdf(x)))

    def blinkered(target, state):
        return explore(target if freezes else replace(target, function=blind), state)

    monkeypatch.setattr(aimm.PopulationAIMM, "lower_programs", lambda *_: iter(()))
    monkeypatch.setattr(method, "explore", blinkered)
    monkeypatch.setattr(method, "_start_chains", lambda *state: freezes.append(1) or seat(*state))
    result = aimm.sample(
        spiked, aimm.Normal(np.full(2, 4.0), 2), key=KEY, num_draws=25_000, method=TEMPERING
    )
    assert len(freezes) > 1
    assert_evidence(result, 0)
    assert_mean(result.draws.min(axis=2) > 3.5, 0.1)


def test_a_mode_that_was_seen_and_cannot_be_kept_is_flagged(monkeypatch):
    """One candidate stands on the peak of the narrow mode, and may be given no component."""
    start, peak = aimm.Normal(np.zeros(2), 0.5), jnp.full(2, 4.0)
    seen = Candidates(Points(peak, spiked(peak), -10.0), -10.0, np.int32(adapt.MOST_URGENT_TRIES))

    def planted(state, heating):
        candidates = jax.tree.map(lambda x, one: x.at[0].set(one), state.candidates, seen)
        return LEARN(replace(state, candidates=candidates), heating)

    def broad(x):
        return jnp.sum(norm.logpdf(x))

    assert aimm.sample(broad, start, key=KEY, method=TEMPERING).ok
    monkeypatch.setattr(method, "_learn", planted)
    with pytest.warns(aimm.SamplingWarning, match="mode may be lost"):
        assert aimm.sample(broad, start, key=KEY, method=TEMPERING).status == aimm.Status.MODE_LOST


@pytest.mark.parametrize("name", slow("banana10", "funnel10"))
def test_hard_geometry(name):
    problem = problems.get(name)
    result = aimm.sample(problem.logdensity, problem.start, key=KEY, target_ess=10_000)
    errors = problems.errors(problem, result.draws, result.log_evidence)
    assert errors.mean < 0.06 and errors.sd < 0.06
    assert_evidence(result, problem.log_evidence)
    assert result.num_evaluations < 500_000


@pytest.mark.parametrize("has_gradient", [True, False])
def test_subchains_with_local_moves_sample_the_target(monkeypatch, has_gradient):
    def needs_local_moves(state, heating):
        return LEARN(state, heating).with_tuning(needs_local_moves=jnp.array(True))

    def opaque(x):
        return jax.lax.while_loop(jnp.isnan, lambda _: skewed.logdensity(x), jnp.nan * x[0])

    monkeypatch.setattr(method, "_learn", needs_local_moves)
    result = aimm.sample(
        skewed.logdensity if has_gradient else opaque, skewed.START, key=KEY, method=TEMPERING
    )
    assert_evidence(result, skewed.LOG_EVIDENCE)
    assert skewed.p_value(result.draws[:, ::5]) > skewed.LEVEL
    assert np.mean(np.diff(result.draws[..., 0]) != 0) > result.acceptance_rate


def test_chains_that_were_frozen_without_subchains_go_on_without_local_moves():
    target, plan = target_of(skewed.logdensity, skewed.START), Plan(4, None, 5000)
    state = TEMPERING.warm_up(target, TEMPERING.init(target, fast_key(KEY), plan), plan)
    state = TEMPERING.freeze(target, state, plan).with_tuning(needs_local_moves=np.True_)
    block = TEMPERING.advance(target, state, plan, np.int32(8))[1]
    assert np.any(block.accepted[:, :8])


@pytest.mark.parametrize(
    "settings", [{"num_walkers": 3}, {"capacity": 0}, {"capacity": 2.0}, {"search_effort": -1}]
)
def test_bad_settings(settings):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(settings))}` must be"):
        aimm.PopulationAIMM(**settings)
