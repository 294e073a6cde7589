"""One free variable's prior given its parents: PyMC's draws from it, and its density."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.op import RandomVariable

from ..._base.programs import compiled
from ..._target.agreement import Agreement, compare_with_draws
from . import priors
from .graphs import Data, Graph, Scope, Values, as_tensor

# Rows drawn or evaluated at a time. A Gaussian process holds a covariance matrix for each.
_CHUNK = 64
# A variable with no parents is drawn this many elements at a time, in at most this many rows.
_BULK_ELEMENTS, _BULK_ROWS = 2**18, 2**12


@dataclasses.dataclass(eq=False)
class Site:
    """`one` makes a draw, and `bulk` many of a variable with no parents. Each gives the draw's
    unconstrained "value", its "log_jacobian", and which of its independent parts are "cut" off by
    the transform. `density` is there only if it is in doubt."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    one: Graph | None
    bulk: Graph | None
    density: Graph | None
    may_be_cut: bool
    is_vectorisable: bool
    is_elementwise: bool
    is_users: bool
    _program: Callable[..., Any] | None = None

    @classmethod
    def of(
        cls, model: Any, variable: Any, shape: tuple[int, ...], scope: Scope, term: Any
    ) -> "Site":
        def graph(draw: Any) -> Graph:
            outputs = _unconstrained(model, variable, draw)
            replaced = model.replace_rvs_by_values(list(outputs.values()))
            return scope.graph(dict(zip(outputs, replaced, strict=True)))

        draw = variable.owner.clone().outputs[variable.index]
        one, bulk = None if priors.is_improper(model, variable) else graph(draw), None
        if one is not None and not one.values:
            rows = int(np.clip(_BULK_ELEMENTS // max(math.prod(shape), 1), 1, _BULK_ROWS))
            with contextlib.suppress(NotImplementedError, TypeError, ValueError):
                bulk = graph(change_dist_size(draw, rows, expand=True))
        is_sorted = priors.sorts_exchangeable_values(model, variable)
        return cls(
            name=variable.name,
            shape=shape,
            dtype=model.rvs_to_values[variable].dtype,
            one=one,
            bulk=bulk,
            density=scope.graph({"term": term}) if priors.needs_check(model, variable) else None,
            may_be_cut=bool(priors.added_transforms(model, variable)) and not is_sorted,
            # The parts of a compound variable would be drawn once for a whole batch of parents.
            is_vectorisable=isinstance(variable.owner.op, RandomVariable)
            and one is not None
            and len(one.generators) == 1,
            is_elementwise=priors.is_elementwise(variable),
            is_users=priors.is_users(variable),
        )

    @property
    def is_slow(self) -> bool:
        """Whether it is drawn a row at a time."""
        return self.one is not None and self.bulk is None and not self._is_batched

    @property
    def _is_batched(self) -> bool:
        return self.is_vectorisable and self.one is not None and bool(self.one.values)

    @functools.cached_property
    def _batched(self) -> Graph:
        assert self.one is not None
        return self.one.batched()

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

    def _at_once(self, rows: Values, data: Data, size: int, rng: Any) -> dict[str, Any] | None:
        if self.is_slow:
            return None
        # One invalid row fails them all, and not every operation has a batched form.
        with contextlib.suppress(Exception):
            found = (self.bulk or self._batched).evaluate(rows, data, rng=rng)
            shape = found["value"].shape
            if shape[1:] == self.shape and (self.bulk or shape[:1] == (size,)):
                return {key: x.reshape(shape[0], -1) for key, x in found.items()}
        return None

    def _by_row(self, rows: Values, data: Data, size: int, rng: Any) -> dict[str, Any] | None:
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
        terms = np.asarray(self._mapped(rows, data), float)
        if self.is_elementwise and terms.shape[1:] == self.shape:
            return terms
        return terms.reshape(len(terms), -1).sum(axis=1)

    def _mapped(self, rows: Values, data: Data) -> Any:
        if self._program is None:
            assert self.density is not None
            term = self.density.traceable({name: x[0] for name, x in rows.items()}, data)
            self._program = compiled(
                lambda rows, data: jax.lax.map(
                    lambda x: term(x, data)["term"], rows, batch_size=_CHUNK
                )
            )
        return self._program(rows, data)


def _unconstrained(model: Any, variable: Any, draw: Any) -> dict[str, Any]:
    transform, inputs = priors.transform_of(model, variable), variable.owner.inputs
    if transform is None:
        return {"value": draw}
    value = transform.forward(draw, *inputs)
    outputs = {}
    if priors.added_transforms(model, variable):
        jacobian_axes = transform.log_jac_det(value, *inputs).type.ndim
        parts = jacobian_axes if priors.is_elementwise(variable) else draw.ndim - variable.ndim
        cut: Any = pt.isnan(as_tensor(value))
        outputs["cut"] = cut.any(axis=tuple(range(parts, value.ndim)))
    if (order := priors.ordering(model, variable)) is not None:
        rising: Any = pt.sort(draw)
        value = transform.forward(rising if order.ascending else rising[..., ::-1], *inputs)
    # Added to zeros like the value, a Jacobian that is constant still has a row for each draw.
    log_jacobian, value = as_tensor(transform.log_jac_det(value, *inputs)), as_tensor(value)
    zeros: Any = pt.zeros_like(value)
    rows = zeros.sum(axis=tuple(range(log_jacobian.ndim, value.ndim)))
    return outputs | {"value": value, "log_jacobian": log_jacobian + rows}
