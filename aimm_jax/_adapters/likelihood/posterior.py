"""The prior times the likelihood, as a density of the positions that the sampler moves."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.staging import Partitioned, replace
from ..._base.traced import Traced, trace
from ..._target.integers import wide_values
from ..._target.model import AbstractChart, Located
from ..._target.target import AbstractHostDensity
from ..black_box import BlackBox
from .joint import AbstractJoint, flatten
from .priors import Placed, log_normal


class Chart(AbstractChart):
    """A position is z, but a `periodic` coordinate holds Φ(z), which wraps around (0, 1)."""

    joint: AbstractJoint
    periodic: PyTree

    def place(self, position: PyTree) -> tuple[PyTree, Placed]:
        """z, and the parameters with the prior's density of the position."""
        if self.periodic is None:
            return position, self.joint.place(position)
        opened = jax.tree.map(
            lambda x, on: special.ndtri(jnp.where(on, x, 0.5)), position, self.periodic
        )
        z = jax.tree.map(jnp.where, self.periodic, opened, position)
        placed = self.joint.place(z)
        log_normals = jax.vmap(log_normal)(flatten(opened))
        log_slope = -jnp.sum(jnp.where(flatten(self.periodic), log_normals, 0))
        return z, placed._replace(log_base=placed.log_base + log_slope)

    def locate(self, position: PyTree) -> Located:
        z, (value, log_base, log_prior) = self.place(position)
        fixed = jax.tree.map(jnp.asarray, self.joint.fixed)
        draw = value | fixed if fixed else value
        return Located(draw, log_base - log_prior, *self.joint.rounding(z, value), log_prior)


def posterior(loglik: Any, joint: AbstractJoint, periodic: PyTree) -> tuple[Any, Chart]:
    """The density, and its chart. A fixed integer that JAX would wrap is a float there."""
    names, fixed = joint.names, joint.fixed
    in_jax = jax.tree.map(_without_wrapping, fixed)
    chart = Chart(replace(joint, fixed=in_jax), periodic)
    if not isinstance(loglik, BlackBox):
        return _InJax(loglik if names is None else _OfDict(loglik, names, in_jax), chart), chart
    if names is not None:
        # The fixed values join on the host, where float32 cannot round them.
        fixed = jax.tree.map(lambda x: np.array(x) if eqx.is_array(x) else x, fixed)
        function = _OfDict(loglik.function, names, fixed, loglik.vectorized)
        identity = loglik.identity, names, pickle.dumps(fixed)
        loglik = dataclasses.replace(loglik, function=function, identity=identity)
    return _OnHost(loglik, chart), chart


def _without_wrapping(value: Any) -> Any:
    is_wide = wide_values(np.asarray(value) if isinstance(value, int) else value).size
    return np.asarray(value, float) if is_wide else value


class _OfDict(eqx.Module):
    """The likelihood as a function of the free parameters. It gets all, in the user's order."""

    function: Callable[..., Any]
    names: tuple[str, ...] = eqx.field(static=True)
    fixed: dict[str, Any]
    vectorized: bool = eqx.field(static=True, default=False)

    def __call__(self, free: dict[str, Any], *args: PyTree) -> Any:
        fixed = self.fixed
        if self.vectorized:
            size = len(jax.tree.leaves(free)[0])
            fixed = {name: np.repeat([x], size, axis=0) for name, x in fixed.items()}
        parameters = free | fixed
        return self.function({name: parameters[name] for name in self.names}, *args)


class _InJax(eqx.Module):
    loglik: Callable[..., Any]
    chart: Chart

    def __call__(self, position: PyTree, *args: PyTree) -> Any:
        value, log_base, _ = self.chart.place(position)[1]

        def add_prior(loglik: Any) -> Any:
            # `sample` has the words for a return of the wrong kind.
            if not eqx.is_array_like(loglik) or jnp.iscomplexobj(loglik):
                return loglik
            total = jnp.asarray(loglik).astype(log_base.dtype) + log_base
            return jnp.where(log_base == -jnp.inf, log_base, total)

        returned = self.loglik(value, *args)
        if isinstance(returned, tuple) and returned:
            return (add_prior(returned[0]), *returned[1:])
        return add_prior(returned)


def _place(chart: Chart, position: PyTree) -> tuple[PyTree, Array]:
    return chart.place(position)[1][:2]


class _OnHost(eqx.Module, AbstractHostDensity):
    box: BlackBox
    chart: Chart | Traced

    def traced(self, position: PyTree) -> AbstractHostDensity:
        return replace(self, chart=trace(_place, Partitioned(self.chart), position))

    def evaluate(
        self,
        positions: PyTree,
        args: Partitioned | None,
        live: Bool[Array, " n"],
        ticket: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        assert isinstance(self.chart, Traced)
        values, log_bases = jax.vmap(self.chart)(positions)
        live &= log_bases > -jnp.inf
        logliks, serials = self.box.evaluate(values, args, live, ticket)
        return jnp.where(live, logliks, 0) + log_bases, serials
