import numpy as np
import pytest

from aimm_jax._methods.scouts.launch import _exchanges


def permutations(d):
    return np.asarray(_exchanges(d, *np.random.default_rng(0).random((4, 1, 20_000, 1))))[0]


@pytest.mark.parametrize("d", [2, 3, 12])
def test_an_exchange_moves_coordinates_in_pairs(d):
    orders = permutations(d)
    np.testing.assert_array_equal(
        np.take_along_axis(orders, orders, 1), np.tile(np.arange(d), (20_000, 1))
    )
    assert np.all(np.any(orders != np.arange(d), axis=1))


@pytest.mark.parametrize("order", [[0, 4, 5, 6, 1, 2, 3], [1, 0, 3, 2, 5, 4, 6]])
def test_two_parts_change_places_in_either_layout(order):
    assert np.any(np.all(permutations(7) == order, axis=1))
