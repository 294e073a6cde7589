import numpy as np
import pytest
from scipy import stats

from aimm_jax import Status
from aimm_jax._diagnostics import verdict
from aimm_jax._diagnostics.convergence import convergence, in_superchains
from aimm_jax._diagnostics.evidence import Evidence, pareto_k

SIZE = 20_000
LEVELS = (np.arange(SIZE) + 0.5) / SIZE
MILD = stats.norm.ppf(LEVELS, -0.125, 0.5)


def judge(log_weights, held=None, thin=1):
    evidence = Evidence.empty().add(log_weights, np.True_)
    held = np.full(len(log_weights) // thin, -np.inf) if held is None else held
    return Status(int(verdict.judge_weights(evidence, pareto_k(log_weights), held)))


def rare_tail(levels):
    return np.log1p(1e-3 * levels**-0.8)


def test_mild_weights_pass():
    assert judge(MILD) == 0


def test_a_heavy_tail_is_flagged():
    assert Status.HEAVY_WEIGHTS in judge(-0.9 * np.log(LEVELS))


def test_a_longer_run_is_flagged_only_if_its_weights_keep_growing():
    size = 25 * SIZE
    levels = (np.arange(size) + 0.5) / size
    assert Status.HEAVY_WEIGHTS in judge(-0.9 * np.log(levels))
    assert np.exp(rare_tail(levels)).max() > 2 * verdict.HEAVY_WEIGHT
    assert judge(rare_tail(LEVELS)) == judge(rare_tail(levels)) == 0


def test_one_heavy_weight_is_flagged():
    assert judge(np.append(MILD, np.log(1000))) == Status.STUCK


def test_a_weight_is_judged_by_the_transitions_however_they_are_thinned():
    log_weights = np.append(rare_tail(LEVELS), np.log(60))
    assert judge(log_weights) == Status.HEAVY_WEIGHTS
    assert judge(log_weights, thin=4) == Status.HEAVY_WEIGHTS


def test_local_moves_excuse_a_heavy_weight_only_if_they_visit_its_mass_and_leave_again():
    log_weights, index = np.append(MILD, np.log(400)), np.arange(SIZE + 1)
    assert judge(log_weights, np.where(index % 50 == 0, 5.0, 0.0)) == 0
    assert judge(log_weights, np.zeros(SIZE + 1)) == Status.STUCK
    assert judge(log_weights, np.where(index < SIZE / 50, 5.0, 0.0)) == Status.TAILS_UNREACHED


def test_a_doubtful_evidence_has_a_status_of_its_own_when_the_draws_are_sound():
    assert verdict.judge_evidence(np.float64(0.2), np.int32(0)) == Status.EVIDENCE_UNCERTAIN
    assert verdict.judge_evidence(np.float64(0.01), np.int32(0)) == 0
    assert verdict.judge_evidence(np.float64(0.2), np.int32(Status.LOW_ESS)) == 0


def test_chains_are_judged_on_every_coordinate_that_varies():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2)) * [1, 0]
    assert verdict.judge_chains(convergence(draws)) == 0
    assert verdict.judge_chains(convergence(draws[:, :50])) & Status.LOW_ESS
    assert verdict.judge_chains(convergence(0 * draws)) & Status.LOW_ESS
    draws[0, :, 0] += 1
    assert verdict.judge_chains(convergence(draws)) & Status.HIGH_RHAT


def test_the_evidence_sums_blocks_and_counts_dead_proposals():
    log_weights = np.append(MILD, np.full(SIZE, -np.inf)) - 1000
    evidence = Evidence.empty().add(log_weights[SIZE:], np.True_).add(log_weights[:SIZE], np.True_)
    weights = np.exp(log_weights + 1000)
    assert evidence.log_value == pytest.approx(np.log(weights.mean()) - 1000)
    assert evidence.error == pytest.approx(weights.std() / weights.mean() / np.sqrt(2 * SIZE))


def test_subchains_that_disagree_are_seen_although_their_chains_agree():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 16, 320, 1))
    offsets = np.resize([-0.3, 0.3], 16)[:, None, None]
    apart = (noise + offsets).reshape(4, -1, 1)
    assert convergence(apart).rhat < 1.01 < convergence(apart, 16).rhat
    assert convergence(noise.reshape(4, -1, 1), 16).rhat < 1.01


@pytest.mark.parametrize("length", [1, 5])
def test_many_short_chains_are_judged_in_their_groups(length):
    draws = np.random.default_rng(0).normal(size=(1000, length, 1))
    assert verdict.judge_chains(convergence(in_superchains(draws))) == 0
    draws[:250] += 0.5
    assert verdict.judge_chains(convergence(in_superchains(draws))) & Status.HIGH_RHAT


RNG = np.random.default_rng(0)


def at_limits(column):
    columns = np.column_stack([RNG.normal(size=len(column)), column]).astype(np.float32)
    with np.errstate(all="ignore"):
        return verdict.judge_limits(columns)


def test_the_mass_that_rounding_cuts_off_is_estimated():
    gaps = RNG.beta(0.2, 1, 20_000)
    missing, status, column = at_limits(1 - gaps[gaps > 2**-24])
    assert status == Status.ROUNDING and column == 1
    assert 0.5 < missing / np.mean(gaps <= 2**-24) < 2


def test_a_level_spread_that_ends_at_an_underflow_is_improper():
    assert at_limits(np.exp(RNG.uniform(-87, 0, 20_000)))[1] == Status.IMPROPER


@pytest.mark.parametrize(
    "column",
    [
        RNG.beta(1000, 1, 20_000),
        RNG.beta(0.1, 10, 20_000),
        RNG.normal(1000, 0.01, 20_000),
        RNG.gamma(2, 1e-20, 20_000),
        RNG.integers(3, size=20_000),
        np.ones(20_000),
    ],
    ids=["against a wall", "many octaves", "narrow", "tiny", "discrete", "constant"],
)
def test_sound_draws_pass(column):
    assert at_limits(column)[0] < 0.001


def test_only_a_budget_excuses_huge_log_densities_that_are_far_apart():
    size, span = np.float32([1e8, 5e7])
    assert verdict.judge_size(size, span, np.True_) == 0
    assert verdict.judge_size(size, span, np.False_) == Status.ROUNDING
