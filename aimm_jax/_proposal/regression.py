"""Fitting the flow by regression, to positions and the gradients at them.

Given its parents, a child's score is exact, so under a right model it leaves no noise, and least
squares finds in one step what a descent finds in thousands. With y the standardised residual and h
its score, y + h is the error of the shift at every point, and (y² − h²) / 4 that of the log scale.
A parent's own score is not known, so it is fitted by y alone, as every coordinate of a density
without a gradient is.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import (
    assign,
    cholesky,
    columns,
    finite,
    invert,
    is_numpy,
    loop,
    matmul,
    ndtri,
    solve,
    take,
    xp,
)
from .._base.staging import AbstractCarried, replace, when
from .curved import CURVES, MEAN_ROOT, STEPS, TriangularMap, features
from .metric import fisher_fit

# A parent is fitted with more noise than a child, so more of them would lose more than they gain.
MOST_FITTED = 6
# When a, b, c and L are fitted, so many passes fit e to what is left.
_INNER_PASSES = 3
# The weight of the prior that a curve is straight, in points: for a child, and for a parent.
_SHIFT_PRIOR = 1.0, 20.0
# The same for one step of a log scale, which keeps a lone point from steering it.
_SCALE_PRIOR = 10.0
# A coordinate whose variance is over this many times its variance given the others has no a or b.
_MOST_INFLATION = 10.0
# A straight line is all but free.
_LINE_PRIOR = 0.01
# So many roundings of its diagonal keep a Gram matrix positive. Later passes undo that bias.
_JITTER = 30
# The points seldom show how far a parent's tail goes, so this is added to that reciprocal.
_SPARE_TAIL = 0.03

Rows = Float[Array, "n d"]


class Sample(AbstractCarried):
    """Points with the gradient of log π at each, and log weights that make them a sample of π."""

    position: Rows
    gradient: Rows | None
    log_weights: Float[Array, " n"]


class Regression(AbstractCarried):
    """A fitted flow, and the widest sd in its latent space.

    It leaves a share of each child's score `unexplained`, and a `misfit` of all together. A child's
    `ties` are the log of the factor by which it would narrow the other children, as a parent.
    The `errors` are y + h.
    """

    flow: TriangularMap
    widest: Float[Array, ""]
    misfit: Float[Array, ""]
    unexplained: Float[Array, " d"]
    ties: Float[Array, " d"]
    errors: Rows


class _Terms(AbstractCarried):
    """The coefficients of a and c, with c after L, and of b; L and L⁻¹; and each point's shift."""

    shifts: Float[Array, "d a+c"]
    outer: Float[Array, "features d"]
    factor: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    widest: Float[Array, ""]
    mean: Rows


class _Design:
    """The features of the first `number` coordinates, and which of them each coordinate sees.

    Scales are lines and hinges, which go on being right beyond the points. The shifts have a
    parabola too, and the outer one the products.
    """

    def __init__(self, u: Rows, slots: int, number: Int[Array, ""]) -> None:
        # NumPy need not compute the features that nothing sees.
        used = np.arange(int(number) if is_numpy() else min(MOST_FITTED, slots))
        line, square, *hinges = (1 + curve * slots + used for curve in range(CURVES))
        steps = range(min(STEPS, slots))
        products = [1 + (CURVES + step) * slots + used[step + 1 :] for step in steps]
        self.scales = np.concatenate([[0], line, *hinges])
        self.outer = np.concatenate([self.scales, square, *products])
        self.inner = np.concatenate([[0], line, square, *hinges[1:]])
        self.all, self._slots = features(u[:, :slots]), slots
        self._visible = xp.minimum(xp.arange(u.shape[1], dtype=np.int32), number)

    def sees(self, which: np.ndarray) -> Float[Array, "d features"]:
        """1 where a coordinate may depend on a feature: the constant, or one of an earlier
        parent."""
        parent: Any = np.where(which == 0, -1, (which - 1) % self._slots).astype(np.int32)
        return (parent[None] < self._visible[:, None]).astype(float)

    def is_curved(self, which: np.ndarray) -> np.ndarray:
        """Whether each feature is neither the constant nor a line."""
        return which > self._slots


