"""The prior of all the parameters together, and its form as a dict of independent ones."""

import abc
import sys
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._base.staging import replace
from ..._base.trees import broadcast_like, is_traced
from .priors import AbstractPrior, Placed


class AbstractJoint(eqx.Module):
    """`names` is the user's order of a dict of parameters; JAX would sort it."""

    names: eqx.AbstractVar[tuple[str, ...] | None]
    fixed: eqx.AbstractVar[dict[str, Any]]

    @abc.abstractmethod
    def zeros(self) -> PyTree:
        """The middle of the prior, as a z."""

    @abc.abstractmethod
    def place(self, z: PyTree) -> Placed:
        """The parameters that are not fixed."""

    @abc.abstractmethod
    def with_periodic(self, periodic: Any) -> tuple["AbstractJoint", PyTree]:
        """This prior made ready for the user's `periodic`, and that as flags like z."""

    @abc.abstractmethod
    def rounding(self, z: PyTree, value: PyTree) -> tuple[Array, Array]:
        """The numbers that make up a value, and the step to which each is rounded."""


def rounding_of(value: PyTree, varying: PyTree) -> tuple[Array, Array]:
    """Values with their spacing as floats, or with none where they are not `varying`."""
    steps = jax.tree.map(
        lambda x, on: jnp.where(on, float(jnp.finfo(x.dtype).eps) * jnp.abs(x), 0), value, varying
    )
    return flatten(value), flatten(steps)


def flatten(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Independent(AbstractJoint):
    priors: dict[str, AbstractPrior]
    fixed: dict[str, Any]
    names: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def read(cls, prior: Any) -> "Independent":
        if not isinstance(prior, Mapping) or not all(isinstance(name, str) for name in prior):
            raise TypeError(
                "`prior` must be a dict from names to distributions and numbers. A function of "
                f"the unit cube goes in `prior_transform`. Got {prior!r}."
            )
        fixed = {
            name: np.asarray(entry) if isinstance(entry, list | tuple) else entry
            for name, entry in prior.items()
            if _is_numeric(entry)
        }
        priors = {name: _read(name, entry) for name, entry in prior.items() if name not in fixed}
        if not priors:
            raise ValueError("`prior` must hold at least one distribution; nothing is left to fit.")
        return cls(priors=priors, fixed=fixed, names=tuple(prior))

    def zeros(self) -> PyTree:
        return {name: np.zeros(prior.shape) for name, prior in self.priors.items()}

    def place(self, z: PyTree) -> Placed:
        placed = {name: prior.place(z[name]) for name, prior in self.priors.items()}
        return Placed(
            {name: part.value for name, part in placed.items()},
            jnp.asarray(sum(part.log_base for part in placed.values())),
            jnp.asarray(sum(part.log_prior for part in placed.values())),
        )

    def with_periodic(self, periodic: Any) -> tuple[AbstractJoint, PyTree]:
        if isinstance(periodic, bool):
            periodic = dict.fromkeys(self.priors, periodic)
        elif isinstance(periodic, str | list | tuple | set):
            periodic = dict.fromkeys([periodic] if isinstance(periodic, str) else periodic, True)
        if not isinstance(periodic, Mapping) or not set(periodic) <= {*self.priors, *self.fixed}:
            raise ValueError(
                f"`periodic` must list names among {list(self.priors)}, or map them to flags; "
                f"got {periodic!r}."
            )
        given = {name: periodic.get(name, False) for name in self.priors}
        flags = jax.tree.map(lambda x: x != 0, broadcast_like(given, self.zeros(), "periodic"))
        priors = dict(self.priors)
        for name in filter(lambda name: flags[name].any(), flags):
            if (prior := priors[name].on_circle()) is None:
                raise ValueError(f"{name!r} is periodic, so its prior must lie on an interval.")
            priors[name] = prior
        return replace(self, priors=priors), flags

    def rounding(self, z: PyTree, value: PyTree) -> tuple[Array, Array]:
        return rounding_of(value, {name: prior.varying() for name, prior in self.priors.items()})


def _is_numeric(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return all(map(_is_numeric, entry)) and not is_traced(entry)
    return eqx.is_array_like(entry) and np.dtype(getattr(entry, "dtype", float)).kind in "biuf"


def _read(name: str, distribution: Any) -> AbstractPrior:
    numpyro = sys.modules.get("numpyro")
    if numpyro is not None and isinstance(distribution, numpyro.distributions.Distribution):
        from .numpyro_priors import read_numpyro as read
    else:
        from .scipy_priors import read_scipy as read
    try:
        prior = read(distribution)
    except ValueError as error:
        raise ValueError(f"The prior of {name!r} cannot be used: {error}.") from error
    if prior is None:
        raise TypeError(
            f"The prior of {name!r} must be a number, or a continuous distribution of SciPy's or "
            "NumPyro's with its parameters given, such as `scipy.stats.gamma(2)`; got "
            f"{distribution!r}. Any other prior can be written as a `prior_transform`."
        )
    return prior
