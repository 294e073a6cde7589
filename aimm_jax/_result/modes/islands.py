"""Islands of a cloud: parts that no chain of neighbours joins above some level of the density.

They may have any shape, but only in a few dimensions do neighbours tell near from far.
"""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, spatial
from scipy.sparse import csgraph

from .cloud import Cloud, Ellipsoid

# Each point is joined to this many others above the level. A thread of n points then breaks by
# chance about once in 3^16 / n times.
_NUM_NEIGHBOURS = 16
# They are sought among this many of the nearest, which suffices at the highest level.
_NUM_CANDIDATES = 64
# The shares of the points that lie under each level. Higher levels would count mere ripples.
_LEVELS = (0.0, 0.03, 0.1, 0.25, 0.45, 0.65)
# The metric is fitted to this share of the points, the highest, since tails may be heavy.
_BULK = 0.9
# Points in the graph of a whole cloud, times the dimension: neighbours cost more and tell less as
# that grows. A part takes the square root of its share, so all parts cost about as much again.
_GRAPH_SIZE, _LEAST_POINTS = 9000, 250


def islands(cloud: Cloud, share: float) -> Int[np.ndarray, " n"] | None:
    """The island that each point climbs to, or None. The cloud is this `share` of a whole one."""
    size = _GRAPH_SIZE * math.sqrt(share) / max(cloud.points.shape[1], 2)
    few = cloud.thinned(max(int(size), _LEAST_POINTS))
    n = len(few)
    if n <= _NUM_CANDIDATES:
        return None
    few = few[np.argsort(-few.heights, kind="stable")]
    ellipsoid = Ellipsoid.of(few.points[: int(_BULK * n)])
    whitener = ellipsoid.whitener()
    tree = spatial.KDTree((few.points - ellipsoid.centre) @ whitener)
    nearest = np.asarray(tree.query(tree.data, _NUM_CANDIDATES)[1])
    for level in _LEVELS:
        labels = _components(nearest, n - int(level * n))
        if labels.max() > 0:
            labels = _climb(labels, nearest, tree.data)
            return labels[tree.query((cloud.points - ellipsoid.centre) @ whitener)[1]]
    return None


def _components(nearest: Int[np.ndarray, "n k"], num_above: int) -> Int[np.ndarray, " n"]:
    """Number the components of the first `num_above` points; -1 for the rest, and for crumbs."""
    is_above = nearest[:num_above] < num_above
    # A point is its own nearest.
    rows, places = np.nonzero(is_above & (is_above.cumsum(axis=1) <= _NUM_NEIGHBOURS + 1))
    edges = np.ones(len(rows)), (rows, nearest[rows, places])
    graph = sparse.csr_array(edges, shape=(len(nearest),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    is_large = np.bincount(labels) > _NUM_NEIGHBOURS
    return np.where(is_large, is_large.cumsum() - 1, -1)[labels]


def _climb(
    labels: Int[np.ndarray, " n"], nearest: Int[np.ndarray, "n k"], points: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """From the top down, give each point without a label that of the nearest point with one."""
    labels, has_one = labels.copy(), labels >= 0
    nearest_island = labels[has_one][spatial.KDTree(points[has_one]).query(points)[1]]
    for i in np.flatnonzero(~has_one):
        around = labels[nearest[i]]
        labels[i] = around[np.argmax(around >= 0)] if around.max() >= 0 else nearest_island[i]
    return labels