def regress(
    sample: Sample,
    order: Int[Array, " d"],
    number: Int[Array, ""],
    earlier: TriangularMap,
    passes: Int[Array, ""] | np.int32,
) -> Regression:
    """The flow whose parents are the first `number` coordinates in this `order`. Its scales set out
    from those of an `earlier` one. It is NaN if the fit fails.

    The first pass fits the shifts, the last settles them, and those between fit b too.
    """
    x = xp.asarray(sample.position, float)
    d, slots = x.shape[1], len(earlier.tilt)
    centre = xp.mean(x, axis=0)
    offsets = x - centre[None]
    unit = xp.sqrt(xp.mean(offsets**2, axis=0))
    # The first parent keeps its direction, and is scaled to an sd of 1 along it.
    former = xp.argsort(earlier.order)[order]
    lean = earlier.tilt[0][former] * (earlier.unit[order[0]] / earlier.unit[order])
    first_parent = offsets[:, order[0]] + matmul(offsets, take(lean, xp.argsort(order)))
    unit = assign(unit, order[0], xp.sqrt(xp.mean(first_parent**2)))
    tilt = assign(xp.zeros(earlier.tilt.shape), 0, lean * unit[order] / unit[order[0]])
    frame = replace(earlier, centre=centre, unit=unit, order=order, tilt=tilt)
    u = frame.framed(x)
    is_child = (xp.arange(d, dtype=np.int32) >= number) & (sample.gradient is not None)
    gradient = 0 * x if sample.gradient is None else xp.asarray(sample.gradient, float)
    score = columns(gradient * unit[None], order)
    score = xp.where(is_child[None], score - score[:, :1] * tilt[:1], 0)
    # A coordinate that is flat between walls has no score to learn from.
    is_child &= xp.any(score != 0, axis=0)
    is_parent = xp.arange(d, dtype=np.int32) < number

    design = _Design(u, slots, number)
    scales, outer, inner = (design.all[:, c] for c in (design.scales, design.outer, design.inner))
    smooth = _smoother(design, scales)
    shift = _shifter(design, outer, inner, is_child)

    def gap(own: Rows, dual: Rows) -> Rows:
        """About twice the error of a log scale, from a square and its counterpart in the scores."""
        return xp.where(is_child[None], (own - dual) / 2, own - 1)

    def improve(i: Array, terms: _Terms) -> _Terms:
        shrink = xp.exp(-matmul(scales, terms.outer))
        residual, pull = (u - terms.mean) * shrink, score / shrink

        def reshape(terms: _Terms) -> _Terms:
            factor, widest = _linear_map(residual, pull, is_child, is_parent)
            return replace(terms, factor=factor, inverse=invert(factor), widest=widest)

        def rescale(terms: _Terms) -> _Terms:
            """Newton's step, in which correlated coordinates hold one another back."""
            precision = matmul(terms.inverse.T, terms.inverse)
            gaps = gap(residual * matmul(residual, precision), pull * spread)
            damping = solve(xp.eye(d) + covariance * precision, 2 * xp.eye(d))
            inflation = xp.diagonal(covariance) * xp.diagonal(precision)
            sizes = xp.where(is_child[None], residual * pull / xp.sqrt(inflation)[None], 1)
            outer = terms.outer + smooth(_step(matmul(gaps, damping), sizes))
            return replace(terms, outer=outer * freedom[None])

        # Until the shifts are about right L is not, and the scores would only add noise.
        terms = when(i > 0, reshape, terms)
        covariance = matmul(terms.factor, terms.factor.T)
        spread = when(i > 0, lambda _: matmul(pull, covariance), 0 * pull)
        variances = xp.minimum(xp.diagonal(covariance), xp.where(i > 0, 1, last_variances))
        freedom = xp.where(i > 0, _freedom(terms.factor), at_first)
        shifts, mean = shift(terms.shifts, shrink, u * shrink + spread, variances, freedom)
        terms = replace(terms, shifts=shifts, mean=mean)
        return when((i > 0) & (i < passes - 1), rescale, terms)

    blank, eye = xp.zeros((d, len(design.outer) + len(design.inner))), xp.eye(d)
    first = smooth(columns(finite(earlier.log_scales(x)), order))
    at_first = xp.where(is_parent, 1, _freedom(earlier.factor)[former])
    last_variances = (xp.sum(earlier.factor**2, axis=1))[former] * (earlier.unit / unit)[order] ** 2
    terms = loop(passes, improve, _Terms(blank, first, eye, eye, xp.ones(()), 0 * u))
    shrink = xp.exp(-matmul(scales, terms.outer))
    y, h = matmul((u - terms.mean) * shrink, terms.inverse.T), matmul(score / shrink, terms.factor)

    def rescale_inside(_: Array, carry: tuple[Array, Rows, Rows]) -> tuple[Array, Rows, Rows]:
        step = smooth(_step(gap(carry[1] ** 2, carry[2] ** 2), xp.where(is_child[None], y * h, 1)))
        grow = xp.exp(matmul(scales, step))
        return carry[0] + step, carry[1] / grow, carry[2] * grow

    innermost, y, h = loop(_INNER_PASSES, rescale_inside, (0 * first, y, h))
    shapes = _shapes(xp.clip(y, -_MOST_SDS, _MOST_SDS).T.flatten().reshape(d, -1))
    offset, stretch, skew, tails = fit_margins(
        y, shapes, y + h, sample.log_weights, is_child, slots
    )

    a, c = terms.shifts[:, : len(design.outer)], terms.shifts[:, len(design.outer) :]
    parts = (
        (design.outer, a.T),
        (design.scales, terms.outer),
        (design.inner, matmul(terms.inverse, c).T),
        (design.scales, innermost),
    )
    empty = xp.zeros((len(earlier.weights), d))
    weights = xp.stack([assign(empty, rows, values) for rows, values in parts], axis=1)
    constant = weights[0] + xp.stack([empty[0], empty[0], offset, xp.log(stretch)])
    flow = replace(
        frame,
        factor=terms.factor,
        weights=assign(weights, 0, constant),
        skew=skew[None],
        tails=(tails + xp.where(is_parent, _SPARE_TAIL, 0)[None])[:, None],
    )
    errors = xp.where(is_child[None], without_margins(shapes, y + h), 0)
    directions = terms.factor / xp.linalg.norm(terms.factor, axis=1, keepdims=True)
    misfits, left = (
        xp.where(is_child, xp.mean(xp.abs(x - xp.mean(x, axis=0, keepdims=True)), axis=0) ** 2, 0)
        for x in (y + h, matmul(errors, directions.T))
    )
    squares = (1 - xp.eye(d)) * matmul(directions, directions.T) ** 2
    ties, places = -xp.sum(xp.log1p(-xp.minimum(squares, 1 - 1e-6)), axis=1), xp.argsort(order)
    return Regression(
        flow, terms.widest, xp.sum(misfits), take(left, places), take(ties, places), y + h
    )


