"""Choosing which of a model's variables are kept."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .model import Model


def read_names(var_names: Any, known: Collection[str]) -> list[str]:
    is_many = isinstance(var_names, Iterable) and not isinstance(var_names, str)
    names: list[Any] = list(var_names) if is_many else [var_names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`var_names` must be a list of names; got {var_names!r}.")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`var_names` has {unknown}, but the variables are {sorted(known)}.")
    return names


def keeping(model: Any, var_names: Any) -> Callable[..., PyTree]:
    """The model's `constrain`, without the optional variables that are not named."""
    if not isinstance(model, Model) or model.optional is None:
        raise ValueError("`var_names` needs a model from `from_numpyro` or `from_pymc`.")
    position = jax.eval_shape(model.start.sample, jax.random.key(0))
    names = read_names(var_names, eqx.filter_eval_shape(model.constrain, position, model.args))
    return _Without(model.constrain, tuple(name for name in model.optional if name not in names))


class _Without(eqx.Module):
    """The compiler drops all that only the `dropped` variables need, so they take no memory."""

    constrain: Callable[..., dict[str, Any]]
    dropped: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, position: PyTree, args: PyTree) -> dict[str, Any]:
        draw = self.constrain(position, args)
        return {name: x for name, x in draw.items() if name not in self.dropped}
