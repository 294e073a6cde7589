"""A model's observed values, and new ones drawn at each draw of the posterior.

`pymc.sample_posterior_predictive` would read the data as they are then, and draws a variable from
its prior again if it cannot tell that a `pm.Data` above it is unchanged.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._target.model import AbstractObservations
from .graphs import Graph, Scope, layout_of


@dataclasses.dataclass(frozen=True, eq=False)
class Observations(AbstractObservations):
    """`free` are the variables of a draw, with their `shapes`. `values` has each observed
    variable's data, and `missing` are the variables that no density reads."""

    free: dict[str, Any]
    shapes: dict[str, tuple[int, ...]]
    values: dict[Any, Any]
    missing: list[Any]
    shared: dict[Any, Any]

    @classmethod
    def of(cls, model: Any, shapes: dict[str, Any], shared: dict[Any, Any]) -> "Observations":
        values = {v: model.rvs_to_values[v] for v in model.observed_RVs}
        missing = [v for v in model.free_RVs if v.name not in shapes]
        return cls({name: model[name] for name in shapes}, shapes, values, missing, shared)

    def _graph(self, outputs: dict[str, Any]) -> Graph:
        layout = {v: layout_of(x) for v, x in self.shared.items()}
        return Scope.of(self.free, self.shapes, layout).graph(outputs)

    def data(self) -> dict[str, np.ndarray]:
        graph = self._graph({v.name: value for v, value in self.values.items()})
        return {k: np.array(x) for k, x in graph.evaluate({}, list(self.shared.values())).items()}

    def predict(self, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
        rng, data = np.random.default_rng(seed), list(self.shared.values())

        def draw(graph: Graph, index: tuple[int, ...]) -> dict[str, np.ndarray]:
            return graph.evaluate({k: draws[k][index] for k in graph.values}, data, rng=rng)

        def has_sampler(variable: Any) -> bool:
            try:
                draw(self._graph({variable.name: variable}), (0, 0))
            except NotImplementedError:
                return False
            return True

        variables = list(filter(has_sampler, (*self.values, *self.missing)))
        if not variables:
            return {}
        graph, shape = self._graph({v.name: v for v in variables}), next(iter(draws.values())).shape
        found = {k: np.empty(shape[:2] + x.shape, x.dtype) for k, x in draw(graph, (0, 0)).items()}
        for index in np.ndindex(shape[:2]):
            for name, values in draw(graph, index).items():
                found[name][index] = values
        return found
