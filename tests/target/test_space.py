"""Properties of the flattening and of the bounds."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aimm_jax._target.space import Box, Space

seeded = settings(derandomize=True, deadline=None, database=None)
arrays = st.lists(st.integers(1, 3), max_size=2).map(lambda shape: np.zeros(tuple(shape)))
trees = st.recursive(
    arrays,
    lambda inner: (
        st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
    ),
    max_leaves=5,
)


@st.composite
def boxes(draw):
    low, width = draw(st.floats(-100, 100)), draw(st.floats(0.01, 100))
    kind = draw(st.sampled_from(["both", "below", "above", "free", "periodic"]))
    high = np.inf if kind in ("below", "free") else low + width
    low = -np.inf if kind in ("above", "free") else low
    cut = draw(st.floats(0.1, 0.9)) * width * (kind == "periodic")
    return Box(*(np.array([x]) for x in (low, high, kind == "periodic", cut)))


@jax.jit
def there_and_back(box, u):
    x, log_slope = box.constrain(u)
    return x, log_slope, box.unconstrain(x), jax.grad(lambda u: box.constrain(u)[0][0])(u)


@seeded
@given(trees)
def test_flattening_is_undone(tree):
    space = Space.of(tree)
    flat = np.arange(float(space.dimension))
    chex.assert_trees_all_equal_shapes(space.unflatten(flat), tree)
    np.testing.assert_array_equal(space.flatten(space.unflatten(flat)), flat)
    assert len(set(space.names())) == space.dimension


@seeded
@given(boxes(), st.floats(-8, 8))
def test_a_bound_is_undone_and_its_jacobian_is_the_slope(box, u):
    x, log_slope, back, slope = there_and_back(box, np.array([u]))
    if not (box.periodic[0] and min(x[0] - box.low[0], box.high[0] - x[0]) < 1e-9):
        np.testing.assert_allclose(back, u, atol=1e-6)
        np.testing.assert_allclose(log_slope, np.log(np.abs(slope)), atol=1e-9)


ANGLE = Box(*(np.array([x]) for x in (-1.0, 2.0, True, 0.7)), is_unrolled=True)


@seeded
@given(st.floats(-0.999, 1.999))
def test_the_images_of_an_unrolled_angle_share_one_jacobian(angle):
    images = ANGLE.unconstrain(np.array([[angle]])) + 2 * np.pi * np.arange(-2.0, 3)[:, None]
    x, log_slopes = ANGLE.constrain(images)
    np.testing.assert_allclose(x, angle, atol=1e-12)
    np.testing.assert_allclose(np.exp(log_slopes).sum(), 3 / (2 * np.pi), rtol=1e-12)


def test_an_angle_next_to_the_cut_is_scattered_by_the_window():
    u, size = ANGLE.unconstrain(np.array([[-0.28]])), 10_000
    moved = np.mean(np.asarray(ANGLE.scatter(jax.random.key(0), np.tile(u, (size, 1))) != u))
    expected = 1 - np.exp(ANGLE.constrain(u)[1][0, 0]) * 2 * np.pi / 3
    assert 0.2 < expected < 0.5 and abs(moved - expected) < 4.5 * 0.5 / np.sqrt(size)


@seeded
@given(boxes(), st.floats(-1e30, 1e30))
def test_no_point_reaches_a_wall(box, u):
    x = there_and_back(box, np.array([u]))[0]
    assert box.low[0] < x[0] < box.high[0]


@pytest.mark.parametrize("bounds", [(-1e6, 1e6), (-1e6, None), (None, 1e6)])
def test_distant_bounds_cost_no_precision_near_zero(float32, bounds):
    space = Space.of(np.zeros(()), bounds)
    np.testing.assert_allclose(space.to_position(space.to_point(jnp.array(1e-3)))[0], 1e-3, 1e-5)


def test_bounds_may_cover_part_of_a_pytree():
    like = {"mean": np.zeros(2), "sd": np.zeros(()), "share": np.zeros(2)}
    box = Space.of(like, ({"sd": 0, "share": 0}, {"mean": None, "share": [1, 2]})).box
    np.testing.assert_array_equal(box.low, [-np.inf, -np.inf, 0, 0, 0])
    np.testing.assert_array_equal(box.high, [np.inf, np.inf, np.inf, 1, 2])


@pytest.mark.parametrize("low", [[0, None], (0, None), (0, -np.inf), np.array([0, -np.inf])])
def test_bounds_of_an_array_may_be_any_sequence(low):
    np.testing.assert_array_equal(Space.of(np.zeros(2), (low, None)).box.low, [0, -np.inf])


@pytest.mark.parametrize(
    ("bounds", "periodic", "message"),
    [
        ((1, 0), None, r"low < high; a\[0\] has \(1.0, 0.0\)"),
        ((np.nan, 0), None, "low < high"),
        ((0, 1, 2), None, "a pair"),
        (({"b": 0}, None), None, r"`bounds\[0\]`.*does not broadcast"),
        ((np.zeros(3), None), None, "does not broadcast"),
        ((0, None), True, "finite `bounds`"),
        (None, True, "finite `bounds`"),
        ((0, 1), 6.28, "True or False"),
    ],
)
def test_bad_bounds(bounds, periodic, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Space.of({"a": np.zeros(2)}, bounds, periodic)
