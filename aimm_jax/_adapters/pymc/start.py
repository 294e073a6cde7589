"""Draws from a model's prior, which fit the start and test whether the prior is normalised.

PyMC's forward sampler makes them, a variable at a time, and they are then unconstrained. Where it
cannot, a random walk on the variable's density does, and failing that a normal around PyMC's
initial point stands in.
"""

# PyTensor does not mark its public names as exports, and types each variable's `owner` as optional.
# pyright: reportPrivateImportUsage=false, reportOptionalMemberAccess=false

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from jaxtyping import Array
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.op import RandomVariable

from ..._base.programs import compiled
from ..._diagnostics.agreement import NUM_DRAWS, Agreement, compare_with_draws
from ..shared import STAND_IN_SCALE, VAGUE_LOG_RANGE
from .graphs import Data, Graph, Scope, Values, as_tensor
from .variables import (
    added_transforms,
    is_elementwise,
    is_improper,
    is_users,
    needs_check,
    ordering,
    sorts_exchangeable_values,
    transform_of,
)

# Rows drawn or evaluated at a time. A Gaussian process holds a covariance matrix for each.
_CHUNK = 64
# A variable with no parents is drawn this many elements at a time, in at most this many rows.
_BULK_ELEMENTS, _BULK_ROWS = 2**18, 2**12
# Fewer draws are made if a variable must be drawn a row at a time, or if they would exceed this
# many elements.
_SLOW_DRAWS, _MOST_ELEMENTS = 1024, 2**22
# A coordinate with fewer finite draws than this has no usable prior.
_LEAST_DRAWS = 32
# A prior is too vague if over this share of its draws are far out, or round to a wall.
_VAGUE_SHARE = 0.1
# The walk makes this many steps twice over. Half have a random length within these powers of ten.
_WALK_STEPS, _WALK_POWERS = 200, (-8, 8)
# It has settled if its spread changes by less than this factor from the first time to the second.
# On a flat density the spread grows by √2 or more.
_SETTLED = 1.25
# The log of the mass that a transform leaves is estimated to the first error if this many draws
# allow it. Past the second it would rival the error of a run's own estimate, and is not used.
_WANTED_ERROR, _MOST_ERROR, _MOST_DRAWN = 0.001, 0.002, 2**24
# A potential is a constraint if this many draws give it only -inf and one other value.
_POTENTIAL_DRAWS = 256


