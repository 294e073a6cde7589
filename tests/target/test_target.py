import jax
import numpy as np
import pytest

from aimm_jax._run.conclude import _as_count
from aimm_jax._target.target import Counters


@pytest.mark.parametrize("x64", [False, True])
def test_the_count_of_evaluations_passes_32_bits(x64):
    with jax.enable_x64(x64):
        batch, add = Counters.empty(1).plus(2**31 - 5), jax.jit(Counters.__add__)
        counters = batch
        for number in range(2, 7):
            counters = add(counters, batch)
            assert int(_as_count(counters.total)) == number * (2**31 - 5)
        assert (
            (counters + counters).total == counters.plus(counters.total).total == 2 * counters.total
        )
        assert jax.jit(lambda t: t.total)(counters) == (counters.total if x64 else 2**31 - 1)


def test_points_of_zero_density_are_remembered_but_padding_is_not():
    points, live = np.arange(1.0, 5.0)[:, None], np.array([True, True, True, False])
    count = jax.jit(Counters.of)
    first = count(np.array([-np.inf, np.nan, 0, np.nan]), points, live, 4)
    counters = first + count(np.array([-np.inf, -np.inf, 0, -np.inf]), -points, live, 4)
    np.testing.assert_array_equal(counters.outside[:5, 0], [-1, 2, np.nan, np.nan, np.nan])
    assert (counters.num_nan, counters.nan_point[0]) == (1, 2)
