import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from benchmarks.scoreboard import cases
from tests import skewed

pytestmark = pytest.mark.filterwarnings("ignore::aimm_jax.SamplingWarning")

BANANA = aimm.targets.banana(2)
NEVER = 10**9


def altered(x, args):
    """The banana, plus `shift`, to the power `power` and moved by `offset`: one compilation."""
    return args["shift"] + args["power"] * BANANA.logdensity(x - args["offset"])


def run(seed=0, method=aimm.AIMM, shift=0.0, power=1.0, offset=0.0, num_warmup=100_000, **settings):
    return aimm.sample(
        altered,
        BANANA.start,
        key=jax.random.key(seed),
        args={"shift": shift, "power": power, "offset": offset},
        method=method(**{"log_threshold": 1.5, "adapt_until": NEVER} | settings),
        num_chains=1,
        num_warmup=num_warmup,
        num_draws=40_000,
    )


def is_finite(mixture):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture))


def assert_right(result, problem=BANANA, offset=0.0):
    means = result.draws.mean(axis=(0, 1)) - offset
    assert np.all(np.abs(means - problem.mean) < 4 * result.mcse_mean)
    assert abs(result.log_evidence - problem.log_evidence) < 4 * result.log_evidence_error


@pytest.fixture(scope="module")
def result():
    return run()


def test_aimm_samples_the_banana_as_the_paper_reports(result):
    assert_right(result)
    assert result.ok and not result.out_of_slots
    assert result.ess.min() / 40_000 >= 0.18
    assert result.num_increments == result.mixture.num_active


def test_the_same_key_gives_the_same_draws(result):
    np.testing.assert_array_equal(run().draws, result.draws)
    assert not np.array_equal(run(seed=1).draws, result.draws)


def test_a_constant_in_the_log_density_changes_only_the_evidence(result):
    shifted = run(shift=-500.0)
    assert shifted.num_increments == result.num_increments
    assert shifted.log_evidence + 500 == pytest.approx(float(result.log_evidence), abs=1e-6)


def test_the_course_follows_the_warm_up(result):
    rounds = ~np.isnan(result.warmup.num_components)
    course = jax.tree.map(lambda row: np.asarray(row)[rounds], result.warmup)
    assert np.all(np.diff(course.num_components) >= 0)
    assert 100_000 < course.num_evaluations[-1] <= int(result.num_evaluations) - 40_000
    assert course.acceptance_rate[0] < course.acceptance_rate[-1] < 1


def test_a_mixture_out_of_slots_stops_growing_and_says_so():
    result = run(log_threshold=0.0)
    assert result.out_of_slots
    assert result.num_increments == result.mixture.num_active == result.mixture.capacity


def test_adapt_until_freezes_the_mixture():
    early, late = (run(adapt_until=10_000, num_warmup=length) for length in (10_000, 30_000))
    assert early.num_increments > 0
    np.testing.assert_array_equal(early.mixture.means, late.mixture.means)
    assert run(adapt_until=1400, num_warmup=5000).num_increments == 0


def test_a_mixture_built_during_the_kept_draws_is_flagged():
    assert run(num_warmup=0).status & aimm.Status.WARMUP_UNFINISHED


@pytest.mark.parametrize("shift", [-np.inf, np.nan])
def test_no_support_is_an_error(shift):
    with pytest.raises(RuntimeError, match="No point with positive density"):
        run(shift=shift, num_warmup=NEVER)


def test_an_infinite_density_is_an_error():
    with pytest.raises(RuntimeError, match=r"\+inf"):
        run(shift=np.inf)


def test_an_improper_target_is_flagged():
    result = run(power=0.0, num_warmup=10_000)
    assert not result.ok and is_finite(result.mixture)


@pytest.mark.parametrize("offset", [300.0, 1e6])
def test_a_distant_target_is_right_or_flagged(offset):
    result = run(offset=offset)
    assert is_finite(result.mixture)
    if result.ok:
        assert_right(result, offset=offset)