@dataclasses.dataclass(eq=False)
class Site:
    """One free variable's prior, given its parents.

    `one` makes a draw, and `many` a batch: one for each row of the parents, if there are any. Each
    gives the unconstrained "value", its "log_jacobian", and which of its independent parts are
    "cut" off by the transform. `density` is there only if it is in doubt.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    one: Graph | None
    many: Graph | None
    density: Graph | None
    may_be_cut: bool
    is_elementwise: bool
    is_users: bool
    _program: Callable[[Values, Data], Array] | None = None

    @classmethod
    def of(
        cls,
        model: pm.Model,
        variable: pt.TensorVariable,
        shape: tuple[int, ...],
        scope: Scope,
        term: pt.TensorVariable,
    ) -> "Site":
        def graph(draw: Any) -> Graph:
            outputs = _unconstrained(model, variable, draw)
            replaced = model.replace_rvs_by_values(list(outputs.values()))
            return scope.graph(dict(zip(outputs, replaced, strict=True)))

        draw = variable.owner.clone().outputs[variable.index]
        one, many = None if is_improper(model, variable) else graph(draw), None
        # Not every operation has a batched form.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            if one and not one.values:
                rows = int(np.clip(_BULK_ELEMENTS // max(math.prod(shape), 1), 1, _BULK_ROWS))
                many = graph(change_dist_size(draw, rows, expand=True))
            # The parts of a compound variable would be drawn once for a whole batch of parents.
            elif one and len(one.generators) == 1 and isinstance(draw.owner.op, RandomVariable):
                many = one.batched()
        is_sorted = sorts_exchangeable_values(model, variable)
        return cls(
            name=str(variable.name),
            shape=shape,
            dtype=model.rvs_to_values[variable].dtype,
            one=one,
            many=many,
            density=scope.graph({"term": term}) if needs_check(model, variable) else None,
            may_be_cut=bool(added_transforms(model, variable)) and not is_sorted,
            is_elementwise=is_elementwise(variable),
            is_users=is_users(variable),
        )

    def draw(
        self, parents: Values, data: Data, num: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray] | None:
        """A draw for each row of `parents`, or None if PyMC has no sampler for the variable."""
        if self.one is None:
            return None
        chunks, done = [], 0
        while done < num:
            rows = {name: parents[name][done : done + _CHUNK] for name in self.one.values}
            size = min(_CHUNK, num - done)
            # The user did not ask for these draws, and can do nothing about SciPy's warnings.
            with warnings.catch_warnings(action="ignore"):
                chunk = self._at_once(rows, data, size, rng) or self._by_row(rows, data, size, rng)
            if chunk is None:
                return None
            chunks.append(chunk)
            done += len(chunk["value"])
        return {key: np.concatenate([chunk[key] for chunk in chunks])[:num] for key in chunks[0]}

    def _at_once(
        self, rows: Values, data: Data, size: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray] | None:
        if self.many is None:
            return None
        # One invalid row fails them all.
        with contextlib.suppress(Exception):
            found = self.many.evaluate(rows, data, rng=rng)
            shape = found["value"].shape
            if shape[1:] == self.shape and (not self.many.values or shape[:1] == (size,)):
                return {key: x.reshape(shape[0], -1) for key, x in found.items()}
        return None

    def _by_row(
        self, rows: Values, data: Data, size: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray] | None:
        assert self.one is not None
        found = {}
        for i in range(size):
            # The parents may be invalid here, and a user's sampler may then raise anything.
            with contextlib.suppress(Exception):
                found[i] = self.one.evaluate({n: x[i] for n, x in rows.items()}, data, rng=rng)
        if not found:
            return None
        blank = {key: np.full(x.shape, np.nan) for key, x in next(iter(found.values())).items()}
        return {
            key: np.stack([found.get(i, blank)[key].ravel() for i in range(size)]) for key in blank
        }

    def check(self, draws: np.ndarray, parents: Values, data: Data) -> Agreement:
        """Test the density against `draws`, which were made given `parents`."""
        draws = draws.reshape(len(draws), *self.shape).astype(self.dtype)
        return compare_with_draws(
            draws, lambda x: self.log_density({**parents, self.name: x}, data)
        )

    def log_density(self, batch: Values, data: Data) -> np.ndarray:
        """For each row of `batch`: a value, or one for each element if those are independent."""
        assert self.density is not None
        rows = {name: batch[name] for name in (*self.density.values, self.name)}
        if self._program is None:
            term = self.density.traceable({name: x[0] for name, x in rows.items()}, data)

            def mapped(rows: Values, data: Data) -> Array:
                return jax.lax.map(lambda x: term(x, data)["term"], rows, batch_size=_CHUNK)

            self._program = compiled(mapped)
        terms = np.asarray(self._program(rows, data), float)
        if self.is_elementwise and terms.shape[1:] == self.shape:
            return terms
        return terms.reshape(len(terms), -1).sum(axis=1)


def _unconstrained(
    model: pm.Model, variable: pt.TensorVariable, draw: pt.TensorVariable
) -> dict[str, pt.TensorVariable]:
    transform, inputs = transform_of(model, variable), variable.owner.inputs
    if transform is None:
        return {"value": draw}
    value = transform.forward(draw, *inputs)
    outputs = {}
    if added_transforms(model, variable):
        jacobian_axes = transform.log_jac_det(value, *inputs).type.ndim
        parts = jacobian_axes if is_elementwise(variable) else draw.ndim - variable.ndim
        cut: Any = pt.isnan(as_tensor(value))
        outputs["cut"] = cut.any(axis=tuple(range(parts, value.ndim)))
    if (order := ordering(model, variable)) is not None:
        rising: Any = pt.sort(draw)
        value = transform.forward(rising if order.ascending else rising[..., ::-1], *inputs)
    # Added to zeros like the value, a Jacobian that is constant still has a row for each draw.
    log_jacobian, value = as_tensor(transform.log_jac_det(value, *inputs)), as_tensor(value)
    zeros = pt.zeros_like(value)
    rows = zeros.sum(axis=tuple(range(log_jacobian.ndim, value.ndim)))
    return outputs | {"value": value, "log_jacobian": log_jacobian + rows}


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
        # Where a user's sampler and density disagree, it is the density that makes the model.
        if site.density is not None and (
            found is None
            or (site.is_users and site.check(found["value"], draws.usable, data).differs)
        ):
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


def _num_draws(sites: Sequence[Site]) -> int:
    dimension = max(sum(math.prod(site.shape) for site in sites), 1)
    most = _SLOW_DRAWS if any(site.one and not site.many for site in sites) else NUM_DRAWS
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
    near = np.abs(finite - np.median(finite)) < VAGUE_LOG_RANGE if len(finite) else ()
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

    def log_density(x: np.ndarray) -> np.ndarray:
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
        elif site.many is None or site.many.values:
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

    It is Σ log(1 − cᵢ) over independent parts, of which each is cut off with chance cᵢ. From n
    draws its variance is Σ cᵢ / (1 − cᵢ) / n.
    """
    if np.any(pilot == 1):
        return None
    variance, size = np.sum(pilot / (1 - pilot)), math.prod(site.shape)
    num = min(math.ceil(variance / _WANTED_ERROR**2), _MOST_DRAWN // size)
    if variance > num * _MOST_ERROR**2:
        return None
    found = site.draw({}, data, num, np.random.default_rng(1))
    if found is None:
        return None
    return float(np.sum(np.log1p(-np.nanmean(found["cut"], axis=0)))), float(variance / num)


def cutting_potentials(
    potentials: dict[str, Graph], draws: PriorDraws, data: Data
) -> dict[str, str]:
    """Those that only cut the prior off, and so leave it with a mass under 1."""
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
