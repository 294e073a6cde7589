"""Which coordinates make good parents: those on which the others' shape depends."""

from typing import Any, cast

import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import assign, finite, invert, matmul, select, solve, xp
from .._base.staging import Flag, repeat, replace, when
from .curved import TriangularMap, curves
from .regression import Regression, Rows, Sample, regress, regularised

# Squared correlations below this are taken for noise.
_NOISE = 0.01
# One link counts for at most this, so that the scale of many comes before the partner of one.
_MOST_LINK = 0.12
# A square that explains this much of a residual, for what it leaves, counts half.
_SLIGHT = 0.3
# This share of each variance is added to it, to give a covariance full rank.
_RIDGE = 1e-6


def _standardised(rows: Rows) -> Rows:
    """Each column less its mean, over its sd; zero if it has no spread."""
    return finite((rows - xp.mean(rows, 0, keepdims=True)) / xp.std(rows, 0, keepdims=True))


def influences(points: Rows) -> Float[Array, " d"]:
    """How much each coordinate sets the others' spread, as a scale does, or shifts them by its
    square. Both are judged by the others' residuals, given all the rest."""
    u, (n, d) = _standardised(points), points.shape
    precision = solve(matmul(u.T, u) / n + _RIDGE * xp.eye(d), xp.eye(d))
    residuals = _standardised(matmul(u, precision))
    links = matmul(u.T, _standardised(xp.abs(residuals))) / n
    # A parent's square predicts a curved coordinate almost wholly, and the reverse is never so.
    squares = u**2 - 1
    left = squares - matmul(u, matmul(precision, matmul(u.T, squares) / n))
    gains = (matmul(squares.T, residuals) / n) ** 2 / (xp.var(left, axis=0)[:, None] + 1e-3)
    # Many slight shifts would outweigh a scale, which matters more.
    shifts = 2 * xp.log1p(gains) * gains / (gains + _SLIGHT)
    each = xp.maximum(xp.minimum(2 * links**2, _MOST_LINK) + shifts - _NOISE, 0)
    # A child's tails are the heavier, and its few far points correlate with anything.
    lightness = xp.minimum(3 / xp.mean((u**2) ** 2, axis=0), 1)
    return finite(lightness * xp.sum(each * (1 - xp.eye(d)), axis=1))


# A first parent that lies along no axis, by Gauss–Newton steps on the flow's tilt.
#
# If the right parent is v + δ·u, the children's scores are left with y + h = −(∂y/∂v)(δ·u). That
# is a regression for δ, which like the others has no noise once the model is right.

# A step uses every so many points, and a difference over this many sds.
_STRIDE, _SPAN = 4, 0.01
# A parent leaves its axis only if that promises to explain this share of the errors, beyond chance.
# It stays as it is if they are less than this.
_LEAST_SHARE, _LEAST_LEFT = 0.2, 1e-4
# There are at most so many, and they end once one leaves this share of the misfit.
_MOST_STEPS, _STALLED = 12, 0.97
# So many directions in a plane are tried, if its second axis has this share of the first.
_ANGLES, _RIVAL = 64, 0.3
# A direction is an axis if their squared correlation is over this.
_SAME_AXIS = 0.98
# It returns to its axis unless they leave under this share in all.
_CLEARLY_BETTER = 0.5


def regress_and_turn(
    sample: Sample,
    order: Int[Array, " d"],
    number: Int[Array, ""],
    earlier: TriangularMap,
    passes: Int[Array, ""] | np.int32,
    hint: Float[Array, " d"],
) -> Regression:
    """`regress`, again and again with the parent turned, while it is the only one and that helps.

    The turning sets out from hint·x, unless that is zero or as good as the parent's own axis.
    """
    if len(order) == 1:
        return regress(sample, order, number, earlier, passes)
    offsets = sample.position - xp.mean(sample.position, axis=0, keepdims=True)
    hinted, own = matmul(offsets, hint), offsets[:, order[0]]
    is_apart = xp.sum(hinted * own) ** 2 < _SAME_AXIS * xp.sum(hinted**2) * xp.sum(own**2)

    def follow_hint(fitted: Regression) -> tuple[Flag, TriangularMap]:
        leans, places = hint * fitted.flow.unit, xp.arange(len(hint), dtype=np.int32)
        turned = xp.argsort(
            xp.where(places == xp.argmax(xp.abs(leans)).astype(np.int32), -1, places)
        )
        tilt = assign(fitted.flow.tilt, (0, slice(1, None)), leans[turned[1:]] / leans[turned[0]])
        flow = replace(fitted.flow, order=turned.astype(np.int32), tilt=tilt)
        return xp.all(xp.isfinite(tilt)), replace(flow, weights=0 * flow.weights)

    def step(carry: tuple) -> tuple:
        i, _, flow, first, last = carry
        fitted = regress(sample, xp.where(i == 0, order, flow.order), number, flow, passes)
        is_better = (i <= is_apart.astype(np.int32)) | (fitted.misfit < _STALLED * last.misfit)
        is_due, is_hinted = is_better & (number == 1) & (i < _MOST_STEPS), (i == 0) & is_apart
        turned = when(is_due & is_hinted, lambda _: follow_hint(fitted), (np.False_, fitted.flow))
        turned = when(is_due & ~is_hinted, lambda _: _turn(sample, fitted), turned)
        return i + 1, *turned, select(i == 0, fitted, first), select(is_better, fitted, last)

    rows, one = xp.zeros(sample.position.shape), xp.ones(())
    blank = Regression(earlier, one, one, rows[0], rows[0], rows)
    carry = np.int32(0), np.True_, earlier, blank, blank
    first, last = repeat(lambda c: c[1], step, cast(Any, carry))[3:]
    most = xp.where(xp.any(earlier.tilt != 0), 1, _CLEARLY_BETTER) * first.misfit
    return select(last.misfit < most, last, first)


