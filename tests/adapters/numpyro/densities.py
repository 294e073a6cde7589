"""A wrapped model's density, looked at without the sampler."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree


def shapes(model):
    position = jax.eval_shape(model.start.sample, jax.random.key(0))
    return {name: x.shape for name, x in position.items()}


def on_flat_points(model, function):
    """`function(position, args)` at each of some flat points."""
    _, unravel = ravel_pytree({name: np.zeros(shape) for name, shape in shapes(model).items()})
    batched = jax.jit(jax.vmap(lambda x, args: function(unravel(x), args), (0, None)))
    return lambda points: jax.tree.map(np.asarray, batched(points, model.args))


def points_of(model):
    dimension = sum(int(np.prod(shape)) for shape in shapes(model).values())
    return np.random.default_rng(0).normal(size=(5, dimension))


def assert_density(model, exact):
    """`exact` takes the flat coordinates, in the order of the sites' names."""
    points = points_of(model)
    found = on_flat_points(model, model.logdensity)(points)
    np.testing.assert_allclose(found, [exact(*point) for point in points], rtol=1e-6)


def assert_start(model, exact):
    points = points_of(model)
    found = on_flat_points(model, lambda position, _: model.start.log_prob(position))(points)
    np.testing.assert_allclose(found, [exact(*point) for point in points], rtol=1e-6)


def draw_at(model, *point):
    draws = on_flat_points(model, model.constrain)(np.array([point]))
    return {name: x[0] for name, x in draws.items()}
