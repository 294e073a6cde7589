"""The timed models, on simulated data. Both samplers get the same function, data and start.

Scales are sampled as logarithms, and effects are not centred. Every product has full precision,
which NUTS needs as much as we do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import signal, special


class Model(NamedTuple):
    logdensity: Callable[[Float[Array, " d"], PyTree], Float[Array, ""]]
    data: PyTree
    dimension: int


def _on_device(data: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), data)


def _product(design: Float[Array, "rows d"], beta: Float[Array, " d"]) -> Float[Array, " rows"]:
    return jnp.matmul(design, beta, precision=jax.lax.Precision.HIGHEST)


def _logistic(num_rows: int, dimension: int) -> Model:
    """A logistic regression with an intercept, mildly correlated features and N(0, 1) priors."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(num_rows, dimension)) + 0.4 * rng.normal(size=(num_rows, 1))
    design[:, 0] = 1
    logits = design @ rng.normal(0, 0.3, dimension)
    signs = np.where(rng.random(num_rows) < special.expit(logits), 1, -1)
    # A constant for each row keeps the sum near zero. Without it, float32 would round the log
    # density of a million rows to a multiple of 1/16.
    offsets = np.logaddexp(0, -signs * logits)

    def logdensity(beta: Float[Array, " d"], data: PyTree) -> Float[Array, ""]:
        signed, offsets = data
        return jnp.sum(offsets - jax.nn.softplus(-_product(signed, beta))) - jnp.sum(beta**2) / 2

    return Model(logdensity, _on_device((signs[:, None] * design, offsets)), dimension)


def credit() -> Model:
    """The size of German credit: 1,000 rows and 25 coefficients."""
    return _logistic(1000, 25)


def small() -> Model:
    """For the quick form."""
    return _logistic(100, 5)


def million() -> Model:
    return _logistic(1_000_000, 10)


def irt() -> Model:
    """Item response: 400 students each answer three quarters of 100 questions.

    An answer's logit is the mean ability, plus the student's own, less the question's difficulty.
    """
    rng, students, questions = np.random.default_rng(0), 400, 100
    logits = 0.75 + rng.normal(size=(students, 1)) - rng.normal(size=questions)
    signs = np.where(rng.random(logits.shape) < special.expit(logits), 1, -1)

    def logdensity(x: Float[Array, " d"], data: PyTree) -> Float[Array, ""]:
        signs, answered = data
        logits = 0.75 + x[0] + x[1 : 1 + students, None] - x[None, 1 + students :]
        return -jnp.sum(answered * jax.nn.softplus(-signs * logits)) - jnp.sum(x**2) / 2

    data = signs, rng.random(logits.shape) < 0.75
    return Model(logdensity, _on_device(data), 1 + students + questions)


def volatility() -> Model:
    """Returns ~ N(0, exp(level + h)) on 1,000 days, where h is a stationary autoregression.

    Its persistence is tanh(2 + x0 / 2), its shocks' sd exp(x1 − 1.5), and the level 2 x2.
    """
    rng, days = np.random.default_rng(0), 1000
    path = signal.lfilter([0.25], [1, -0.95], rng.normal(size=days))
    squares = np.exp(path - 1) * rng.normal(size=days) ** 2

    def compose(first: PyTree, second: PyTree) -> PyTree:
        return first[0] * second[0], second[0] * first[1] + second[1]

    def logdensity(x: Float[Array, " d"], squares: PyTree) -> Float[Array, ""]:
        angle = 2 + x[0] / 2
        shocks = jnp.exp(x[1] - 1.5) * x[3:].at[0].multiply(jnp.cosh(angle))
        # A plain scan would make a thousand trips for each gradient.
        _, path = jax.lax.associative_scan(compose, (jnp.full(days, jnp.tanh(angle)), shocks))
        logs = 2 * x[2] + path
        return -(jnp.sum(logs + squares * jnp.exp(-logs)) + jnp.sum(x**2)) / 2

    return Model(logdensity, _on_device(squares), 3 + days)


MODELS = {model.__name__: model for model in (credit, small, million, irt, volatility)}

# Each of a catalogue's sets is a straight line through so many points.
NUM_POINTS = 30
# The noise's variance is inverse gamma with this shape and scale.
_SHAPE = 3.0


def straight_line(x: Float[Array, " 3"], data: PyTree) -> Float[Array, ""]:
    """y ~ N(a + b t, σ²) with a, b ~ N(0, σ²), on (a, b, log σ²)."""
    times, y = data
    squares = jnp.sum((y - x[0] - x[1] * times) ** 2) + jnp.sum(x[:2] ** 2)
    return -(_SHAPE + 1 + NUM_POINTS / 2) * x[2] - (_SHAPE + squares / 2) * jnp.exp(-x[2])


def catalogue(num_sets: int) -> tuple[list[PyTree], np.ndarray, np.ndarray]:
    """Data sets for `straight_line`, and the exact mean and sd of each one's three parameters."""
    rng, shape = np.random.default_rng(0), _SHAPE + NUM_POINTS / 2
    sets, means, sds = [], [], []
    for _ in range(num_sets):
        times = rng.uniform(-1, 2, NUM_POINTS)
        design = np.column_stack([np.ones(NUM_POINTS), times])
        y = rng.normal(design @ rng.normal(size=2), rng.uniform(0.5, 2))
        covariance = np.linalg.inv(design.T @ design + np.eye(2))
        mean = covariance @ design.T @ y
        scale = _SHAPE + y @ (y - design @ mean) / 2
        sets.append((times, y))
        means.append([*mean, math.log(scale) - special.digamma(shape)])
        sds.append(
            np.sqrt([*np.diag(covariance) * scale / (shape - 1), special.polygamma(1, shape)])
        )
    return sets, np.array(means), np.array(sds)
