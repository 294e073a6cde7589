import jax
import numpy as np
import pytest

from aimm_jax._problem.tally import Tally
from aimm_jax._running.conclude import _as_count


@pytest.mark.parametrize("x64", [False, True])
def test_the_count_of_evaluations_passes_32_bits(x64):
    with jax.enable_x64(x64):
        batch, add = Tally.empty(1).plus(2**31 - 5), jax.jit(Tally.__add__)
        tally = batch
        for number in range(2, 7):
            tally = add(tally, batch)
            assert int(_as_count(tally.total)) == number * (2**31 - 5)
        assert (tally + tally).total == tally.plus(tally.total).total == 2 * tally.total
        assert jax.jit(lambda t: t.total)(tally) == (tally.total if x64 else 2**31 - 1)


def test_points_of_zero_density_are_remembered_but_padding_is_not():
    points, live = np.arange(1.0, 5.0)[:, None], np.array([True, True, True, False])
    count = jax.jit(Tally.of)
    first = count(np.array([-np.inf, np.nan, 0, np.nan]), points, live, 4)
    tally = first + count(np.array([-np.inf, -np.inf, 0, -np.inf]), -points, live, 4)
    np.testing.assert_array_equal(tally.outside[:5, 0], [-1, 2, np.nan, np.nan, np.nan])
    assert (tally.num_nan, tally.nan_point[0]) == (1, 2)
