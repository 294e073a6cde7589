"""A sample as a coupling sees it: its residuals, and their scores."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._base.numerics import matmul
from .._base.portable import Values, arrays, ratio
from .._base.staging import repeat
from .warp import Coupling
from .warp_features import in_use

# The scores must predict this share of a coordinate's variance to be used for it.
_LEAST_EXPLAINED = 0.5
# A misfit of over this many sds counts as an outlier (Huber).
OUTLIER = 3.0
# `log_size` has this floor, so that residuals near zero do not swamp it. For a normal residual it
# then rises by this much with the log of the scale.
_FLOOR, LOG_SIZE_SLOPE = 0.05, 0.76
# Features are differentiated over this many sds of a root.
_STEP = 0.01
# Added to the diagonal of a correlation matrix before it is inverted; float32 resolves it.
RIDGE = 1e-5


class Sample(eqx.Module):
    """Points with the scores there, which are zero if the target has no gradient.

    Weighted by `masses` the points stand for the target. `shares` also count those that were
    placed beyond it. Both sum to one.
    """

    position: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    masses: Float[Values, " n"]
    shares: Float[Values, " n"]


class Design(eqx.Module):
    """What no refit of the coefficients changes: the standardised points y and their scores, the
    features, and the features' slopes along each root."""

    y: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    columns: Float[Values, "n features"]
    slopes: Float[Values, "roots n features"]
    masses: Float[Values, "n 1"]
    shares: Float[Values, "n 1"]

    @classmethod
    def of(cls, coupling: Coupling, sample: Sample) -> "Design":
        xp, y = arrays(), coupling.standardise(sample.position)
        scores = sample.scores * coupling.unit[None]
        along = xp.where(coupling.places[:1], scores, 0).sum(axis=1, keepdims=True)
        roots = y[:, coupling.roots[: in_use(coupling.num_roots)]]
        n, k = roots.shape
        # The first root's slope is never needed, so its place holds the features themselves.
        moved = roots[None] + _STEP * np.diag(np.arange(k) > 0)[:, None]
        columns = coupling.features(moved.reshape(-1, k)).reshape(k, n, -1)
        slopes, scores = (columns - columns[:1]) / _STEP, scores - along * coupling.tilt[None]
        return cls(y, scores, columns[0], slopes, sample.masses[:, None], sample.shares[:, None])


class Residuals(eqx.Module):
    """u = (y − m) / s, with its scores, which are zero for the first root.

    `log_scale` is adjusted so that u has the size of a standard normal. `weights` are the masses,
    less for a point so far out that it would rule a covariance.
    """

    shift: Float[Values, "n d"]
    log_scale: Float[Values, "n d"]
    u: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    weights: Float[Values, "n 1"]
    is_root: Bool[Values, "1 d"]

    @classmethod
    def of(cls, coupling: Coupling, design: Design) -> "Residuals":
        xp, masses = arrays(), design.masses
        shift, log_scale = coupling.given(design.columns)
        scale, offsets = xp.exp(log_scale), design.y - shift
        size = typical_size(offsets / scale, masses)
        has_scores = (design.scores != 0).any() & ~coupling.places[:1]
        scores = xp.where(has_scores, _through_roots(coupling, design, offsets) * scale * size, 0)
        u = offsets / (scale * size)
        reach = xp.maximum(xp.abs(u), xp.abs(scores) / typical_size(scores, masses))
        weights = masses / xp.maximum(reach.max(axis=1, keepdims=True) / (2 * OUTLIER), 1) ** 2
        return cls(
            shift,
            log_scale + xp.log(size),
            u,
            scores,
            weights / weights.sum(),
            coupling.is_root[None],
        )

    def from_scores(self) -> tuple[Float[Values, "n d"], Bool[Values, "1 d"]]:
        """u as the scores predict it, and the coordinates for which that is worth having."""
        xp, weighted = arrays(), self.weights * self.scores
        own = ratio((weighted * self.u).sum(axis=0), (weighted * self.scores).sum(axis=0))
        joint = predict(self.u, xp.where(self.is_root, 0, self.scores), self.weights)
        predicted = xp.where(self.is_root, own[None] * self.scores, joint)
        surplus = self.weights * (predicted**2 - _LEAST_EXPLAINED * self.u**2)
        scored = (surplus.sum(axis=0) > 0)[None] & (self.scores != 0).any(axis=0)[None]
        return arrays().where(scored, predicted, 0), scored


def _through_roots(
    coupling: Coupling, design: Design, offsets: Float[Values, "n d"]
) -> Float[Values, "n d"]:
    """The scores, with each later root's taken along the path that holds all other residuals fixed.

    Under an exact coupling that is the score of the root given the earlier ones alone.
    """
    xp, width = arrays(), design.columns.shape[1]

    def pass_back(carry: tuple[Values, Values]) -> tuple[Values, Values]:
        k, scores = carry
        pulls = scores * matmul(design.slopes[k], coupling.shifts[:width])
        pulls += (scores * offsets + 1) * matmul(design.slopes[k], coupling.log_scales[:width])
        return k - 1, scores + xp.where(coupling.places[k][None], pulls.sum(axis=1)[:, None], 0)

    return repeat(lambda carry: carry[0] > 0, pass_back, (coupling.num_roots - 1, design.scores))[1]


def typical_size(values: Float[Values, "n d"], weights: Float[Values, "n 1"]) -> Values:
    """The sd of a centred normal with the same mean absolute value; one if that is zero."""
    xp = arrays()
    size = (weights * xp.abs(values)).sum(axis=0, keepdims=True) * float(np.sqrt(np.pi / 2))
    return xp.where(size > 0, size, 1)


def log_size(values: Values) -> Values:
    return arrays().log(values**2 + _FLOOR) / 2


def solve(gram: Float[Values, "d d"], right: Float[Values, "d k"]) -> Float[Values, "d k"]:
    """gram⁻¹ right, for a covariance that may be singular."""
    xp = arrays()
    inverse = ratio(1.0, xp.sqrt(xp.diagonal(gram)))[:, None]
    scaled = xp.nan_to_num(gram * inverse * inverse.T) + RIDGE * xp.eye(len(gram))
    return inverse * xp.linalg.solve(scaled, inverse * right)


def predict(
    responses: Float[Values, "n k"], predictors: Float[Values, "n d"], weights: Float[Values, "n 1"]
) -> Float[Values, "n k"]:
    """The least-squares fit of each response, with no constant."""
    weighted = (weights * predictors).T
    return matmul(predictors, solve(matmul(weighted, predictors), matmul(weighted, responses)))
