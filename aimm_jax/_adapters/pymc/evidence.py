"""Whether a model's prior is normalised, so that its integral is a marginal likelihood."""

import math
from collections.abc import Sequence

import numpy as np

from .graphs import Data, Graph
from .sites import Site
from .start import PriorDraws

# The log of the mass that a transform leaves is estimated to the first error if this many draws
# allow it. Past the second it would rival the error of a run's own estimate, and is not used.
_WANTED_ERROR, _MOST_ERROR, _MOST_ELEMENTS = 0.001, 0.002, 2**24
# A potential is a constraint if this many draws give it only -inf and one other value.
_POTENTIAL_DRAWS = 256


def audit_priors(
    sites: Sequence[Site], draws: PriorDraws, data: Data
) -> tuple[float, float, dict[str, str]]:
    """The log constant that normalises the priors, its standard error, and the fault of each prior
    that stays unnormalised."""
    log_constant, variance, faults = 0.0, 0.0, {}
    for site in sites:
        if fault := _density_fault(site, draws, data):
            faults[site.name] = fault
        elif (share := float(np.sum(draws.cut.get(site.name, 0.0)))) <= _WANTED_ERROR:
            variance += share**2
        elif site.bulk is None:
            faults[site.name] = (
                "has a transform that cuts off part of its prior, by an amount that is not "
                "estimated since it may depend on other variables"
            )
        elif (mass := _log_mass_left(site, draws.cut[site.name], data)) is None:
            faults[site.name] = "has a transform that leaves too little of its prior to measure"
        else:
            log_constant, variance = log_constant - mass[0], variance + mass[1]
    return log_constant, math.sqrt(variance), faults


def _density_fault(site: Site, draws: PriorDraws, data: Data) -> str | None:
    if site.density is None:
        return None
    unchecked = "has a density that could not be checked against draws, and may not be normalised"
    if site.name not in draws.own:
        return unchecked
    # The draws of a prior that is cut off may have been sorted, and then have another density.
    if np.any(draws.cut.get(site.name, 0.0)):
        return unchecked if site.is_users else None
    found = site.check(draws.own[site.name], draws.usable, data)
    if found.differs:
        return "has a density that is not the normalised density of its draws"
    return unchecked if site.is_users and not found.has_power else None


def _log_mass_left(site: Site, pilot: np.ndarray, data: Data) -> tuple[float, float] | None:
    """The log share of the prior that its transform leaves, and that estimate's variance.

    The share is a product over independent parts.
    """
    if np.any(pilot == 1):
        return None
    variance, size = np.sum(pilot / (1 - pilot)), math.prod(site.shape)
    num = min(math.ceil(variance / _WANTED_ERROR**2), _MOST_ELEMENTS // size)
    if variance > num * _MOST_ERROR**2:
        return None
    found = site.draw({}, data, num, np.random.default_rng(1))
    if found is None:
        return None
    return float(np.sum(np.log1p(-np.nanmean(found["cut"], axis=0)))), float(variance / num)


def constraints(potentials: dict[str, Graph], draws: PriorDraws, data: Data) -> dict[str, str]:
    """The potentials that only cut the prior off, and so leave it with a mass under 1."""
    fault = "is a Potential that cuts off part of the prior, and does not normalise the rest"
    return {name: fault for name, graph in potentials.items() if _only_cuts(graph, draws, data)}


def _only_cuts(potential: Graph, draws: PriorDraws, data: Data) -> bool:
    seen = set()
    for i in range(min(_POTENTIAL_DRAWS, *map(len, draws.usable.values()))):
        try:
            value = float(np.sum(potential.evaluate(draws.row(i), data)["term"]))
        except Exception:
            # Whatever can fail is more than a constraint. The run reports it if it matters.
            return False
        seen.add(value if value > -math.inf else -math.inf)
        if len(seen - {-math.inf}) > 1:
            return False
    return len(seen) == 2
