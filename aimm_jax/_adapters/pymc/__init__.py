"""A PyMC model as a density on its value variables, by way of PyTensor's JAX backend.

`pymc.sampling.jax` does part of this, but importing it changes `XLA_FLAGS`, and it compiles the
data into the program.
"""

# PyTensor does not mark its public names as exports, and types each variable's `owner` as optional.
# pyright: reportPrivateImportUsage=false, reportOptionalMemberAccess=false

import collections
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from jaxtyping import Array, Float, Int
from pymc.distributions import transforms
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors

from ..._base.trees import float_dtype
from ..._target.density import require_room
from ..._target.fitted import fit_start
from ..._target.model import AbstractObservations, Labels, Model, Support
from ..black_box import black_box
from ..periodic import with_periodic
from ..shared import evidence_warning, key_of, start_warning, warn
from .checks import POINTS, check_observations, obstacle_to_jax, refuse_overflow, unsupported
from .graphs import (
    Data,
    Graph,
    Layout,
    Scope,
    Shapes,
    Traced,
    Values,
    as_tensor,
    fingerprint,
    is_generator,
    layout_of,
    runs_users_code,
)
from .start import Site, audit_priors, cutting_potentials, draw_prior
from .variables import (
    ONE_TURN,
    discrete_error,
    discrete_range,
    is_angle,
    is_discrete,
    joint_values,
    known_fault,
    log_correction,
    read_supports,
    unused_discrete,
)

_STAND_IN = "a normal around PyMC's initial point, on the unconstrained scale"
# As many programs are kept as a user is likely to go back to.
_KEPT = 16
_programs: "collections.OrderedDict[Hashable, Program]" = collections.OrderedDict()


def read_model(model: pm.Model) -> Model:
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a `pymc.Model`; got {model!r}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    # Nothing here is worth a call to a C compiler, and all of it has values even under `jit`.
    with pytensor.config.change_flags(cxx=""), jax.core.eval_context():
        initial_point = functools.cache(functools.partial(_initial_point, model))
        observed = check_observations(model, initial_point)
        program, shared = _read_program(model)
        data = [variable.get_value() for variable in shared]
        require_room(data)
        draws = draw_prior(program.sites, data, initial_point)
        points = [draws.row(i) for i in range(POINTS)]
        grid = joint_values(program.ranges.evaluate(points[0], data), program.shapes)
        obstacle = obstacle_to_jax(program.terms, points, data)
        not_finite = unsupported(program.terms, observed, points, data, initial_point)
        log_constant, error, faults = audit_priors(program.sites, draws, data)
        faults |= program.faults | cutting_potentials(program.potentials, draws, data)

    if on_host := obstacle is not None:
        if grid:
            raise discrete_error(grid, f"the density cannot be summed over it, since {obstacle}")
        warn(
            f"The model's density is left to PyMC, since {obstacle}. It is called as a black box, "
            "a point at a time and without gradients, which is many times slower."
        )
        program.terms.compile("native")
    if not_finite:
        warn(
            f"PyMC's own `logp` of {', '.join(map(repr, not_finite))} is not finite at its initial "
            "point, nor at several draws from the prior. See `model.debug()`."
        )
    # A variable gets one warning, though it may lack both a normalised prior and a sampler.
    instead = dict.fromkeys(draws.stand_ins, f", and starts from {_STAND_IN}")
    warn(
        evidence_warning({name: fault + instead.get(name, "") for name, fault in faults.items()}),
        start_warning({n: why for n, why in draws.stand_ins.items() if n not in faults}, _STAND_IN),
    )

    # In JAX the priors are read from the whole density, which is translated already.
    graphs = program.outputs, program.priors if on_host else program.terms, program.jacobians
    outputs, priors, jacobians = (graph.traceable(points[0], data, on_host) for graph in graphs)
    constant = np.asarray(program.log_constant + log_constant, float_dtype())
    observations = Observations(model, program, shared, data, points[0], on_host)
    supports, intervals = read_supports(model, program.shapes)
    read = Model(
        _logdensity_on_host if on_host else _logdensity,
        fit_start({name: x for name, x in draws.usable.items() if name not in grid}),
        Bound(program, outputs, priors, jacobians, data, grid, constant),
        _constrain,
        _labels(model, supports, not faults, error),
        observations.log_likelihood if model.observed_RVs else None,
        split=_split,
        observations=observations,
        optional=tuple(v.name for v in model.deterministics),
    )
    return with_periodic(read, intervals, black_box if on_host else None)


