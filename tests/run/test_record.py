import chex
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from aimm_jax._base.staging import replace
from aimm_jax._moves.independence import Block
from aimm_jax._run.record import Record, has_lingered, thinned, write


@pytest.mark.parametrize(("subchains", "thin"), [(1, 1), (1, 3), (3, 1), (3, 2)])
def test_each_subchain_is_thinned_and_laid_out_in_order(subchains, thin):
    record, width = Record.empty(1, 8, 1, np.int32(thin), subchains), np.int32(subchains)
    while (left := record.remaining(width)) > 0:
        steps = int(record.num_transitions) + jnp.arange(6.0)[None]
        block = Block(steps[..., None], steps, steps % 2 == 0, steps, np.int32(min(left, 6)))
        record = write(record, replace(block, diverged=steps % 5 == 0), width)
    steps = np.arange(int(record.num_transitions))
    expected = steps.reshape(-1, subchains)[thin - 1 :: thin].T.ravel()[:8]
    np.testing.assert_array_equal(record.in_order(8, width).log_target[0], expected)
    diverged = (steps % 5 == 0).reshape(-1, thin, subchains).any(axis=1).T.ravel()[:8]
    np.testing.assert_array_equal(record.in_order(8, width).diverged[0], diverged)
    assert int(record.num_accepted) == np.sum(steps % 2 == 0)
    assert record.evidence.log_value == pytest.approx(special.logsumexp(steps) - np.log(len(steps)))


def filled(record, width, held):
    while (left := record.remaining(width)) > 0:
        steps = int(record.num_transitions) + jnp.arange(600.0)[None]
        given = steps[..., None], steps, steps > 0, 0 * steps, np.int32(min(left, 600)), held(steps)
        record = write(record, Block(*given, diverged=steps % 7 == 0), width)
    return record


def test_a_record_that_lingered_goes_on_as_if_it_had_been_thinned_all_along():
    def once(steps):
        return jnp.where(steps < 90, 5.0, 0.0)

    width = np.int32(3)
    short, long = (filled(Record.empty(1, 6003, 1, np.int32(t), 3), width, once) for t in (1, 4))
    assert has_lingered(short, width) and not has_lingered(long, width)
    neck = filled(Record.empty(1, 6003, 1, np.int32(1), 3), width, lambda steps: once(steps / 20))
    assert not has_lingered(neck, width)
    for _ in range(2):
        short = filled(thinned(short, width), width, once)
    chex.assert_trees_all_close(short, long)