def unexplained_direction(fitted: Regression, x: Float[Array, "n d"]) -> Float[Array, " d"]:
    """The w for which w·x has the least explained score, under a straight flow.

    A curve spoils the scores in its whole plane. If a second direction comes near the first, w is
    the one between them whose square predicts the rest of that plane best.
    """
    errors, flow = fitted.errors, fitted.flow
    sizes, axes = _principal_axes(errors / xp.sqrt(xp.linalg.norm(errors, axis=1, keepdims=True)))
    plane = matmul(axes[:2], invert(flow.factor))[:, xp.argsort(flow.order)] / flow.unit[None]
    angles = np.linspace(0, np.pi, _ANGLES, endpoint=False)
    turns = xp.asarray(np.stack([np.cos(angles), np.sin(angles)])[: len(plane)], float)
    v = matmul(matmul(x - xp.mean(x, axis=0, keepdims=True), plane.T), turns)

    def without(rows: Array, other: Array) -> Array:
        rows = rows - xp.mean(rows, axis=0, keepdims=True)
        return rows - other * (xp.sum(rows * other, axis=0) / xp.sum(other**2, axis=0))[None]

    rest = without(xp.roll(v, _ANGLES // 2, axis=1), v)
    left = xp.var(without(rest, without(v**2, v)), axis=0) / xp.var(rest, axis=0)
    is_plane = sizes[:2][-1] > _RIVAL * sizes[0]
    return finite(matmul(turns[:, xp.where(is_plane, xp.argmin(finite(left, 1)), 0)], plane))


def _principal_axes(rows: Float[Array, "n k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The sum of squares along each, and the axes as rows, the greatest first."""
    sizes, axes = xp.linalg.eigh(finite(matmul(finite(rows).T, finite(rows))))
    return sizes[::-1], axes.T[::-1]


def _turn(sample: Sample, fitted: Regression) -> tuple[Flag, TriangularMap]:
    """Whether a step is worth trying, and the flow with its tilt after that step."""
    flow, x = fitted.flow, xp.asarray(sample.position[::_STRIDE], float)
    (n, d), u = x.shape, flow.framed(x)
    beside = x + _SPAN * xp.where(xp.arange(d, dtype=np.int32) == flow.order[0], flow.unit, 0)[None]
    here, there = xp.split(flow.inverse(xp.concatenate([x, beside]))[0][:, 1:], 2)
    slopes = finite(there - here) / _SPAN
    slopes -= xp.mean(slopes, axis=0, keepdims=True)
    # The children bend the most along this axis.
    axis = _principal_axes(slopes)[1][0]
    left, absorbed = matmul(fitted.errors[::_STRIDE, 1:], axis), [curves(u[:, :1]), u[:, 1:]]

    def explain(columns: Array) -> tuple[Array, Array]:
        gram, seen = matmul(columns.T, columns)[None], xp.ones((1, columns.shape[1]))
        weights = solve(regularised(gram, seen, 0 * seen)[0], matmul(columns.T, left[:, None]))[
            :, 0
        ]
        return weights, xp.mean((left - matmul(columns, weights)) ** 2)

    before = explain(xp.concatenate(absorbed, axis=1))[1]
    own = matmul(slopes, axis)[:, None] * u[:, 1:]
    weights, after = explain(xp.concatenate([*absorbed, own], axis=1))
    least = xp.where(xp.any(flow.tilt != 0), 0, _LEAST_SHARE + 2 * d / n)
    is_worth = (after < (1 - least) * before) & (before > _LEAST_LEFT)
    tilt = assign(flow.tilt, (0, slice(1, None)), flow.tilt[0, 1:] - weights[-(d - 1) :])
    return is_worth, replace(flow, tilt=tilt)
