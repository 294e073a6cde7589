import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.programs import compiled
from aimm_jax._base.staging import replace
from aimm_jax._moves.independence import Points
from aimm_jax._paper.adaptation import Adaptation, Transitions, adapt
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target
from tests import skewed

STATES = skewed.exact_draws(400)
POINT = np.array([3.0, -1.0])
LOG_PEAK, LOG_TARGET, STEP = 0.3, -1.1, 2047


def increment(method, origin=(0.0, 0.0), log_weight=1.0):
    """One proposal at `POINT`, on the last step of an epoch, against a bar of 0."""
    space = read_space(skewed.START, None, None)
    target = read_target(skewed.logdensity, skewed.START, space, None, jax.random.key(0))

    @compiled
    def run():
        one = jnp.ones((1, 1))
        old = Adaptation.empty(method, 2, 1)
        history = old.history.add(STATES, np.ones(400, np.int32), np.ones(400, bool))
        old = replace(
            old, history=history, log_bar=0.0, log_peak=LOG_PEAK, num_steps=np.int32(STEP)
        )
        before, proposed = (
            Points(jnp.array(x)[None, None], LOG_TARGET * one, 0 * one) for x in (origin, POINT)
        )
        made = Transitions(before, -one.astype(np.int32), proposed, log_weight * one, one == 0)
        return adapt(method, target, old, made, 1)

    return jax.tree.map(np.asarray, run())


def covariance(adaptation):
    factor = adaptation.mixture.cholesky_factors[0]
    return factor @ factor.T


def test_an_increment_follows_the_papers_formulas():
    method = aimm.AIMM(log_threshold=0.8, weight_power=0.3, start_decay=0.25, covariance=[1.0, 9.0])
    new = increment(method)
    number = int(400 * 0.8 * 0.5 * np.exp(LOG_TARGET - LOG_PEAK))
    near = np.argsort(np.linalg.norm((STATES - POINT) / [1, 3], axis=1))[:number]
    np.testing.assert_array_equal(new.mixture.means[0], POINT)
    np.testing.assert_allclose(covariance(new), np.cov(STATES[near].T, ddof=0))
    assert new.mixture.log_weights[0] == pytest.approx(0.3 * LOG_TARGET)
    assert new.start_share == pytest.approx(1 / 1.25)
    assert increment(method, log_weight=-0.1).num_increments == 0


def test_the_radius_is_the_printed_one():
    metric = np.array([[1.0, 0.5], [0.5, 2.0]])
    new = increment(aimm.AIMM(neighbourhood="radius", neighbourhood_scale=0.05, covariance=metric))
    radius = 0.05 * 400 * np.exp(LOG_TARGET - new.log_evidence)
    offsets = STATES - POINT
    inside = np.sqrt(np.sum(offsets @ np.linalg.inv(metric) * offsets, axis=1)) <= radius
    assert 15 < inside.sum() < 400
    np.testing.assert_allclose(covariance(new), np.cov(STATES[inside].T, ddof=0))


def test_the_compact_variant_clips_and_adapts_only_inside_its_set():
    method = aimm.AIMM(log_threshold=1.0, ergodic=aimm.Compact(radius=1.0, clip=2.5))
    new = increment(method)
    np.testing.assert_array_equal(new.mixture.means[0], [2.5, -1.0])
    near = np.argsort(np.linalg.norm(STATES - POINT, axis=1))[:49]
    np.testing.assert_allclose(covariance(new), np.cov(STATES[near].clip(-2.5, 2.5).T, ddof=0))
    assert increment(method, origin=(1.0, 1.0)).num_increments == 0


def test_the_unlimited_variant_decays_its_weights_and_adds_the_start():
    variant = aimm.Unlimited(decay=0.1, least_start_share=0.8)
    method = aimm.AIMM(ergodic=variant, log_determinant_floor=3.0)
    beta = (0.1 + np.exp(0.5 * (LOG_TARGET - LOG_PEAK))) / 1.1
    new = increment(method)
    assert np.exp(new.mixture.log_weights[0]) == pytest.approx(beta)
    assert 1 / (1 + beta) < 0.8 == pytest.approx(new.start_share)
    assert np.linalg.slogdet(covariance(new))[1] == pytest.approx(3.0)
    lowered = increment(method, log_weight=-20.0)
    assert lowered.num_increments == 0 and lowered.start_mass == pytest.approx(beta)


def changes(method, num_steps=8000):
    """The largest change of log Q_n on a grid in one step, in each quarter of a run."""
    kernel = aimm.kernel(skewed.logdensity, skewed.START, method, fixed_target=True)
    grid = STATES[:16]
    points = Points(grid, np.zeros(16), jax.vmap(skewed.START.log_prob)(grid))

    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state.adaptation.proposal.log_prob(points), info.is_incremented)

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), num_steps + 1)
    run = compiled(lambda: jax.lax.scan(step, kernel.init(POINT), keys)[1])
    log_proposals, incremented = run()
    assert np.any(incremented[-num_steps // 4 :])
    return np.abs(np.diff(log_proposals, axis=0)).reshape(4, -1).max(axis=1)


def test_the_unlimited_variants_adaptation_diminishes_though_increments_go_on():
    method = aimm.AIMM(log_threshold=0.25, capacity=2048, ergodic=aimm.Unlimited(decay=0.02))
    largest = changes(method)
    assert np.all(np.diff(largest) < 0) and largest[-1] < largest[0] / 100


def test_that_of_a_turning_window_does_not():
    largest = changes(aimm.FastAIMM(log_threshold=0.5, capacity=5))
    assert largest[-1] > largest[0] / 100


@pytest.mark.slow
@pytest.mark.parametrize("ergodic", [aimm.Unlimited(), aimm.Compact(3.0, 6.0, 8.0)])
def test_both_variants_sample_the_target_while_they_adapt(ergodic):
    result = aimm.sample(
        skewed.logdensity,
        skewed.START,
        key=jax.random.key(0),
        method=aimm.AIMM(log_threshold=1.5, ergodic=ergodic, check_modes=False),
        num_warmup=10_000,
        num_draws=20_000,
    )
    assert result.ok and result.num_increments > 0
    assert abs(result.log_evidence - skewed.LOG_EVIDENCE) < 4 * result.log_evidence_error
    stride = int(np.ceil(4 * 80_000 / result.ess.min()))
    assert skewed.p_value(result.draws[:, ::stride]) > skewed.LEVEL
