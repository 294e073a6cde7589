import numpy as np
from scipy import signal, stats

from aimm_jax._diagnostics.bridge import estimate
from aimm_jax._diagnostics.evidence import Evidence

LOG_EVIDENCE, SIZE, RUNS = -700.0, 4000, 300


def log_weights(x):
    """The target is N(1, 3²) and the proposal N(0, 1), so the weights have no variance."""
    return LOG_EVIDENCE + (x**2 - ((x - 1) / 3) ** 2) / 2 - np.log(3)


def covered(correlation, bridged=True):
    """In how many runs the truth is within two errors, given states with this autocorrelation."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(RUNS):
        proposed, noise = log_weights(rng.normal(size=SIZE)), rng.normal(size=SIZE + 200)
        states = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[200:]
        held = log_weights(1 + 3 * states) if bridged else np.full(SIZE, -np.inf)
        top = proposed.max()
        sums = (np.exp(power * (proposed - top)).sum() for power in (1, 2))
        with np.errstate(all="ignore"):
            value, error = estimate(Evidence(np.int32(SIZE), top, *sums), proposed, held)
        hits += abs(value - LOG_EVIDENCE) < 2 * error
    return hits


def test_the_error_covers_the_truth_under_heavy_weights_and_correlated_draws():
    least, most = stats.binom.interval(1 - 1e-4, RUNS, 0.95)
    assert least <= covered(0.0) <= most
    assert least <= covered(0.9) <= most


def test_the_mean_weight_alone_does_not():
    assert covered(0.0, bridged=False) < RUNS / 2
