"""The default method, with default settings, on problems with known answers."""

import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from matplotlib import pyplot as plt
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._run.checkpoint import Checkpoint
from benchmarks import problems
from benchmarks.problems import hierarchical
from tests import skewed
from tests.checks import ERRORS, KEY, assert_evidence, assert_mean, assert_moments


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def assert_efficient(result, most_evaluations=350_000):
    ess = np.min(result.ess)
    assert ess >= 0.5 * result.logdensity.size and ess >= 10_000
    assert result.num_evaluations <= most_evaluations


@pytest.mark.parametrize(
    "name", ["trimodal", "eggbox", "bimodal4", *slow("galaxies", "shells2", "ridge", "bimodal10")]
)
def test_every_mode_has_its_weight(name):
    problem = problems.get(name)
    result = aimm.sample(problem.logdensity, problem.start, key=KEY)
    assert_evidence(result, problem.log_evidence, problem.log_evidence_error)
    if name == "galaxies":
        # Its thin outskirts need a Hamiltonian move at every other step. Now and then a chain
        # lingers there and the run is doubled, so the cost is that of the median run.
        keys = jax.random.split(KEY)
        runs = [result, *(aimm.sample(problem.logdensity, problem.start, key=k) for k in keys)]
        assert np.min(result.ess) >= 10_000
        assert_efficient(sorted(runs, key=lambda run: int(run.num_evaluations))[1], 600_000)
    else:
        assert_efficient(result)
    if problem.mode_of is not None:
        modes = problem.mode_of(np.asarray(result.draws))
        assert_mean(modes[..., None] == np.arange(len(problem.mode_shares)), problem.mode_shares)


@pytest.mark.slow
@pytest.mark.long
def test_no_chain_lingers_in_thin_outskirts():
    """A hundredth of the galaxies' mass lies between the modes, where W is thousands of times Z."""
    problem = aimm.targets.galaxies(3)
    for seed in range(15):
        result = aimm.sample(problem.logdensity, problem.start, key=jax.random.key(seed))
        assert result.ok and np.min(result.ess) >= 10_000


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


@pytest.mark.parametrize("bend", [0.1, 0.5, 2.0])
def test_a_thin_curved_ridge_that_runs_far_beyond_the_start(bend):
    result = aimm.sample(banana, aimm.Normal(np.zeros(2), 2), key=KEY, args=np.float64(bend))
    assert_evidence(result, 0)
    assert_moments(result.draws, 0, [10, np.hypot(1, bend * 100 * np.sqrt(2))])


def turned_banana(x, rotation):
    z = rotation @ x
    thin = norm.logpdf(z[1], 0.1 * (z[0] ** 2 - 100), 0.3)
    return norm.logpdf(z[0], 0, 10) + thin + jnp.sum(norm.logpdf(z[2:]))


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ridge_that_curves_along_no_axis(seed):
    rotation, key = stats.ortho_group.rvs(10, random_state=seed), jax.random.key(seed)
    result = aimm.sample(turned_banana, aimm.Normal(np.zeros(10), 2), key=key, args=rotation)
    assert_evidence(result, 0)
    assert_moments(
        np.asarray(result.draws) @ rotation.T, 0, [10, np.hypot(0.3, 200**0.5), *[1] * 8]
    )


def spiked(x):
    broad, narrow = jnp.sum(norm.logpdf(x)), jnp.sum(norm.logpdf(x, 4.0, 0.05))
    return jnp.logaddexp(np.log(0.9) + broad, np.log(0.1) + narrow)


def test_a_narrow_mode_with_a_tenth_of_the_mass():
    result = aimm.sample(spiked, aimm.Normal(np.zeros(2), 4), key=KEY)
    assert_evidence(result, 0)
    assert_mean(result.draws.min(axis=2) > 3.5, 0.1)


@pytest.mark.parametrize("name", slow("funnel10", "rotated_banana10"))
def test_hard_geometry(name):
    """A long tail's sd is noisy: at a quarter of this ESS, the banana's varies by 2% over keys."""
    problem = problems.get(name)
    for seed in range(3):
        key = jax.random.key(seed)
        result = aimm.sample(problem.logdensity, problem.start, key=key, target_ess=40_000)
        errors = problems.errors(problem, result.draws, result.log_evidence)
        assert errors.mean < 0.06 and errors.sd < 0.06
        assert_evidence(result, problem.log_evidence)


@pytest.mark.parametrize("name", slow("funnel10", "rotated_banana10"))
@pytest.mark.filterwarnings("ignore::aimm_jax.SamplingWarning")
def test_hard_geometry_is_cheap_on_most_keys(name):
    """On one key in four the pilot finds the funnel's neck thinly covered, and pays about three
    times as much for local moves. A flagged run counts against the limit."""
    problem = problems.get(name)

    def is_cheap(key):
        result = aimm.sample(problem.logdensity, problem.start, key=key, target_ess=10_000)
        return bool(result.ok and result.num_evaluations < 500_000)

    keys, outcomes = list(jax.random.split(KEY, 15)), []
    while max(outcomes.count(True), outcomes.count(False)) < 8:
        outcomes.append(is_cheap(keys.pop()))
    assert outcomes.count(True) == 8, outcomes


