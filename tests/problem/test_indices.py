import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._problem.indices import stray_indices
from tests.checks import KEY, target_of

START = aimm.Normal(np.zeros(3), 1.0)
LABELS = np.array([0, 2, 1, 2])


def plain(x, labels):
    return -jnp.sum(x[labels] ** 2)


def nested(x, labels):
    return jax.jit(jax.checkpoint(plain))(jax.nn.relu(x), jnp.clip(labels, -9, 9))


def scanned(x, labels):
    return jax.lax.scan(lambda total, label: (total - x[label] ** 2, None), 0.0, labels)[0]


def counted(x, labels):
    return jax.lax.fori_loop(0, len(labels), lambda i, total: total - x[labels[i]] ** 2, 0.0)


def mapped(x, labels):
    return jnp.sum(jax.vmap(lambda label: jnp.outer(x[:2], x)[1, label])(labels))


def of_data(x, labels):
    return -jnp.sum((x[0] - jnp.arange(3.0)[labels]) ** 2)


@pytest.mark.parametrize("density", [plain, nested, scanned, counted, mapped, of_data])
def test_an_index_past_either_end_is_found_with_its_line(density):
    def found(labels):
        return stray_indices(target_of(density, START, labels))

    assert found(LABELS) == found(LABELS - 3) == ""
    assert "3 where the last is 2, at " in found(LABELS + 1)
    assert "-4 where the last is 2" in found(LABELS - 4)
    assert "test_indices.py" in found(LABELS + 1)


def test_a_sum_by_labels_from_one_is_found_and_one_that_drops_padding_is_not():
    def density(x, labels):
        return -jnp.sum(jax.ops.segment_sum(x[0] * jnp.ones(4), labels, 3) ** 2)

    assert "3 where the last is 2" in stray_indices(target_of(density, START, LABELS + 1))
    assert stray_indices(target_of(density, START, np.array([0, 1, 3, -1]))) == ""


def test_clamping_that_is_meant_passes():
    def density(x, labels):
        knots = jnp.arange(3.0)
        curve = jnp.interp(3.0 * labels.astype(float), knots, x) + jnp.interp(x[0], knots, knots)
        return jnp.sum(curve + x.at[labels].get(mode="clip"))

    assert stray_indices(target_of(density, START, LABELS + 1)) == ""


def test_a_density_with_no_index_compiles_nothing(caplog):
    target = target_of(lambda x: -jnp.sum(x[1:] ** 2) - x[0] ** 2 - x[-1], START)
    with jax.log_compiles():
        assert stray_indices(target) == ""
    assert "Compiling" not in caplog.text


def test_sample_warns_before_it_runs():
    labels = LABELS + 1
    with pytest.raises(aimm.SamplingWarning, match="Labels must count from 0"):
        aimm.sample(lambda x: plain(x, labels), START, key=KEY)