def _freedom(factor: Float[Array, "d d"]) -> Float[Array, " d"]:
    """Near 1, or near 0 for a coordinate that others all but fix. Its own a and b are fitted with
    errors of their own, which would be far wider than the ridge that they share."""
    inflation = xp.sum(factor**2, axis=1) * xp.sum(invert(factor) ** 2, axis=0)
    return 1 / (1 + ((inflation - 1) / _MOST_INFLATION) ** 4)


def _step(gap: Rows, size: Rows) -> Rows:
    """A log scale that is δ too small makes a gap of |y h| sinh 2δ. No point asks for much more
    than δ, so that one which lies far out cannot set the passes swinging."""
    return 0.6 * gap / xp.sqrt(size**2 + 0.1 + 0.33 * gap**2)


def _jitter(matrix: Array) -> float:
    return _JITTER * float(np.finfo(matrix.dtype).eps)


def regularised(gram: Array, sees: Array, prior: Array) -> Array:
    """Each coordinate's normal equations, in which a feature that it does not see gets zero."""
    diagonal = prior + _jitter(gram) * xp.diagonal(gram, axis1=1, axis2=2)
    return gram * sees[:, :, None] * sees[:, None] + diagonal[:, None] * xp.eye(sees.shape[1])[None]


def _smoother(design: _Design, scales: Array) -> Callable[[Rows], Float[Array, "features d"]]:
    """From a target for each coordinate to the coefficients of its part that has mean zero."""
    sees, curved = design.sees(design.scales), design.is_curved(design.scales) + _LINE_PRIOR
    gram = regularised(
        matmul(scales.T, scales)[None], sees, _SCALE_PRIOR * xp.asarray(curved[None], float)
    )
    inverses = solve(gram, sees[:, None] * xp.eye(sees.shape[1])[None])

    def smooth(targets: Rows) -> Array:
        sums = matmul((targets - xp.mean(targets, axis=0, keepdims=True)).T, scales)
        return xp.sum(inverses * sums[:, None], axis=2).T

    return smooth


