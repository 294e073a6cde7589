"""Comparisons with known answers, in units of the Monte Carlo error."""

import jax
import numpy as np

from aimm_jax._base.random import fast_key
from aimm_jax._diagnostics.convergence import convergence
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target

KEY = jax.random.key(0)
# A right answer passes this many standard errors once in 100,000 comparisons.
ERRORS = 4.5


def assert_mean(values, truth):
    """`values` has leading axes chain and draw."""
    values = np.asarray(values, float)
    columns = values.reshape(*values.shape[:2], -1)
    errors = (columns.mean(axis=(0, 1)) - np.ravel(truth)) / convergence(columns).mcse_mean
    assert np.all(np.abs(errors) < ERRORS), errors


def assert_moments(draws, mean, sd):
    standard = (np.asarray(draws, float) - mean) / sd
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)


def assert_evidence(result, truth, published_error=0.0):
    assert result.ok
    error = np.hypot(float(result.log_evidence_error), published_error)
    assert float(result.log_evidence_error) < 0.02
    assert abs(float(result.log_evidence) - truth) < ERRORS * error


def target_of(logdensity, start, args=None):
    return read_target(logdensity, start, read_space(start, None, None), args, fast_key(KEY))
