"""Climbs, and the shapes measured where they end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.jaxprs import equations
from aimm_jax._search.climb import Scouts, climb, first_axes, slopes
from aimm_jax._search.constants import MANY_DIMENSIONS
from aimm_jax._search.measure import shape
from tests.checks import KEY, target_of

N = 8


def normal(x, data):
    return -jnp.sum((data["whiten"] @ (x - data["mean"])) ** 2) / 2


def rotated(d):
    """Hundreds of the start's sds away, with sds from 0.03 to 30."""
    rotation = np.linalg.qr(np.random.default_rng(d).normal(size=(d, d))).Q
    return {
        "mean": np.linspace(500, 1000, d),
        "whiten": np.geomspace(1 / 30, 30, d)[:, None] * rotation,
    }


def ends(target, by_differences):
    d = target.dimension
    axes = first_axes(jnp.broadcast_to(2 * jnp.eye(d), (N, d, d)))
    scouts = Scouts.at(2 * jax.random.normal(KEY, (N, d)), axes, jnp.ones(N, bool))
    return jax.jit(climb, static_argnums=2)(target, scouts, by_differences)[0]


@functools.partial(jax.jit, static_argnums=3)
def measure(target, peak, axes, by_differences):
    heights, counters = target.evaluate(peak[None])
    return shape(target, peak, heights[0], axes, by_differences, counters)


@pytest.mark.parametrize("by_differences", [False, True])
def test_a_distant_ill_conditioned_normal_is_found_and_measured(by_differences):
    data = rotated(5)
    target = target_of(normal, aimm.Normal(np.zeros(5), 2), data)
    scouts = ends(target, by_differences)
    assert np.median(scouts.height) > -0.01
    best = np.argmax(scouts.height)
    factor = measure(target, scouts.position[best], jnp.eye(5), by_differences)[2]
    whitened = data["whiten"] @ np.asarray(factor)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(5), atol=1e-3)


def test_a_regression_is_climbed_from_where_its_curvature_is_a_billion_times_too_great():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(500), rng.normal(60, 4, 500)])
    y = design @ [-50_000, 1000] + rng.normal(0, 20_000, 500)

    def logdensity(x):
        return -500 * x[2] - jnp.sum((y - design @ x[:2]) ** 2) / 2 * jnp.exp(-2 * x[2])

    top = -250 * (np.log(np.linalg.lstsq(design, y)[1][0] / 500) + 1)
    assert (
        np.median(ends(target_of(logdensity, aimm.Normal(np.zeros(3), 2)), False).height)
        > top - 0.05
    )


def test_many_dimensions_are_climbed_by_lbfgs():
    d = MANY_DIMENSIONS + 1
    data = {"mean": np.full(d, 50.0), "whiten": np.diag(np.geomspace(1, 10, d))}
    scouts = ends(target_of(normal, aimm.Normal(np.zeros(d), 2), data), False)
    assert hasattr(scouts.guess, "memory") and np.median(scouts.height) > -0.01


def test_a_newton_step_ends_a_climb_that_stopped_short():
    d = MANY_DIMENSIONS + 1
    data = rotated(d)
    target = target_of(normal, aimm.Normal(np.zeros(d), 2), data)
    short = data["mean"] + np.linalg.solve(data["whiten"], np.ones(d))
    peak, height, *_ = measure(target, short, jnp.eye(d), False)
    assert height > -1e-6 and abs(height - normal(peak, data)) < 1e-9


AWKWARD = {
    "corner": lambda x: jnp.where(jnp.all(x >= 0), -jnp.sum(x**2) / 0.02, -jnp.inf),
    "slope against a wall": lambda x: jnp.where(x[0] >= 0, -10 * x[0] - x[1] ** 2 / 0.02, -jnp.inf),
    "kink": lambda x: -10 * jnp.sum(jnp.abs(x)),
    "flat top": lambda x: -jnp.sum((x / 0.1) ** 4) / 4,
    "spike on a base": lambda x: jnp.logaddexp(-jnp.sum(x**2) / 0.02, -jnp.sum(x**2) / 8 - 10),
}


def awkward(x, which):
    return jax.lax.switch(which, list(AWKWARD.values()), x)


@pytest.mark.parametrize("name", AWKWARD)
def test_a_peak_with_no_useful_hessian_has_its_width(name):
    """Each falls by about a nat over 0.1."""
    target = target_of(awkward, aimm.Normal(np.zeros(2), 2), np.int32(list(AWKWARD).index(name)))
    axes = np.array([[1.4, -1.4], [1.4, 1.4]])
    factor = measure(target, np.full(2, 1e-6), axes, False)[2]
    sds = np.linalg.svd(factor, compute_uv=False)
    assert np.all(np.abs(np.log(sds / 0.1)) < np.log(3))


def test_differences_around_a_peak_make_no_array_of_the_dimension_cubed():
    d = 200
    target = target_of(aimm.black_box(np.sum), aimm.Normal(np.zeros(d), 1.0))
    points, axes = np.zeros((2 * d + 2, d)), np.eye(d)[None]
    jaxpr = jax.make_jaxpr(lambda x: slopes(target, x, axes, np.ones(len(x), bool), True))(points)
    assert max(v.aval.size for e in equations(jaxpr) for v in e.outvars) < d**3 / 2
