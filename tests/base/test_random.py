import chex
import jax
import numpy as np
import pytest
from scipy import stats

from aimm_jax._base.random import branch, fast_key, lots, normal, to_normal


def descendants(key, depth):
    if depth == 0:
        return [key]
    return [key, *(k for child in branch(key, 3) for k in descendants(child, depth - 1))]


@pytest.mark.parametrize("convert", [fast_key, lambda key: key])
def test_branches_of_neighbouring_seeds_give_independent_streams(convert):
    keys = [k for seed in range(3) for k in descendants(convert(jax.random.key(seed)), 3)]
    assert len({tuple(jax.random.key_data(k).tolist()) for k in keys}) == len(keys)
    draws = np.array([normal(k, (4096,)) for k in keys])
    for values in (draws, draws**2):
        scores = np.corrcoef(values)[np.triu_indices(len(keys), 1)] * np.sqrt(4096)
        assert np.abs(scores).max() < 5.5
        assert abs(scores.std() - 1) < 0.04
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("rows", [700, 9000])
def test_lots_are_the_same_in_numpy_and_under_jit(rows):
    def draw(key):
        key, (uniforms, noise) = lots(key, (rows,), (rows, 4))
        return uniforms, to_normal(noise), lots(key, (rows,))[1][0]

    key = fast_key(jax.random.key(0))
    uniforms, normals, later = found = draw(key)
    chex.assert_trees_all_close(jax.jit(draw)(key), found, atol=1e-9)
    assert isinstance(normals, np.ndarray) and 0 < uniforms.min() < uniforms.max() < 1
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(uniforms, later)[0, 1]) < 4.5 / np.sqrt(rows)
