"""Which coordinates make good parents: those on which the others' shape depends."""

from jaxtyping import Array, Float

from .._base.arrays import matmul, solve, xp
from .._base.numerics import finite

# Squared correlations below this are taken for noise.
_NOISE = 0.01
# One link counts for at most this, so that the scale of many comes before the partner of one.
_MOST_LINK = 0.12
# A square that explains this much of a residual, for what it leaves, counts half.
_SLIGHT = 0.3
# This share of each variance is added to it, to give a covariance full rank.
_RIDGE = 1e-6

Rows = Float[Array, "n d"]


def _standardised(rows: Rows) -> Rows:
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