def _shifter(
    design: _Design, outer: Array, inner: Array, is_child: Bool[Array, " d"]
) -> Callable[[Array, Rows, Rows, Array, Array], tuple[Array, Rows]]:
    """A step of weighted least squares for a and c together, which makes a·`shrink` + c
    approach the `targets`. It gives the coefficients, and a + c / `shrink` at each point.

    A deep neck is narrow, so its few points weigh the most.
    """
    sees = xp.concatenate([design.sees(design.outer), design.sees(design.inner)], axis=1)
    # The inner shift has a line only where the outer one's will not do.
    curved = np.append(design.is_curved(design.outer), design.inner > 0) + _LINE_PRIOR
    prior = xp.where(is_child, *_SHIFT_PRIOR)[:, None] * xp.asarray(curved, float)[None]
    k, d = outer.shape[1], len(sees)
    # Each product of two features is made once, and `places` says where.
    pairs = np.stack(np.meshgrid(*[np.append(design.outer, design.inner)] * 2))[:, :k]
    pairs, places = np.unique(np.sort(pairs, axis=0).reshape(2, -1), axis=1, return_inverse=True)
    products, places = (
        take(design.all.T, pairs[0]) * take(design.all.T, pairs[1]),
        places.reshape(k, -1),
    )
    corner = xp.broadcast_to(matmul(inner.T, inner), (d, inner.shape[1], inner.shape[1]))

    def predict(shifts: Array, shrink: Rows) -> Rows:
        return matmul(outer, shifts[:, :k].T) * shrink + matmul(inner, shifts[:, k:].T)

    def step(
        shifts: Array, shrink: Rows, targets: Rows, variances: Array, freedom: Array
    ) -> tuple[Array, Rows]:
        errors = targets - predict(shifts, shrink)
        own = matmul(products, shrink**2).T[:, places[:, :k]]
        cross = matmul(products, shrink).T[:, places[:, k:]]
        gram = xp.block([[own, cross], [xp.swapaxes(cross, 1, 2), corner]])
        sums = xp.concatenate([matmul((errors * shrink).T, outer), matmul(errors.T, inner)], axis=1)
        held = (1 / freedom - 1)[:, None] * (np.arange(len(curved)) < k)[None].astype(float)
        ridge = (prior + held / _LINE_PRIOR) * variances[:, None]
        right = ((sums - ridge * shifts) * sees)[..., None]
        shifts = shifts + solve(regularised(gram, sees, ridge), right)[..., 0]
        return shifts, predict(shifts, shrink) / shrink

    return step


def _linear_map(
    residual: Rows, pull: Rows, is_child: Bool[Array, " d"], is_parent: Bool[Array, " d"]
) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """L, which leaves the parents uncorrelated, and the widest sd in its units. It is the Fisher
    fit, or the covariance where there are no scores."""
    rows = [(x - xp.mean(x, axis=0, keepdims=True)) / len(x) ** 0.5 for x in (residual, pull)]
    spread, scores = (matmul(x.T, x) for x in rows)
    is_linked = xp.eye(len(spread), dtype=bool) | (~is_parent[:, None] & ~is_parent[None])
    spread = xp.where(is_linked, spread, 0)
    own = xp.diag(xp.where(is_child, 0, 1 / xp.diagonal(spread)))
    factor, widest = fisher_fit(spread, scores + own)
    plain = cholesky(spread + _jitter(spread) * xp.diag(xp.diagonal(spread)))
    return xp.where(xp.any(is_child), factor, plain), xp.where(xp.any(is_child), widest, 1)


