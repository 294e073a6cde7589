"""Draws from a model's prior on the unconstrained scale, to which the start is fitted.

PyMC's forward sampler makes them, a variable at a time. Where it cannot, a random walk on the
variable's density does, and failing that a normal around PyMC's initial point stands in.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._target.agreement import NUM_DRAWS
from ..prior import STAND_IN_SCALE
from .graphs import Data, Values
from .sites import Site

# Fewer draws are made if a variable must be drawn a row at a time, or if they would exceed this
# many elements.
_SLOW_DRAWS, _MOST_ELEMENTS = 1024, 2**22
# A coordinate with fewer finite draws than this has no usable prior.
_LEAST_DRAWS = 32
# A prior is too vague to start from if over this share of its draws lie more than e to this power
# from the typical one, or round to a wall: Gamma(0.001, 0.001) puts half its mass under 1e-300.
_VAGUE_SHARE, _VAGUE_LOG_RANGE = 0.1, 20.0
# The walk makes this many steps twice over. Half have a random length within these powers of ten.
_WALK_STEPS, _WALK_POWERS = 200, (-8, 8)
# It has settled if its spread changes by less than this factor from the first time to the second.
# On a flat density the spread grows by √2 or more.
_SETTLED = 1.25


@dataclasses.dataclass
class PriorDraws:
    """`usable` are all finite. `own` are a variable's draws as they came, given usable parents,
    and `cut` has the share of each of their parts that a transform cut off. `stand_ins` gives the
    reason for each variable that is not drawn from its prior."""

    usable: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    own: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    cut: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    stand_ins: dict[str, str] = dataclasses.field(default_factory=dict)

    def row(self, i: int) -> dict[str, np.ndarray]:
        return {name: np.asarray(x[i]) for name, x in self.usable.items()}


def draw_prior(
    sites: Sequence[Site], data: Data, initial_point: Callable[[], Values]
) -> PriorDraws:
    """The seed is fixed, so that a model has one start and a checkpoint can be resumed."""
    num, rng = _num_draws(sites), np.random.default_rng(0)
    draws = PriorDraws()

    def stand_in(site: Site) -> np.ndarray:
        return _around(np.broadcast_to(initial_point()[site.name], site.shape), num, rng)

    for site in sites:
        found = site.draw(draws.usable, data, num, rng)
        if site.density is not None and (found is None or _misleads(site, found, draws, data)):
            found = _walk(site, draws.usable, data, stand_in(site), rng) or found
        if found is not None:
            draws.own[site.name] = found["value"]
            if "cut" in found and site.may_be_cut:
                draws.cut[site.name] = np.nanmean(found["cut"], axis=0)
        if found is None or _is_vague(site, found):
            reason = "cannot be drawn from" if found is None else "is too vague to start from"
            draws.stand_ins[site.name], values = reason, stand_in(site)
        else:
            values = _mended(found["value"], rng)
        draws.usable[site.name] = values.reshape(num, *site.shape).astype(site.dtype)
    return draws


def _misleads(site: Site, found: dict[str, np.ndarray], draws: PriorDraws, data: Data) -> bool:
    """Where a user's sampler and density disagree, it is the density that makes the model."""
    return site.is_users and site.check(found["value"], draws.usable, data).differs


def _num_draws(sites: Sequence[Site]) -> int:
    dimension = max(sum(math.prod(site.shape) for site in sites), 1)
    most = _SLOW_DRAWS if any(site.is_slow for site in sites) else NUM_DRAWS
    if _MOST_ELEMENTS // dimension < 2 * _LEAST_DRAWS:
        raise ValueError(
            f"The model has {dimension:,} dimensions, which is too many: one covariance matrix "
            f"would take {8e-9 * dimension**2:,.0f} GB."
        )
    return min(most, _MOST_ELEMENTS // dimension)


def _around(centre: np.ndarray, num: int, rng: np.random.Generator) -> np.ndarray:
    """As for a bare position, the scale grows with the centre. A discrete value stays put."""
    scale = np.maximum(np.abs(centre) / 4, STAND_IN_SCALE) * (centre.dtype.kind == "f")
    return rng.normal(centre, scale, (num, *centre.shape))


def _is_vague(site: Site, found: dict[str, np.ndarray]) -> bool:
    values = found["value"]
    if np.any(np.isfinite(values).sum(axis=0) < _LEAST_DRAWS):
        return True
    if "log_jacobian" not in found or not values.size:
        return False
    sizes = found["log_jacobian"].sum(axis=1) / values.shape[1]
    if site.may_be_cut:
        sizes = sizes[~np.isnan(sizes)]
    finite = sizes[np.isfinite(sizes)]
    near = np.abs(finite - np.median(finite)) < _VAGUE_LOG_RANGE if len(finite) else ()
    return bool(np.sum(near) < (1 - _VAGUE_SHARE) * len(sizes))


def _mended(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Any coordinate that is not finite takes the value of another draw."""
    values, finite = values.copy(), np.isfinite(values)
    for j in np.flatnonzero(~finite.all(axis=0)):
        values[~finite[:, j], j] = rng.choice(values[finite[:, j], j], np.sum(~finite[:, j]))
    return values


def _walk(
    site: Site, parents: Values, data: Data, x: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray] | None:
    """Metropolis on the variable's density, in a chain for each row; None if it does not settle.

    A step is of any length, so as to find the density's scale, or it is a share of the gap between
    two other chains, which has that scale once they have found it.
    """

    def log_density(x: np.ndarray) -> Any:
        terms = site.log_density({**parents, site.name: x.astype(site.dtype)}, data)
        terms = terms.reshape(terms.shape + (1,) * (x.ndim - terms.ndim))
        return np.where(terms < np.inf, terms, -np.inf)

    here, spreads = log_density(x), []
    for step in range(2 * _WALK_STEPS):
        if step % 2:
            gaps = rng.permutation(x) - rng.permutation(x)
            move = gaps * 10 ** rng.uniform(-1.5, 0, here.shape)
        else:
            move = rng.normal(size=x.shape) * 10 ** rng.uniform(*_WALK_POWERS, here.shape)
        there = log_density(x + move)
        accepted = there > here - rng.exponential(size=here.shape)
        x, here = np.where(accepted, x + move, x), np.where(accepted, there, here)
        if (step + 1) % _WALK_STEPS == 0:
            spreads.append(np.subtract(*np.quantile(x, [0.9, 0.1], axis=0)))
    x = np.where(np.isfinite(here), x, np.nan)
    is_settled = np.all(spreads[1] < _SETTLED * spreads[0]) and np.isfinite(x).any()
    return {"value": x.reshape(len(x), -1)} if is_settled else None
