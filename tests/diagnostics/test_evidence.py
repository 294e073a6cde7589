import warnings

import jax
import numpy as np
import pytest
from scipy import signal, stats

from aimm_jax._diagnostics.evidence import Evidence, estimate_evidence, pareto_k

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

# ArviZ 0.23 rounds the length of the tail, 3 √n, up and ArviZ 1 rounds it down. Here it is whole.
SIZE = 3600
both_paths = pytest.mark.parametrize("function", [pareto_k, jax.jit(pareto_k)])


def arviz_k(log_weights):
    with np.errstate(all="ignore"):
        if hasattr(az, "psislw"):
            return float(az.psislw(log_weights.copy())[1])
        from arviz_stats.base import array_stats

        # ArviZ 1 takes log likelihoods, whose negatives are the log weights.
        return float(array_stats.psislw(-log_weights)[1])


def pareto(shape, size=SIZE):
    return shape * np.random.default_rng(0).exponential(size=size)


@both_paths
@pytest.mark.parametrize("shape", [-0.5, 0.1, 0.7, 2.0])
def test_pareto_k_matches_arviz(function, shape):
    log_weights = pareto(shape) - 300
    assert function(log_weights) == pytest.approx(arviz_k(log_weights), abs=1e-8)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_shape(shape):
    size = 1_000_000
    error = (1 + shape) / np.sqrt(3 * np.sqrt(size))
    assert abs(pareto_k(pareto(shape, size)) - shape) < 4 * error
    assert abs(pareto_k(2 * pareto(shape, size)) - shape) > 4 * error


@both_paths
@pytest.mark.parametrize("zero", [-np.inf, np.nan])
def test_zero_weights_count_as_small_ones(function, zero):
    log_weights = pareto(0.6)
    log_weights[::2] = -50
    expected = arviz_k(log_weights)
    log_weights[::2] = zero
    assert function(log_weights) == pytest.approx(expected, abs=1e-8)


@both_paths
def test_float32_agrees(function, float32):
    log_weights = (pareto(0.6) - 300).astype("f")
    assert function(log_weights).dtype == np.float32
    assert function(log_weights) == pytest.approx(arviz_k(log_weights.astype(float)), abs=1e-3)


@both_paths
def test_even_weights_raise_no_alarm(function):
    assert function(np.full(SIZE, -3.0)) == -np.inf
    assert function(1e-9 * pareto(1.0) ** 4) == -np.inf
    assert function(np.where(np.arange(SIZE) < 3, 0.1, 0.0)) == -np.inf
    assert function(np.where(np.arange(SIZE) < 100, 0.0, -np.inf)) < 0.5
    assert np.isnan(function(pareto(2.0, size=20)))


@both_paths
def test_a_few_weights_with_all_the_mass_raise_one(function):
    index = np.arange(SIZE)
    assert function(np.where(index < 3, 0.0, -np.inf)) == np.inf
    assert function(np.where(index < 1, 30.0, 0.0)) == np.inf
    assert function(np.where(index < 1, np.inf, 0.0)) == np.inf
    assert function(np.full(SIZE, -np.inf)) == np.inf
    assert function(pareto(1000.0)) > 0.7


def test_vmap():
    rows = np.stack([pareto(0.3), pareto(1.0), np.zeros(SIZE)])
    np.testing.assert_allclose(jax.jit(jax.vmap(pareto_k))(rows), [pareto_k(row) for row in rows])


def test_wrong_axes_are_named():
    with pytest.raises(ValueError, match="one axis"):
        pareto_k(np.zeros((4, 100)))


LOG_EVIDENCE, LENGTH, RUNS = -700.0, 4000, 300


def wide_log_weights(x):
    """The target is N(1, 3²) and the proposal N(0, 1), so the weights have no variance."""
    return LOG_EVIDENCE + (x**2 - ((x - 1) / 3) ** 2) / 2 - np.log(3)


def covered(correlation, bridged=True):
    """In how many runs the truth is within two errors, given states with this autocorrelation."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(RUNS):
        proposed, noise = wide_log_weights(rng.normal(size=LENGTH)), rng.normal(size=LENGTH + 200)
        states = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[200:]
        held = wide_log_weights(1 + 3 * states) if bridged else np.full(LENGTH, -np.inf)
        top = proposed.max()
        sums = (np.exp(power * (proposed - top)).sum() for power in (1, 2))
        with np.errstate(all="ignore"):
            value, error = estimate_evidence(Evidence(np.int32(LENGTH), top, *sums), proposed, held)
        hits += abs(value - LOG_EVIDENCE) < 2 * error
    return hits


def test_the_bridges_error_covers_the_truth_under_heavy_weights_and_correlated_draws():
    least, most = stats.binom.interval(1 - 1e-4, RUNS, 0.95)
    assert least <= covered(0.0) <= most
    assert least <= covered(0.9) <= most


def test_the_error_of_the_mean_weight_alone_does_not():
    assert covered(0.0, bridged=False) < RUNS / 2
