"""One small job for the tests of files, progress and devices, so that it compiles once."""

import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import aimm_jax as aimm
from aimm_jax._run.checkpoint import Checkpoint

SCALE = np.array([0.5, 3.0])
CENTRE = np.array([1.0, -2.0])
# Independent Gumbel laws, which are skewed.
MEAN = CENTRE + np.euler_gamma * SCALE
LOG_EVIDENCE = np.log(SCALE).sum()
DEFAULT = aimm.PopulationAIMM(num_walkers=256, capacity=8)
PAPER = aimm.FastAIMM(capacity=16, adapt_until=3000, history_size=256)


def logdensity(position, centre):
    # JAX remembers the precision in which it first met an array, so each trace gets a copy.
    z = (position["x"] - centre) / SCALE.copy()
    return jnp.sum(-z - jnp.exp(-z))


def run(density=logdensity, start=None, **options):
    start = aimm.Normal({"x": np.zeros(2)}, 4.0) if start is None else start
    defaults = {"key": jax.random.key(7), "args": CENTRE, "method": DEFAULT}
    if "target_ess" not in options:
        defaults["num_draws"] = 6000
    # These tests compare runs with one another, and some runs are too short to be trusted.
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        return aimm.sample(density, start, **defaults | options)


def assert_right(result):
    mean = np.asarray(result.draws["x"].mean(axis=(0, 1)))
    assert np.all(np.abs(mean - MEAN) < 5 * np.asarray(result.mcse_mean["x"]))
    assert abs(float(result.log_evidence) - LOG_EVIDENCE) < 5 * float(result.log_evidence_error)


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for (path, x), y in zip(jax.tree.leaves_with_path(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, err_msg=jax.tree_util.keystr(path), strict=True)


def copies_at_each_step(path, **options):
    """A run's result, and what its checkpoint held after each step."""
    copies = []

    def save_and_copy(checkpoint, run):
        checkpoint.save(run)
        copies.append(path.read_bytes())

    with mock.patch.object(Checkpoint, "save_if_due", save_and_copy):
        return run(checkpoint=path, **options), copies
