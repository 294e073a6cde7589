import numpy as np
import pytest
from scipy import stats

from aimm_jax._result.basins import Cloud, basins
from tests.result import shapes

SINGLE = {
    "normal in 50 dimensions": lambda rng: shapes.product(rng, stats.norm, 50),
    "cauchy": lambda rng: shapes.product(rng, stats.cauchy, 3),
    "log-normal": lambda rng: shapes.product(rng, stats.lognorm(2), 4),
    "infinite at a wall": lambda rng: shapes.product(rng, stats.gamma(0.3), 2),
    "banana": lambda rng: shapes.curved(rng, 10, lambda x: 10 * x**2),
    "step": lambda rng: shapes.curved(rng, 5, lambda x: 20 * np.tanh(3 * x)),
    "funnel": lambda rng: shapes.funnel(rng, 10),
    "thin ring": lambda rng: shapes.shells(rng, 2, [2], [0], 0.002),
    "spike on the centre": lambda rng: shapes.normals(rng, [1, 1], np.zeros((2, 10)), [1, 0.1]),
}
SEVERAL = {
    "twenty in 4 dimensions": lambda rng: shapes.scatter(rng, 4, 20),
    "six in 16 dimensions": lambda rng: shapes.scatter(rng, 16, 6),
    "oblique in 30 dimensions": lambda rng: shapes.pair(rng, 30, 7),
    "small and far": lambda rng: shapes.pair(rng, 4, 20, weight=0.006),
    "a thousand times narrower": lambda rng: shapes.pair(rng, 3, 8, weight=0.3, scale=1e-3),
    "spike on a flank": lambda rng: shapes.pair(rng, 2, 1, weight=0.3, scale=0.01),
    "phase transition": lambda rng: shapes.normals(
        rng, [100, 1], np.outer([0.03, 0], np.ones(20)), [0.01, 0.1]
    ),
    "two spikes in a slab": lambda rng: shapes.normals(
        rng, [2, 2, 1], np.outer([1.5, -1.5, 0], [1, 0, 0]), [0.01, 0.02, 2]
    ),
    "shells side by side": lambda rng: shapes.shells(rng, 10, [2, 2], [-3.5, 3.5], 0.1),
    "a ring in a ring": lambda rng: shapes.shells(rng, 2, [1, 2], [0, 0], 0.08),
}
each_seed = pytest.mark.parametrize("seed", range(2))


def agreement(found, truth):
    """The share of points in the commonest true mode of their basin."""
    return stats.contingency.crosstab(found, truth).count.max(axis=1).sum() / len(truth)


@each_seed
@pytest.mark.parametrize("name", SINGLE)
def test_one_basin_stays_whole(name, seed):
    points, heights, _ = SINGLE[name](np.random.default_rng(seed))
    assert not basins(Cloud(points, heights)).any()


@each_seed
@pytest.mark.parametrize("name", SEVERAL)
def test_each_basin_gets_its_own_points(name, seed):
    points, heights, truth = SEVERAL[name](np.random.default_rng(seed))
    found = basins(Cloud(points, heights))
    assert found.max() == truth.max()
    # The draws that go astray are fewer than the Monte Carlo error of a weight.
    assert min(agreement(found, truth), agreement(truth, found)) > 1 - 0.5 / len(truth) ** 0.5


@each_seed
@pytest.mark.parametrize(("distance", "count"), [(1.9, 1), (3.2, 2)])
def test_two_normals_are_two_basins_only_with_a_dip_between(distance, count, seed):
    points, heights, _ = shapes.pair(np.random.default_rng(seed), 2, distance)
    assert basins(Cloud(points, heights)).max() + 1 == count
