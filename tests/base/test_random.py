import jax
import numpy as np
import pytest
from scipy import stats

from aimm_jax._base.random import branch, fast_key, normal, onward, to_normal, uniforms


def descendants(key, depth):
    if depth == 0:
        return [key]
    return [key, *(k for child in branch(key, 3) for k in descendants(child, depth - 1))]


@pytest.mark.parametrize("convert", [fast_key, lambda key: key])
def test_branches_of_neighbouring_seeds_give_independent_streams(convert):
    keys = [k for seed in range(3) for k in descendants(convert(jax.random.key(seed)), 3)]
    assert len({tuple(jax.random.key_data(k).tolist()) for k in keys}) == len(keys)
    draws = np.array(list(map(jax.jit(lambda key: normal(key, (4096,))), keys)))
    for values in (draws, draws**2):
        scores = np.corrcoef(values)[np.triu_indices(len(keys), 1)] * np.sqrt(4096)
        assert np.abs(scores).max() < 5.5
        assert abs(scores.std() - 1) < 0.04
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4


def test_keys_carried_onward_and_their_children_give_independent_streams():
    keys = []
    for seed in range(2):
        key = fast_key(jax.random.key(seed))
        for _ in range(8):
            key, now = onward(key, 3)
            keys += [*now, *branch(now[0])]
    draw = jax.jit(lambda key: to_normal(uniforms(key, (2,), (4096,))[1]))
    draws = np.array(list(map(draw, keys)))
    scores = np.corrcoef(draws)[np.triu_indices(len(keys), 1)] * np.sqrt(4096)
    assert np.abs(scores).max() < 5.5 and abs(scores.std() - 1) < 0.05
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