def _initial_point(model: pm.Model) -> Values:
    # It may lie outside a transform's range, as equal values do under `ordered`.
    with np.errstate(all="ignore"):
        point = model.initial_point(random_seed=0)
    values = {v.name: point[model.rvs_to_values[v].name] for v in model.free_RVs}
    return {name: np.nan_to_num(x, posinf=0, neginf=0) for name, x in values.items()}


def _labels(
    model: pm.Model, supports: tuple[Support, ...], has_evidence: bool, error: float
) -> Labels:
    dims = tuple(
        (v.name, tuple(axis or f"{v.name}_dim_{i}" for i, axis in enumerate(axes)))
        for v in (*model.basic_RVs, *model.deterministics)
        if (axes := model.named_vars_to_dims.get(v.name))
    )
    used = {axis for _, axes in dims for axis in axes}
    coords = tuple(
        (axis, tuple(x.item() if isinstance(x, np.number | np.str_) else x for x in ticks))
        for axis, ticks in model.coords.items()
        if axis in used and ticks is not None
    )
    links = tuple(
        (v.name, "identity" if transform is None else "log")
        for v in model.free_RVs
        if not is_discrete(v)
        and ((transform := model.rvs_to_transforms[v]) is None or transform is transforms.log)
    )
    return Labels(dims, coords, has_evidence, links, supports, evidence_error=error)


@dataclasses.dataclass(eq=False)
class Program:
    """All the graphs of one model, which any model with the same density shares.

    `terms` has the log density of each variable and potential, as PyMC gives it, and `priors` those
    of the free variables. Both include the `jacobians`. `outputs` are the constrained variables,
    with these `shapes`, and `ranges` bound the discrete ones. `faults` and `log_constant` are what
    is known of the normalisation without draws.
    """

    sites: list[Site]
    shapes: Shapes
    terms: Graph
    priors: Graph
    jacobians: Graph
    outputs: Graph
    ranges: Graph
    potentials: dict[str, Graph]
    faults: dict[str, str]
    log_constant: float


def _read_program(model: pm.Model) -> tuple[Program, list[SharedVariable]]:
    """The model's program, and the shared variables that hold its data."""
    factors = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    logps: Any = model.logp(factors, sum=False)
    terms = dict(zip(factors, logps, strict=True))
    observed = [model.rvs_to_values[v] for v in model.observed_RVs]
    graphs = [*terms.values(), *factors, *model.deterministics, *observed]
    shared = [v for v in ancestors(graphs) if isinstance(v, SharedVariable) and not is_generator(v)]
    layout = {variable: layout_of(variable.get_value(borrow=True)) for variable in shared}
    if runs_users_code(graphs):
        return _build(model, terms, layout), shared
    groups = (model.free_RVs, model.observed_RVs, model.potentials, model.deterministics)
    key = (
        tuple(tuple(v.name for v in group) for group in groups),
        fingerprint(graphs, [model.rvs_to_values[v] for v in model.free_RVs]),
        tuple(layout.values()),
    )
    _programs[key] = _programs.pop(key, None) or _build(model, terms, layout)
    if len(_programs) > _KEPT:
        _programs.popitem(last=False)
    return _programs[key], shared


