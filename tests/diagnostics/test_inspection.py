"""Indices out of range, wrong gradients, solvers that raise, and poles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._diagnostics.inspection import (
    NUM_INSPECTED,
    contradicts_gradient,
    doubts_gradient,
    excuse_overflow,
    inspect,
    stray_line,
)
from tests.checks import KEY, assert_evidence, assert_mean, assert_moments, target_of

START = aimm.Normal(np.zeros(3), 1.0)
LABELS = np.array([0, 2, 1, 2])
DRAWS = np.random.default_rng(0).normal(size=(NUM_INSPECTED, 3))


def strays(density, labels):
    target = target_of(density, START, labels)
    return inspect(target, None, DRAWS, (DRAWS[:1], np.zeros(1))).has_stray_index


def plain(x, labels):
    return -jnp.sum(x[labels] ** 2)


def nested(x, labels):
    return jax.jit(jax.checkpoint(plain))(jax.nn.relu(x), jnp.clip(labels, -9, 9))


def scanned(x, labels):
    return jax.lax.scan(lambda total, label: (total - x[label] ** 2, None), 0.0, labels)[0]


def counted(x, labels):
    return jax.lax.fori_loop(0, len(labels), lambda i, total: total - x[labels[i]] ** 2, 0.0)


def looped(x, labels):
    def step(carry):
        return carry[0] + 1, carry[1] - x[labels[carry[0]]] ** 2

    return jax.lax.while_loop(lambda carry: carry[0] < labels.size, step, (0, 0.0))[1]


def branched(x, labels):
    return jax.lax.cond(x[0] < 9, plain, lambda *_: 0.0, x, labels)


def mapped(x, labels):
    return jnp.sum(jax.vmap(lambda label: jnp.outer(x[:2], x)[1, label])(labels))


def taken(x, labels):
    return -jnp.sum(jnp.take(x, labels) ** 2)


def of_data(x, labels):
    return -jnp.sum((x[0] - jnp.arange(3.0)[labels]) ** 2)


def of_labels(x, labels):
    return plain(x, jnp.array([2, 0, 1])[labels])


@pytest.mark.parametrize(
    "density",
    [plain, nested, scanned, counted, looped, branched, mapped, taken, of_data, of_labels],
)
def test_an_index_past_either_end_is_found(density):
    assert not strays(density, LABELS) and not strays(density, LABELS - 3)
    assert strays(density, LABELS + 1) and strays(density, LABELS - 4)


def test_a_sum_by_labels_from_one_is_found_and_one_that_drops_padding_is_not():
    def density(x, labels):
        return -jnp.sum(jax.ops.segment_sum(x[0] * jnp.ones(4), labels, 3) ** 2)

    assert strays(density, LABELS + 1)
    assert not strays(density, np.array([0, 1, 3, -1]))


def test_clamping_that_is_meant_passes():
    def density(x, labels):
        knots = jnp.arange(3.0)
        curve = jnp.interp(3.0 * labels.astype(float), knots, x) + jnp.interp(x[0], knots, knots)
        places = jnp.searchsorted(knots, 2 * x).astype(float) + jnp.digitize(x, knots).astype(float)
        asked = x.at[labels].get(mode="clip") + x.at[labels].get(mode="fill", fill_value=0)
        window = jax.lax.dynamic_slice(x, (labels[1],), (2,))
        return jnp.sum(curve + asked) + jnp.sum(places) + jnp.sum(window) + jnp.median(x)

    assert not strays(density, LABELS + 1)


def test_padding_that_a_mask_keeps_out_passes():
    def density(x, labels):
        is_row, terms = labels < 3, x[labels] ** 2
        return -jnp.sum(jnp.where(is_row, terms, 0) + is_row.astype(float) * terms)

    assert not strays(density, np.array([0, 1, 2, 999]))


def test_the_line_is_that_of_the_index_which_matters():
    def density(x, labels):
        harmless = jnp.where(labels < 3, x[labels], 0)
        return plain(x, labels) + jnp.sum(harmless * x[labels - 1])

    assert stray_line(target_of(density, START, LABELS + 1), DRAWS).endswith("(plain)")


@pytest.mark.parametrize("density", [plain, taken])
def test_sample_raises_and_names_the_line(density):
    def logdensity(x):
        return density(x, LABELS + 1) - x @ x

    with pytest.raises(RuntimeError, match=r"Labels must count from 0(.|\n)*test_inspection\.py"):
        aimm.sample(logdensity, START, key=KEY)
    with pytest.warns(aimm.SamplingWarning, match="out of range"):
        result = aimm.sample(logdensity, START, key=KEY, throw=False)
    assert result.status & aimm.Status.INDEX_OUT_OF_RANGE and np.isnan(result.log_evidence)


RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(30, 30)), RNG.normal(size=30)
WIDE_START, POINTS = aimm.Normal(np.zeros(30), 2.0), 2 * RNG.normal(size=(64, 30))


def linear_model(backward):
    product = jax.custom_vjp(lambda x: jnp.matmul(MATRIX, x))
    product.defvjp(lambda x: (product(x), None), lambda _, c: (jnp.matmul(backward, c),))
    return lambda x: -jnp.sum((product(x) - Y) ** 2 + x**2) / 2


def scaled_tangent(factor):
    square = jax.custom_jvp(lambda x: x @ x)
    square.defjvp(lambda x, t: (square(*x), factor * 2 * x[0] @ t[0]))
    return lambda x: -square(x)


def is_contradicted(logdensity):
    target = target_of(logdensity, WIDE_START)
    assert doubts_gradient(target.density)
    return contradicts_gradient(target, POINTS)[0]


def test_a_wrong_rule_is_found_and_the_mended_one_is_seen_at_once():
    assert is_contradicted(linear_model(MATRIX))
    assert not is_contradicted(linear_model(MATRIX.T))


@pytest.mark.usefixtures("float32")
def test_a_rough_gradient_passes_where_a_factor_or_a_sign_does_not():
    found = [bool(is_contradicted(scaled_tangent(factor))) for factor in (1, 1.03, 0.5, -1, 0)]
    assert found == [False, False, True, True, True]


def test_a_rule_is_found_behind_a_wrapper():
    @jax.custom_gradient
    def square(x):
        return x @ x, lambda cotangent: cotangent * x

    assert is_contradicted(lambda x: -square(x))


def test_the_rules_of_jax_are_not_doubted():
    assert not doubts_gradient(target_of(lambda x: -jnp.logaddexp(x, -x).sum(), WIDE_START).density)


def test_sample_names_a_wrong_gradient_before_it_searches():
    with pytest.raises(RuntimeError, match="gradient of `logdensity` is wrong"):
        aimm.sample(linear_model(MATRIX), WIDE_START, key=KEY)


@pytest.mark.slow
def test_a_gradient_that_was_stopped_is_done_without():
    def logdensity(x):
        return -jnp.sum((jax.lax.stop_gradient(x) - 3) ** 2) * 50

    result = aimm.sample(logdensity, aimm.Normal(np.zeros(2), 2.0), key=KEY)
    assert_evidence(result, np.log(np.pi / 50))
    assert_moments(result.draws, 3, 0.1)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_solver_that_raises_gets_advice():
    def logdensity(x):
        return -(eqx.error_if(x, x > 3, "The maximum number of solver steps was reached") ** 2)

    with pytest.raises(RuntimeError, match=r"solver steps was reached(.|\n)*`throw=False`"):
        aimm.sample(logdensity, aimm.Normal(0.0, 2.0), key=KEY)


def infinite_beyond(x, edge):
    return jnp.where(x > edge, jnp.inf, -(x**2) / 2)


@pytest.mark.parametrize(("edge", "is_pole"), [(0.1, True), (5.0, True), (30.0, False)])
def test_a_pole_is_where_the_density_has_not_yet_fallen_away(edge, is_pole):
    target = target_of(infinite_beyond, aimm.Normal(0, 2), edge)
    values, counters = jax.jit(lambda target, x: target.evaluate(x))(
        target, np.array([[0.0], [50.0]])
    )
    assert counters.num_infinite == 1
    assert (
        bool(excuse_overflow(target, counters, np.array([[0.0], [50.0]]), values).num_infinite)
        == is_pole
    )


@pytest.mark.parametrize("start_sd", [2, 30])
def test_a_regression_whose_variance_underflows_far_away(float32, start_sd):
    rng = np.random.default_rng(0)
    x = rng.normal(100, 15, 400)
    y = 26 + 0.6 * x + 18 * rng.normal(size=400)
    fit = np.polyfit(x, y, 1)[::-1]
    for seed in range(5):
        start = aimm.Normal(np.zeros(3), start_sd)
        result = aimm.sample(regression, start, key=jax.random.key(seed), args=(x, y))
        assert result.ok
        assert_mean(result.draws[..., :2], fit)


def regression(p, data):
    x, y = data
    return jnp.sum(norm.logpdf(y, p[0] + p[1] * x, jnp.exp(p[2]))) + jnp.sum(
        norm.logpdf(p, 0.0, 1e3)
    )
