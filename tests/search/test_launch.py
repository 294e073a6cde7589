import numpy as np
import pytest

from aimm_jax._base.staging import replace
from aimm_jax._search.launch import _exchanges, _images
from aimm_jax._search.table import Peaks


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


def test_the_order_that_carries_a_peak_to_its_twin_is_tried_on_another():
    peaks = Peaks.empty(4, 8)
    places = np.array([[1.0, 2, 5, 3], [5, 3, 1, 2], [9, 7, 8, 6]])
    shapes = peaks.shapes
    for slot, place in enumerate(places):
        shapes = shapes.insert(slot, place, np.eye(4), 0.0)
    peaks = replace(peaks, shapes=shapes, heights=np.r_[-1.0, -1.0, -4.0, peaks.heights[3:]])
    images, has_image = _images(peaks, np.array([0, 2], np.int32))
    assert has_image.tolist() == [False, True]
    np.testing.assert_array_equal(images[1], [8, 6, 9, 7])
