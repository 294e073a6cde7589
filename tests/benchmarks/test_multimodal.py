import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from benchmarks.problems import multimodal


def evaluate(fit, points):
    return np.asarray(jax.jit(jax.vmap(fit.logdensity, (0, None)))(points, fit.args))


def design(times, frequencies):
    phase = 2 * math.pi * np.outer(times, frequencies)
    return np.stack([np.cos(phase), np.sin(phase)], axis=2).reshape(len(times), -1)


@pytest.mark.parametrize("k", [1, 2])
def test_the_grid_of_tones_is_the_density_without_its_amplitudes(k):
    fit, frequencies = multimodal.tones(k), np.array([0.11, 0.83])
    matrix = design(fit.args.times, frequencies[:k])
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(2 * k) / 9)
    given = stats.multivariate_normal(covariance @ matrix.T @ fit.args.values, covariance)
    amplitudes = np.linspace(-1, 2, 2 * k)
    position = np.column_stack([frequencies[:k], amplitudes.reshape(k, 2)]).ravel()
    inside, outside = evaluate(fit, np.array([position, position + 1.5]))
    marginal = multimodal.log_marginal(fit.args, frequencies, k)[(0, 1)[:k]]
    assert inside - given.logpdf(amplitudes) == pytest.approx(marginal - k * math.log(1.48))
    assert outside == -np.inf


@pytest.mark.parametrize("seed", range(2))
def test_the_truth_of_one_tone_holds_on_another_grid(seed):
    fit, grid = multimodal.tones(1, seed), np.linspace(0.02, 1.5, 50_001)
    heights = multimodal.log_marginal(fit.args, grid, 1)
    assert special.logsumexp(heights) - math.log(50_000) == pytest.approx(fit.log_evidence)
    shares = np.bincount(fit.mode_of(np.outer(grid, [1, 0, 0])), special.softmax(heights))
    np.testing.assert_allclose(shares, fit.mode_shares, atol=1e-4)


def test_two_tones_have_two_labellings_of_each_mode():
    shares = np.sort(multimodal.tones(2).mode_shares)
    np.testing.assert_allclose(shares[::2], shares[1::2], atol=1e-6)


def test_the_spike_is_as_stated():
    points = np.outer([0.03, 0.1, 0.51], np.ones(10))
    terms = [stats.norm.logpdf(points, *pair).sum(axis=1) for pair in ((0.03, 0.01), (0, 0.1))]
    expected = np.logaddexp(math.log(100) + terms[0], terms[1]) - [0, 0, np.inf]
    fit = multimodal.spike(10)
    np.testing.assert_allclose(evaluate(fit, points), expected)
    assert fit.log_evidence == pytest.approx(math.log(101))
    np.testing.assert_allclose(fit.mode_shares[fit.mode_of(points[:2])], [100 / 101, 1 / 101])


def test_exact_draws_of_a_scatter_are_right_and_spoilt_ones_are_not():
    fit, rng, size = multimodal.scatter(4, 20, 1), np.random.default_rng(0), 4000
    factors = np.linalg.inv(fit.args.whiteners)
    labels = rng.choice(20, size, p=fit.mode_shares)
    draws = fit.args.means[labels] + (factors[labels] @ rng.normal(size=(size, 4, 1)))[..., 0]
    parts = zip(fit.args.means, factors @ factors.mT, strict=True)
    densities = [stats.multivariate_normal.pdf(draws, *part) for part in parts]
    np.testing.assert_allclose(evaluate(fit, draws), np.log(fit.mode_shares @ densities))
    assert np.all(np.abs(draws.mean(axis=0) - fit.mean) < 4 * fit.sd / math.sqrt(size))

    small = np.argmin(np.abs(fit.mode_shares - 0.02))
    assert multimodal.is_right(fit, draws, 0.09)
    assert not multimodal.is_right(fit, draws, 0.11)
    assert not multimodal.is_right(fit, draws, math.nan)
    assert not multimodal.is_right(fit, draws[labels != small], 0.0)
    assert not multimodal.is_right(fit, draws, 0.0, weights=1 + 3 * (labels == small))


@pytest.mark.parametrize("name", ["tones1", "spike20", "scatter8x10"])
def test_the_seeds_of_a_family_share_a_program(name):
    first, second = (multimodal.FAMILIES[name](seed) for seed in range(2))
    assert first.name == name and first.logdensity is second.logdensity
    assert jax.tree.map(np.shape, first.args) == jax.tree.map(np.shape, second.args)
    x = np.ones(first.dimension, np.float32)
    assert jax.eval_shape(first.logdensity, x, first.args).dtype == np.float32


def test_the_pulse_has_its_stated_aliases():
    shares = np.sort(multimodal.pulse(1).mode_shares)[::-1]
    np.testing.assert_allclose(shares[:5], [0.465, 0.25, 0.215, 0.037, 0.03], atol=0.006)


@pytest.mark.slow
def test_no_alias_of_a_pulse_is_lost_between_two_others():
    fit = multimodal.pulse(1)
    for key in jax.random.split(jax.random.key(0), 6):
        result = aimm.sample(fit.logdensity, fit.start, key=key, args=fit.args)
        assert result.ok and multimodal.is_right(fit, result.draws, result.log_evidence)
