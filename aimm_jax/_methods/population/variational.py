"""A normal fitted to the target by natural-gradient ascent of the ELBO, on one fixed set of draws.

The ELBO counts volume as well as height, so the fit settles on the mass and not on the peak, which
in a hierarchical model lies far from it.
"""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._base.numerics import matmul
from ..._base.portable import Values, arrays, choose, on_arrays
from ..._base.staging import repeat
from ..._mixture.warp_fit import lower_root
from ..._problem.tally import Tally
from ..._problem.target import Target
from .constants import AT_REST, LEAST_ASCENT_STEP, MOST_ASCENT_STEPS, MOST_RESCALING
from .probe import measure
from .rewarp import lower_inverse


class NormalFit(eqx.Module):
    """The distribution of `mean` + `axes`·ε, and what the target says at its draws.

    In the units of ε, `slope` is the mean of the scores and `curvature` minus their regression.
    """

    mean: Float[Values, " d"]
    axes: Float[Values, "d d"]
    elbo: Float[Values, ""]
    slope: Float[Values, " d"]
    curvature: Float[Values, "d d"]

    @property
    def factor(self) -> Float[Values, "d d"]:
        return lower_root(self.axes.T)

    def depths(self, points: Float[Values, "n d"]) -> Float[Values, " n"]:
        """How far its log density lies below its peak."""
        whitened = matmul(points - self.mean[None], lower_inverse(self.factor).T)
        return (whitened**2).sum(axis=1) / 2

    def divergence(self, other: "NormalFit") -> Float[Values, ""]:
        """KL(other ‖ self)."""
        ratio = matmul(lower_inverse(self.factor), other.factor)
        spread = ((ratio**2).sum() - len(ratio)) / 2 - arrays().log(ratio.diagonal()).sum()
        return self.depths(other.mean[None])[0] + spread


def balanced(normals: Float[Values, "n d"]) -> Float[Values, "n d"]:
    """Draws in opposite pairs and of exactly unit covariance, which make the fit to a normal target
    exact. If their number is odd, one is zero."""
    xp, n = arrays(), len(normals)
    half = normals[: n // 2]
    draws = xp.concatenate([half, -half, xp.zeros_like(normals[: n % 2])])
    return matmul(draws, lower_inverse(lower_root(draws / math.sqrt(n))).T)


def fit_normal(
    target: Target,
    mean: Float[Values, " d"],
    axes: Float[Values, "d d"],
    draws: Float[Values, "n d"],
    tally: Tally,
) -> tuple[NormalFit, Bool[Values, ""], Tally]:
    """The normal that the ascent reaches from this one, and whether it has come to rest there."""
    xp, limit = arrays(), 2 * math.log(MOST_RESCALING)

    def step(carry: tuple) -> tuple:
        old, size, _, number, tally = carry
        values, vectors = xp.linalg.eigh(old.curvature)
        values, along = xp.maximum(xp.abs(values), math.exp(-limit)), matmul(old.slope, vectors)
        logs = xp.minimum(xp.log(values), limit)
        mean = old.mean + size * matmul(old.axes, matmul(vectors, along / values))
        axes = matmul(old.axes, matmul(vectors * xp.exp(-size * logs / 2)[None], vectors.T))
        new, tally = _assess(target, mean, axes, draws, tally)
        promise = (along**2 / values).sum() / 2 + (logs**2).sum() / 4
        at_rest, gained = (promise < AT_REST) & (number > 0), new.elbo > old.elbo
        size = xp.where(gained, xp.minimum(1.5 * size, 1), size / 3)
        return choose(gained, new, old), size, at_rest, number + 1, tally

    def going(carry: tuple) -> Values:
        fit, size, at_rest, number, _ = carry
        is_lost = (number > 0) & (fit.elbo == -np.inf)
        return ~at_rest & ~is_lost & (size > LEAST_ASCENT_STEP) & (number < MOST_ASCENT_STEPS)

    # With no slope and unit curvature, the first step assesses the normal itself.
    unit = xp.eye(len(mean), dtype=mean.dtype)
    first = NormalFit(mean, axes, xp.full((), -np.inf, mean.dtype), xp.zeros_like(mean), unit)
    carry = first, xp.ones((), mean.dtype), np.False_, np.int32(0), tally
    fit, _, at_rest, _, tally = repeat(going, step, carry)
    return fit, at_rest, tally


def _assess(
    target: Target, mean: Values, axes: Values, draws: Values, tally: Tally
) -> tuple[NormalFit, Tally]:
    xp, (n, d) = arrays(), draws.shape
    values, scores, tally = measure(target, mean[None] + matmul(draws, axes.T), tally)
    values, scores = on_arrays((values, scores))
    scores = matmul(scores, axes)
    entropy = d * (1 + math.log(2 * math.pi)) / 2 + xp.linalg.slogdet(axes)[1]
    regression = matmul(scores.T, draws) / n
    slope, curvature = scores.mean(axis=0), -(regression + regression.T) / 2
    is_sound = xp.isfinite(slope).all() & xp.isfinite(curvature).all()
    elbo = xp.where(is_sound, values.mean() + entropy, -np.inf)
    return NormalFit(mean, axes, elbo, slope, curvature), tally
