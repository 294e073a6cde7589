"""A target seen through a warp: a density of z, with the Jacobian."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.portable import Values
from .._base.random import branch, normal
from .._base.staging import either, is_eager, on_cpu
from .._mixture.warp import Warp
from .defensive import Defensive
from .tally import Tally
from .target import Target

T = TypeVar("T")

# A warp is fitted after tempering, when Q0 has only to bound the weights. A normal of this sd then
# takes its place: the warped margins are near standard, and the start's image may lie anywhere.
_START_SD = 2.0


def warped(target: Target, warp: Warp | None) -> Target:
    if warp is None:
        return target
    start = _recast(_WarpedStart, target.start, active=warp.active)
    # A traced run's warp may never become active. Only a CPU gains by a branch that skips it.
    may_skip = not is_eager() and on_cpu()
    return _recast(WarpedTarget, target, start=start, warp=warp, may_skip=may_skip)


def log_start(z: Float[Values, "*batch d"]) -> Float[Values, "*batch"]:
    """log Q0 under an active warp."""
    return -((z / _START_SD) ** 2 + math.log(2 * math.pi * _START_SD**2)).sum(axis=-1) / 2


def _recast(kind: type[T], module: Any, **fields: Any) -> T:
    copy = object.__new__(kind)
    vars(copy).update(vars(module), **fields)
    return copy


class _WarpedStart(Defensive):
    active: Bool[Array, ""] = eqx.field(kw_only=True)

    def sample(self, key: PRNGKeyArray, num: int, with_tail: Any = True) -> Float[Array, "num d"]:
        plain_key, own_key = branch(key)
        plain = Defensive.sample(self, plain_key, num, with_tail)
        return jnp.where(self.active, _START_SD * normal(own_key, plain.shape), plain)

    def log_prob(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jnp.where(self.active, log_start(points), Defensive.log_prob(self, points))


class WarpedTarget(Target):
    """It takes warped points. Those in its tallies are unwarped."""

    warp: Warp = eqx.field(kw_only=True)
    may_skip: bool = eqx.field(static=True, kw_only=True)

    def unwarp(self, z: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x, and the log Jacobian."""
        if not self.may_skip:
            return self.warp.forward(z)
        return either(self.warp.active, self.warp.forward, lambda z: (z, jnp.zeros(len(z))), z)

    def evaluate_with_aux(
        self, points: Float[Array, "n d"], wanted: Bool[Array, " n"] | bool = True
    ) -> tuple[Float[Array, " n"], PyTree, Tally]:
        x, log_jacobian = self.unwarp(points)
        values, aux, tally = Target.evaluate_with_aux(self, x, wanted)
        return _plus(values, log_jacobian), aux, tally

    def differentiate_with_aux(
        self, points: Float[Array, "n d"], temperature: Float[Array, ""] | float
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"], PyTree, Tally]:
        (x, log_jacobian), pull_back = jax.vjp(self.warp.forward, points)
        values, gradients, aux, tally = Target.differentiate_with_aux(self, x, temperature)
        gradients = pull_back((gradients, jnp.ones_like(log_jacobian)))[0]
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
        return _plus(values, log_jacobian), gradients, aux, tally


def _plus(log_density: Array, log_jacobian: Array) -> Array:
    return jnp.where(log_density > -jnp.inf, log_density + log_jacobian, -jnp.inf)
