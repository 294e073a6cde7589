"""All the graphs of one model, which any model with the same density shares."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import collections
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.graph import ancestors

from ..._base.programs import bookkeeping
from . import discrete, priors, soundness
from .graphs import (
    Data,
    Graph,
    Scope,
    Traced,
    Values,
    as_tensor,
    find_data,
    fingerprint,
    layout_of,
    runs_users_code,
)
from .sites import Site

# As many programs are kept as a session is likely to go back to.
_KEPT = 16
_programs: "collections.OrderedDict[Hashable, Program]" = collections.OrderedDict()


@dataclasses.dataclass(eq=False)
class Program:
    """`terms` has the log density of each variable and potential, as PyMC gives it, and `outputs`
    the constrained variables. `shapes` are the constrained ones. `supports` bounds the discrete
    variables. `faults` and `log_constant` are what is known of the normalisation without draws."""

    sites: list[Site]
    shapes: dict[str, tuple[int, ...]]
    terms: Graph
    outputs: Graph
    supports: Graph
    potentials: dict[str, Graph]
    faults: dict[str, str]
    log_constant: float

    def log_joint(self, values: Values, data: Data) -> jax.Array:
        return jnp.asarray(sum(self.terms.in_jax(values, data).values()))

    @functools.cached_property
    def compiled_terms(self) -> Traced:
        return bookkeeping(self.terms.in_jax)


def read_program(model: Any) -> tuple[Program, list[Any]]:
    """The model's program, and the shared variables that hold its data."""
    factors = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    terms = dict(zip(factors, model.logp(factors, sum=False), strict=True))
    observed = [model.rvs_to_values[v] for v in model.observed_RVs]
    graphs = [*terms.values(), *factors, *model.deterministics, *observed]
    shared = find_data(graphs)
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


def _build(model: Any, terms: dict[Any, Any], layout: dict[Any, Any]) -> Program:
    unused = set(discrete.unused(model))
    free = [v for v in model.free_RVs if v not in unused]
    if all(map(priors.is_discrete, free)):
        raise discrete.refusal([v.name for v in model.free_RVs], "no free variable is continuous")
    found = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
    values = {v.name: model.rvs_to_values[v] for v in free}
    shapes = {name: found[value.name] for name, value in values.items()}
    scope = Scope.of(values, shapes, layout)
    terms = {variable: term for variable, term in terms.items() if variable not in unused}
    for angle in (v for v in free if priors.is_angle(model, v)):
        value = values[angle.name]
        unbounded = scope.replacements[value]
        scope.replacements[value] = priors.ONE_TURN.backward(unbounded)
        terms[angle] = terms[angle] + priors.ONE_TURN.log_jac_det(unbounded)

    def of_values(graphs: dict[str, Any]) -> Graph:
        replaced = model.replace_rvs_by_values(list(graphs.values())) if graphs else []
        return _fixed(scope.graph(dict(zip(graphs, replaced, strict=True))))

    kept = [v for v in model.deterministics if unused.isdisjoint(ancestors([v]))]
    potentials = model.potentials if model.observed_RVs else ()
    sums = _fixed(scope.graph({v.name: as_tensor(term).sum() for v, term in terms.items()}))
    soundness.refuse_overflow(sums)
    return Program(
        sites=[Site.of(model, v, shapes[v.name], scope, terms[v]) for v in free],
        shapes={v.name: found[v.name] for v in free},
        terms=sums,
        outputs=of_values({v.name: v for v in (*free, *kept)}),
        supports=of_values(
            {v.name: discrete.support(model, v) for v in free if priors.is_discrete(v)}
        ),
        potentials={v.name: scope.graph({"term": terms[v]}) for v in potentials},
        faults={v.name: why for v in model.basic_RVs if (why := priors.known_fault(model, v))},
        log_constant=sum(priors.log_correction(model, v, shapes[v.name]) for v in free),
    )


def _fixed(graph: Graph) -> Graph:
    for name, output in graph.outputs.items():
        if graph.generators and not set(graph.generators).isdisjoint(ancestors([output])):
            raise ValueError(
                f"{name!r} depends on a random value that is no variable of the model, as under a "
                "`Minibatch` or a `Simulator`. It must be the same at each evaluation."
            )
    return graph