def _build(
    model: pm.Model, terms: dict[pt.TensorVariable, pt.TensorVariable], layout: Layout
) -> Program:
    unused = set(unused_discrete(model))
    free = [v for v in model.free_RVs if v not in unused]
    if all(map(is_discrete, free)):
        raise discrete_error([v.name for v in model.free_RVs], "no free variable is continuous")
    found = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
    values = {v.name: model.rvs_to_values[v] for v in free}
    shapes = {name: found[value.name] for name, value in values.items()}
    scope = Scope.of(values, shapes, layout)
    terms = {variable: term for variable, term in terms.items() if variable not in unused}
    jacobians = {}
    for v, value in zip(free, values.values(), strict=True):
        if is_angle(model, v):
            jacobians[v] = ONE_TURN.log_jac_det(scope.replacements[value])
            scope.replacements[value] = ONE_TURN.backward(scope.replacements[value])
            terms[v] = terms[v] + jacobians[v]
        elif (transform := model.rvs_to_transforms[v]) is not None:
            term = transform.log_jac_det(value, *v.owner.inputs)
            (jacobians[v],) = model.replace_rvs_by_values([term])

    def summed(graphs: dict[pt.TensorVariable, pt.TensorVariable]) -> Graph:
        return _fixed(scope.graph({str(v.name): as_tensor(x).sum() for v, x in graphs.items()}))

    def of_values(graphs: dict[str, pt.TensorVariable]) -> Graph:
        replaced = model.replace_rvs_by_values(list(graphs.values())) if graphs else []
        return _fixed(scope.graph(dict(zip(graphs, replaced, strict=True))))

    kept = [v for v in model.deterministics if unused.isdisjoint(ancestors([v]))]
    potentials = model.potentials if model.observed_RVs else ()
    sums = summed(terms)
    refuse_overflow(sums)
    return Program(
        sites=[Site.of(model, v, shapes[v.name], scope, terms[v]) for v in free],
        shapes={v.name: found[v.name] for v in free},
        terms=sums,
        priors=sums.only(*values),
        jacobians=summed(jacobians),
        outputs=of_values({v.name: v for v in (*free, *kept)}),
        ranges=of_values({v.name: discrete_range(model, v) for v in free if is_discrete(v)}),
        potentials={v.name: scope.graph({"term": terms[v]}) for v in potentials},
        faults={v.name: why for v in model.basic_RVs if (why := known_fault(model, v))},
        log_constant=sum(log_correction(model, v, shapes[v.name]) for v in free),
    )


def _fixed(graph: Graph) -> Graph:
    for name, output in graph.outputs.items():
        if graph.generators and not set(graph.generators).isdisjoint(ancestors([output])):
            raise ValueError(
                f"{name!r} depends on a random value that is no variable of the model, as under a "
                "`Minibatch` or a `Simulator`. It must be the same at each evaluation."
            )
    return graph


class Bound(eqx.Module):
    """A program with its data. `grid` has every joint value of the discrete variables."""

    program: Program = eqx.field(static=True)
    outputs: Traced = eqx.field(static=True)
    priors: Traced = eqx.field(static=True)
    jacobians: Traced = eqx.field(static=True)
    data: Data
    grid: dict[str, Int[np.ndarray, "values *shape"]]
    log_constant: Float[np.ndarray, ""]

    def log_joint(self, values: Values) -> Float[Array, ""]:
        return jnp.asarray(sum(self.program.terms.in_jax(values, self.data).values()))

    def over_grid(self, position: Values) -> Float[Array, " values"]:
        values = jax.vmap(lambda z: self.log_joint({**position, **z}))(self.grid)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _logdensity(position: Values, bound: Bound) -> Float[Array, ""]:
    """log Σ_z p(position, z, data), over the joint values z of the discrete variables."""
    if bound.grid:
        return jax.nn.logsumexp(bound.over_grid(position)) + bound.log_constant
    return bound.log_joint(position) + bound.log_constant


def _logdensity_on_host(position: Values, bound: Bound) -> float:
    terms = bound.program.terms.evaluate(position, bound.data, "native")
    return float(sum(map(float, terms.values())) + bound.log_constant)


def _constrain(position: Values, bound: Bound) -> dict[str, Array]:
    """The free and deterministic variables, with the discrete ones drawn given the position."""
    if bound.grid:
        pick = jax.random.categorical(key_of(position), bound.over_grid(position))
        position = {**position, **{name: jnp.asarray(z)[pick] for name, z in bound.grid.items()}}
    return bound.outputs(position, bound.data)


