"""A draw's log prior and its Jacobian, without a call of the likelihood."""

import dataclasses
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import priors
from .density import Bound
from .graphs import Graph, Scope, Traced, Values, as_tensor, layout_of
from .program import Program

_splits: "weakref.WeakKeyDictionary[Program, dict[bool, Split]]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(eq=False)
class Split:
    """`terms` has the log density of each of the `free` variables, with its Jacobian."""

    free: list[str]
    terms: Traced
    jacobians: Traced | None

    def __call__(self, position: Values, bound: Bound) -> tuple[Array, Array]:
        def at(discrete: Values) -> tuple[Array, Array]:
            values = {**position, **discrete}
            terms = self.terms(values, bound.data)
            jacobians = {} if self.jacobians is None else self.jacobians(values, bound.data)
            log_jacobian = jnp.asarray(sum(jacobians.values()))
            return sum(terms[name] for name in self.free) - log_jacobian, log_jacobian

        if not bound.grid:
            log_prior, log_jacobian = at({})
            return log_prior + bound.log_constant, log_jacobian
        each, log_jacobians = jax.vmap(at)(bound.grid)
        log_prior, whole = (
            jax.nn.logsumexp(x, where=~jnp.isnan(x)) for x in (each, each + log_jacobians)
        )
        return log_prior + bound.log_constant, whole - log_prior


def read_split(
    model: Any, program: Program, shared: dict[Any, Any], example: Values, on_host: bool
) -> Split:
    """Models that share a program share this too, so that new data compile nothing."""
    known, data = _splits.setdefault(program, {}), list(shared.values())
    if on_host not in known:
        terms, free = program.terms, list(program.shapes)
        if on_host:
            terms = Graph(
                {name: terms.outputs[name] for name in free}, terms.values, terms.data, []
            )
        graph = _jacobians(model, program, shared)
        jacobians = graph.traceable(example, data, on_host) if graph.outputs else None
        known[on_host] = Split(free, terms.traceable(example, data, on_host), jacobians)
    return known[on_host]


def _jacobians(model: Any, program: Program, shared: dict[Any, Any]) -> Graph:
    shapes = {site.name: site.shape for site in program.sites}
    values = {name: model.rvs_to_values[model[name]] for name in shapes}
    scope = Scope.of(values, shapes, {v: layout_of(x) for v, x in shared.items()})
    terms = {}
    for name, value in values.items():
        if priors.is_angle(model, model[name]):
            terms[name] = priors.ONE_TURN.log_jac_det(scope.replacements[value])
            scope.replacements[value] = priors.ONE_TURN.backward(scope.replacements[value])
        elif (transform := model.rvs_to_transforms[model[name]]) is not None:
            term = transform.log_jac_det(value, *model[name].owner.inputs)
            (terms[name],) = model.replace_rvs_by_values([term])
    return scope.graph({name: as_tensor(term).sum() for name, term in terms.items()})