@pytest.mark.parametrize("has_gradient", [True, False])
def test_subchains_with_local_moves_sample_the_target(has_gradient):
    """One ellipsoid cannot cover a target so skewed."""

    def opaque(x):
        return jax.lax.while_loop(jnp.isnan, lambda _: cliff(x), jnp.nan * x[0])

    def cliff(x):
        return jnp.sum(x / 8 - jnp.exp(x))

    method = aimm.PopulationAIMM(capacity=1, warp=False, search_effort=0)
    result = aimm.sample(
        cliff if has_gradient else opaque, skewed.START, key=KEY, method=method, thin=16
    )
    assert_evidence(result, 2 * special.gammaln(1 / 8))
    assert_moments(result.draws, special.digamma(1 / 8), np.sqrt(special.polygamma(1, 1 / 8)))
    assert np.mean(np.diff(result.draws[..., 0]) != 0) > result.acceptance_rate


@pytest.fixture(scope="module")
def neck():
    problem = hierarchical.neck(15)

    def run(start=problem.start, **settings):
        return aimm.sample(problem.logdensity, start, key=KEY, **settings)

    def assert_right(result):
        assert_evidence(result, problem.log_evidence)
        assert_moments(result.draws, problem.mean, problem.sd)

    return types.SimpleNamespace(problem=problem, run=run, assert_right=assert_right, result=run())


@pytest.mark.slow
def test_a_neck_is_found_and_sampled(neck):
    neck.assert_right(neck.result)
    assert neck.result.num_evaluations < 500_000
    expected = jax.vmap(neck.problem.logdensity)(neck.result.draws[0])
    np.testing.assert_allclose(neck.result.logdensity[0], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aimm_jax.SamplingWarning")
def test_a_neck_without_its_curved_component_is_flagged_or_right(neck):
    result = neck.run(method=aimm.PopulationAIMM(warp=False))
    assert result.num_evaluations > neck.result.num_evaluations
    if result.ok:
        neck.assert_right(result)


@pytest.mark.slow
def test_the_saved_mixture_holds_the_curved_component(neck, tmp_path):
    neck.result.save(tmp_path / "result")
    loaded = aimm.Result.load(tmp_path / "result")
    points = loaded.mixture.sample(KEY, 2000)
    log_proposal = loaded.mixture.log_prob(points)
    np.testing.assert_array_equal(log_proposal, neck.result.mixture.log_prob(points))
    log_weights = jax.vmap(neck.problem.logdensity)(points) - log_proposal
    weights = np.exp(log_weights - neck.problem.log_evidence)
    assert abs(weights.mean() - 1) < ERRORS * weights.std() / np.sqrt(len(weights)) < 0.15
    assert len(loaded.modes()) == 1
    plt.close(loaded.plot())


@pytest.mark.slow
def test_a_run_resumes_from_every_stage_to_the_same_draws(neck, tmp_path):
    path, copies = tmp_path / "run", {}

    def save_each_stage(checkpoint, run):
        checkpoint.save(run)
        copies[int(run.state.stage), bool(run.report.is_piloting)] = path.read_bytes()

    with mock.patch.object(Checkpoint, "save_if_due", save_each_stage):
        neck.run(checkpoint=path)
    assert len(copies) >= 7
    for content in copies.values():
        path.write_bytes(content)
        np.testing.assert_array_equal(neck.run(checkpoint=path).draws, neck.result.draws)


@pytest.mark.slow
@pytest.mark.long
def test_a_curved_mixture_starts_another_run(neck):
    neck.assert_right(neck.run(neck.result.mixture))


@pytest.mark.parametrize(
    "settings",
    [
        {"num_walkers": 3},
        {"capacity": 0},
        {"capacity": 2.0},
        {"search_effort": -1},
        {"warp": 1},
        {"local_moves": None},
    ],
)
def test_bad_settings(settings):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(settings))}` must be"):
        aimm.PopulationAIMM(**settings)


@pytest.mark.slow
def test_a_non_centred_scale_keeps_the_tail_of_its_log():
    """Far down that tail the likelihood is flat, so log τ falls off as a standard exponential. No
    flow follows it there, and draws that stop short have an sd of log τ that is 5% low."""
    problem, keys = hierarchical.groups(50), jax.random.split(KEY, 4)
    runs = [aimm.sample(problem.logdensity, problem.start, key=key) for key in keys]
    log_scale = np.concatenate([run.draws[..., 1] for run in runs])
    depth = np.maximum(-3 - log_scale, 0)
    assert np.any(depth > 3)
    assert_mean(depth - (depth > 0), 0)
    assert_mean(((log_scale - problem.mean[1]) / problem.sd[1]) ** 2, 1)