class TestWindow:
    def run(self, **settings):
        return run(method=aimm.FastAIMM, capacity=25, **settings)

    def test_a_turning_window_is_flagged(self):
        result = self.run(log_threshold=1.0)
        assert result.status & aimm.Status.WINDOW_TURNING
        assert result.mixture.num_active == 25 < result.num_increments
        assert not result.out_of_slots

    def test_a_frozen_window_is_not(self):
        result = self.run(log_threshold=1.0, adapt_until=100_000)
        assert not result.status & aimm.Status.WINDOW_TURNING

    def test_nor_is_one_with_room(self):
        result = self.run(log_threshold=3.0)
        assert not result.status & aimm.Status.WINDOW_TURNING

    def test_the_threshold_adapts_to_start_the_increments(self):
        """No weight reaches this threshold, so only an adapted one can add a component."""
        assert run(log_threshold=6.0, num_warmup=5000).num_increments == 0
        assert self.run(log_threshold=6.0, offset=300.0, num_warmup=5000).num_increments > 0


@pytest.mark.slow
@pytest.mark.long
def test_fast_aimm_weighs_both_labellings_of_the_galaxies():
    problem, passed = aimm.targets.galaxies(2, equal_variances=True), 0
    for seed in range(10):
        method = aimm.FastAIMM(log_threshold=1.5, capacity=200)
        result = aimm.sample(
            problem.logdensity, problem.start, key=jax.random.key(seed), method=method
        )
        share = problem.mode_of(result.draws).mean()
        error = float(result.log_evidence) - problem.log_evidence
        passed += abs(share - 0.5) < 0.05 and abs(error) < 0.1
    assert passed >= 9


@pytest.mark.slow
@pytest.mark.long
def test_under_jit_and_vmap_in_float32_with_bounds_and_nan(float32):
    def logdensity(position, rate):
        x, y = position["x"], position["y"]
        return jnp.log(x) - x**2 / 2 - rate * y - 1e3

    def one(key, rate):
        return aimm.sample(
            logdensity,
            aimm.Normal({"x": 0.0, "y": 1.0}, 2.0),
            key=key,
            args=rate,
            bounds=({"y": 0.0}, None),
            method=aimm.FastAIMM(),
            num_chains=3,
            num_warmup=10_000,
            throw=False,
        )

    rates = np.array([0.5, 3.0, np.nan], np.float32)
    results = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 3), rates)
    assert results.draws["x"].dtype == np.float32 and is_finite(results.mixture.means)
    assert results.status[2] == aimm.Status.NO_SUPPORT
    for i, rate in enumerate(rates[:2].tolist()):
        result = jax.tree.map(lambda leaf, i=i: leaf[i], results)
        assert result.ok and result.num_nan > 0
        assert abs(result.draws["x"].mean() - (np.pi / 2) ** 0.5) < 4 * result.mcse_mean["x"]
        assert abs(result.draws["y"].mean() - 1 / rate) < 4 * result.mcse_mean["y"]
        error = float(result.log_evidence) + 1e3 + np.log(rate)
        assert abs(error) < 4 * result.log_evidence_error


@pytest.mark.slow
def test_a_slow_density_is_seldom_evaluated_in_vain():
    calls = []

    def logdensity(x):
        calls.append(len(x))
        u = (x[:, 0] - 1) / 2
        with np.errstate(over="ignore"):
            return 2 * u - np.exp(u) - 0.5 * ((x[:, 1] - x[:, 0] / 2 + 2) / 0.7) ** 2

    result = aimm.sample(
        aimm.black_box(logdensity, vectorized=True),
        skewed.START,
        key=jax.random.key(0),
        method=aimm.AIMM(adapt_until=6000),
        num_chains=2,
    )
    transitions = 2 * (6000 + 5000)
    assert result.num_increments > 0
    assert transitions < sum(calls) == int(result.num_evaluations) < 1.1 * transitions
    assert abs(result.log_evidence - skewed.LOG_EVIDENCE) < 4 * result.log_evidence_error


@pytest.mark.slow
def test_a_lost_mode_is_flagged_and_the_chains_are_untouched():
    problem = aimm.targets.bimodal(10)

    def run(seed, check_modes):
        method = aimm.FastAIMM(adapt_until=8000, capacity=64, check_modes=check_modes)
        return cases.run(problem, seed, method=method, num_draws=2000)

    for seed in range(2):
        checked, plain = run(seed, True), run(seed, False)
        np.testing.assert_array_equal(checked.draws, plain.draws)
        assert len(np.unique(problem.mode_of(np.asarray(plain.draws)))) == 1
        assert checked.status & aimm.Status.MODE_LOST and not plain.status & aimm.Status.MODE_LOST
        assert checked.search.num_peaks == 2
        spent = int(checked.num_evaluations) - int(plain.num_evaluations)
        assert spent == int(checked.search.num_evaluations)
