import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._moves.batches import evaluate_batch
from aimm_jax._problem.tally import Tally
from tests.checks import target_of


def half_plane(x):
    return jnp.where(x[0] > 0, -x @ x, jnp.nan)


@pytest.mark.parametrize("size", [100, 256, 2304])
def test_padding_is_neither_evaluated_nor_counted(size):
    target = target_of(half_plane, aimm.Normal(np.zeros(2), 1))
    points, wanted = np.random.default_rng(0).normal(size=(size, 2)), np.arange(size) % 3 > 0
    found, tally = evaluate_batch(target, points, Tally.empty(2).plus(7), wanted)
    inside = points[:, 0] > 0
    expected = np.where(wanted & inside, -np.sum(points**2, axis=1), -np.inf)
    np.testing.assert_allclose(found.log_target, expected)
    assert tally.total == 7 + size and tally.num_nan == np.sum(wanted & ~inside)
