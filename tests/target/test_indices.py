import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._target.inspection import NUM_DRAWS, inspect, stray_line
from tests.checks import KEY, target_of

START = aimm.Normal(np.zeros(3), 1.0)
LABELS = np.array([0, 2, 1, 2])
DRAWS = np.random.default_rng(0).normal(size=(NUM_DRAWS, 3))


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

    with pytest.raises(RuntimeError, match=r"Labels must count from 0(.|\n)*test_indices\.py"):
        aimm.sample(logdensity, START, key=KEY)
    with pytest.warns(aimm.SamplingWarning, match="out of range"):
        result = aimm.sample(logdensity, START, key=KEY, throw=False)
    assert result.status & aimm.Status.INDEX_OUT_OF_RANGE and np.isnan(result.log_evidence)