# The skew and the tails of each of the flow's margins, from standardised residuals y.

# The limits of a margin's skew, and of the reciprocal of its tail index.
_MOST_SKEW, _MOST_TAIL = 0.8, 0.4
# A residual counts as at most so many sds, and a stretch lies between the other two.
_MOST_SDS, _LEAST_STRETCH, _MOST_STRETCH = 4, 0.3, 3.0


def _shapes(z: Float[Array | np.ndarray, "k *n"], xp: ModuleType = xp) -> Any:
    """What an offset, a stretch, a skew and each tail add to a margin, to first order."""
    cubes = z**2 * z / 4
    left, right = xp.minimum(cubes, 0), xp.maximum(cubes, 0)
    return xp.stack([xp.ones_like(z), z, xp.sqrt(z**2 + 2) - MEAN_ROOT, left, right], axis=1)


@functools.cache
def _information() -> np.ndarray:
    """Fisher's, of the `_shapes` of a standard normal: the mean of φ φᵀ + φ′ φ′ᵀ."""
    z = scipy.special.ndtri((np.arange(4096) + 0.5) / 4096)
    shapes = _shapes(z, np)
    slopes = (_shapes(z + 1e-6, np) - shapes) / 1e-6
    return (shapes.T @ shapes + slopes.T @ slopes) / len(z)


def fit_margins(
    y: Rows,
    shapes: Float[Array, "d 5 n"],
    errors: Rows,
    log_weights: Float[Array, " n"],
    is_child: Bool[Array, " d"],
    slots: int,
) -> tuple[Array, ...]:
    """Each margin's offset, stretch, skew and tails: a child's by a Newton step on its scores, and
    a parent's from its weighted quantiles, since warm-up pushes it into its tails."""
    (n, d), information = y.shape, xp.asarray(_information(), float)
    errors = xp.clip(errors, -_MOST_SDS, _MOST_SDS).T * is_child[:, None].astype(float)
    sums = information[None, 1] + matmul(shapes, errors[..., None])[..., 0] / n
    grams = xp.broadcast_to(information, (d, *information.shape))

    ranks = xp.argsort(y[:, :slots].T, axis=1)
    masses = take(xp.exp(log_weights - xp.max(log_weights)), ranks)
    masses /= xp.sum(masses, axis=1, keepdims=True)
    shapes = _shapes(ndtri(xp.clip(xp.cumsum(masses, axis=1) - masses / 2, 1e-6, 1 - 1e-6)))
    ordered = xp.take_along_axis(y[:, :slots].T, ranks, axis=1)[..., None]
    by_rank = matmul(shapes, xp.concatenate([xp.swapaxes(shapes, 1, 2), ordered], axis=2)) / n
    both = xp.concatenate([grams, sums[..., None]], axis=2)
    both = assign(both, slice(slots), xp.where(is_child[:slots, None, None], both[:slots], by_rank))

    # No tail is lighter than a normal's, so the other three make up for one that would be.
    free = solve(both[..., :5], both[..., 5:])
    cubes = xp.clip(free[:, 3:], 0, _MOST_TAIL * xp.abs(free[:, 1:2]))
    rest = both[:, :3, 5:] - matmul(both[:, :3, 3:5], cubes)
    offset, stretch, lean = solve(both[:, :3, :3], rest)[..., 0].T
    stretch = xp.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)
    skew = xp.clip(lean / stretch, -_MOST_SKEW, _MOST_SKEW)
    slopes = stretch[None] * xp.stack([1 - skew, 1 + skew])
    return offset, stretch, skew, xp.minimum(cubes[..., 0].T / slopes, _MOST_TAIL)


def without_margins(shapes: Float[Array, "d 5 n"], errors: Rows) -> Rows:
    """What is left of the `errors` in the scores, once each margin's own shape has explained what
    it can. That shape is no reason to make a coordinate a parent."""
    gram = matmul(shapes, xp.swapaxes(shapes, 1, 2)) + xp.eye(shapes.shape[1])[None]
    own = solve(gram, matmul(shapes, errors.T[..., None]))
    return errors - matmul(xp.swapaxes(own, 1, 2), shapes)[:, 0].T
