"""The flow of a density without a gradient, from the walkers alone."""

import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import assign, loop, matmul, solve, xp
from ..._base.numerics import count, finite, select
from ..._base.programs import portable
from ..._mixture.curved import TriangularMap
from ..._mixture.regression import MOST_FITTED, Sample, regress

# Squared correlations below this are taken for noise.
_NOISE = 0.01
# A coordinate is a parent if its influence is over this.
_CLEAR = 0.03
# One link counts for at most this, so that the scale of many comes before the partner of one.
_MOST_LINK = 0.12
# A square that explains this much of a residual, for what it leaves, counts half.
_SLIGHT = 0.3
# This share of each variance is added to it, to give a covariance full rank.
_RIDGE = 1e-6
# There is no earlier fit to begin from.
_PASSES = 6

Rows = Float[Array, "n d"]


@portable
def fit_to_walkers(walkers: Rows) -> TriangularMap:
    """It is straight if the fit fails."""
    (n, d), centre, sds = walkers.shape, xp.mean(walkers, axis=0), xp.std(walkers, axis=0)
    u = xp.asarray((walkers - centre[None]) / sds[None], float)
    residuals = solve(matmul(u.T, u) / n + _RIDGE * xp.eye(d), u.T).T
    order, number = _parents_first(u, residuals, min(MOST_FITTED, d - 1))
    straight = TriangularMap.straight(centre, xp.diag(sds))
    flow = regress(
        Sample(walkers, None, xp.zeros(n)), order, number, straight, np.int32(_PASSES)
    ).flow
    return select(xp.all(xp.isfinite(flow.inverse(walkers)[1])), flow, straight)


def _parents_first(u: Rows, residuals: Rows, most: int) -> tuple[Int[Array, " d"], Int[Array, ""]]:
    """An order of the coordinates and the number of parents, from standardised points `u` and each
    coordinate's residual given the others.

    A parent sets the others' spread, as a scale does, or shifts them by its square. Each is
    regressed out once chosen, so that a coordinate which only follows it is not chosen too.
    """
    n, d = u.shape
    others = 1 - xp.eye(d)

    def correlations(a: Rows, b: Rows) -> Float[Array, "d d"]:
        a, b = (
            finite((x - xp.mean(x, 0, keepdims=True)) / xp.std(x, 0, keepdims=True)) for x in (a, b)
        )
        return matmul(a.T, b) / n

    # A parent's square predicts a bent coordinate almost wholly, and the reverse is never so.
    squares = u**2 - 1
    slopes = matmul(residuals.T, squares) / n
    unexplained = xp.var(squares - matmul(u, slopes), axis=0) + 1e-3
    gains = slopes.T**2 / xp.var(residuals, axis=0)[None] / unexplained[:, None]
    # Many slight shifts would outweigh a scale, which matters more.
    shifts = 2 * xp.log1p(gains) * gains / (gains + _SLIGHT)

    def choose(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, links = carry
        spreads = xp.minimum(2 * links[1] ** 2, _MOST_LINK)
        influence = finite(xp.sum(xp.maximum(spreads + shifts - _NOISE, 0) * others, axis=1))
        best = xp.argmax(xp.where(places == most, influence, -1))
        share = links[0, :, best] / xp.maximum(links[0, best, best], _NOISE)
        place = xp.where(influence[best] > _CLEAR, xp.sum(places < most, dtype=np.int32), most)
        return assign(places, best, place), links - share[None, :, None] * links[:, best][:, None]

    links = xp.stack([correlations(u, x) for x in (u, xp.abs(residuals))])
    places = loop(most, choose, (xp.full(d, most, np.int32), links))[0]
    return xp.argsort(places, stable=True).astype(np.int32), count(places < most)
