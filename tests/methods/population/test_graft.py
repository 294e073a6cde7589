"""Walkers that lag along a root, beside a probe of a standard normal target."""

import numpy as np
import pytest
from scipy import stats

from aimm_jax._base.staging import replace
from aimm_jax._methods.population.graft import graft
from aimm_jax._methods.population.probe import Batch
from aimm_jax._mixture.warp import Coupling

SIZE = 4096


def grafted(noise, has_tails=True):
    rng, plain = np.random.default_rng(0), Coupling.standardising(np.zeros(3), np.ones(3))
    coupling = replace(plain, roots=np.append(1, plain.roots[1:]))
    seen = rng.normal([0, -1, 0], [1, 0.5, 1], (SIZE, 3))
    u = np.column_stack([np.zeros(SIZE), rng.uniform(-6, 6, SIZE), np.zeros(SIZE)])
    log_weights = np.log(12) + stats.norm.logpdf(u[:, 1]) + rng.normal(-(noise**2) / 2, noise, SIZE)
    return seen, graft(coupling, seen, Batch(u, u, u, log_weights, log_weights), has_tails)


def test_a_credible_probe_gives_the_roots_and_the_walkers_the_rest():
    seen, result = grafted(0.0)
    assert result.u[:, 1].mean() == pytest.approx(0, abs=0.25)
    assert result.u[:, 1].std() == pytest.approx(1, abs=0.1)
    assert result.lag == pytest.approx(0.5**0.5, abs=0.1)
    np.testing.assert_array_equal(result.u[:, ::2], seen[:, ::2])


def test_a_probe_with_wild_weights_is_hardly_believed():
    assert grafted(4.0)[1].credit < 0.1


def test_no_mass_lies_in_the_tails_of_an_angle():
    line, angle = grafted(0.0)[1], grafted(0.0, np.array([True, False, True]))[1]
    assert line.beyond.sum() > 0.1 and line.in_tails.sum() > 0.1
    assert not angle.beyond.any() and not angle.in_tails.any()