def _split(position: Values, bound: Bound) -> tuple[Array, Array]:
    """A draw's log prior and the position's log Jacobian, without a call of the likelihood."""

    def at(discrete: Values) -> tuple[Array, Array]:
        values = {**position, **discrete}
        terms = bound.priors(values, bound.data)
        log_jacobian = jnp.asarray(sum(bound.jacobians(values, bound.data).values()))
        return sum(terms[name] for name in bound.program.shapes) - log_jacobian, log_jacobian

    if not bound.grid:
        log_prior, log_jacobian = at({})
        return log_prior + bound.log_constant, log_jacobian
    each, log_jacobians = jax.vmap(at)(bound.grid)
    log_prior, whole = (
        jax.nn.logsumexp(x, where=~jnp.isnan(x)) for x in (each, each + log_jacobians)
    )
    return log_prior + bound.log_constant, whole - log_prior


class Observations(AbstractObservations):
    """The observed variables, whose graphs are built only if they are asked for.

    `pymc.sample_posterior_predictive` would read the data as they are then, and draws a variable
    from its prior again if it cannot tell that a `pm.Data` above it is unchanged.
    """

    def __init__(
        self,
        model: pm.Model,
        program: Program,
        shared: list[SharedVariable],
        data: Data,
        example: Values,
        on_host: bool,
    ) -> None:
        self.program, self.arrays, self.example, self.on_host = program, data, example, on_host
        self.free = list(model.free_RVs)
        self.observed = {v: model.rvs_to_values[v] for v in model.observed_RVs}
        self.layout = {v: layout_of(x) for v, x in zip(shared, data, strict=True)}

    def _graph(self, outputs: Mapping[str, Variable], inputs: Iterable[Variable] = ()) -> Graph:
        """As a function of a draw: of the model's own variables, or else of these `inputs`."""
        pairs = zip(self.free, inputs or self.free, strict=True)
        named = {v.name: x for v, x in pairs if v.name in self.program.shapes}
        return Scope.of(named, self.program.shapes, self.layout).graph(outputs)

    @functools.cached_property
    def _pointwise(self) -> Traced:
        values = {v: v.type() for v in self.free}
        constrained: Any = dict.fromkeys([*values, *self.observed])
        terms = transformed_conditional_logp(
            list(self.observed), rvs_to_values=values | self.observed, rvs_to_transforms=constrained
        )
        named = {v.name: term for v, term in zip(self.observed, terms, strict=True)}
        with pytensor.config.change_flags(cxx=""):
            draw = self.program.outputs.evaluate(self.example, self.arrays)
        return self._graph(named, values.values()).traceable(draw, self.arrays, self.on_host)

    def log_likelihood(self, draw: Values, bound: Bound) -> dict[str, Array]:
        return self._pointwise(draw, bound.data)

    def data(self) -> dict[str, np.ndarray]:
        graph = self._graph({v.name: value for v, value in self.observed.items()})
        return {name: np.array(x) for name, x in graph.evaluate({}, self.arrays).items()}

    def predict(self, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
        rng, data = np.random.default_rng(seed), self.arrays

        def draw(graph: Graph, index: tuple[int, ...]) -> dict[str, np.ndarray]:
            return graph.evaluate({k: draws[k][index] for k in graph.values}, data, rng=rng)

        def has_sampler(variable: pt.TensorVariable) -> bool:
            try:
                draw(self._graph({str(variable.name): variable}), (0, 0))
            except NotImplementedError:
                return False
            return True

        missing = (v for v in self.free if v.name not in self.program.shapes)
        variables = list(filter(has_sampler, (*self.observed, *missing)))
        if not variables:
            return {}
        graph, shape = self._graph({v.name: v for v in variables}), next(iter(draws.values())).shape
        found = {k: np.empty(shape[:2] + x.shape, x.dtype) for k, x in draw(graph, (0, 0)).items()}
        for index in np.ndindex(shape[:2]):
            for name, values in draw(graph, index).items():
                found[name][index] = values
        return found
