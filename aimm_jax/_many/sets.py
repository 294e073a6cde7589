"""Reading a catalogue's data sets, and sorting them by the programs that they need."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.processes import is_key
from .._base.random import fast_key
from .._base.staging import Partitioned
from .._target.model import Model
from .._target.target import AbstractHostDensity
from .fits import has_failed


class DataSet(NamedTuple):
    """The arguments of `sample` that differ from set to set."""

    logdensity: Any
    args: PyTree
    key: PRNGKeyArray
    warm_start: Any


def read_sets(logdensity: Any, args: Any, key: Any, warm_start: Any) -> list[DataSet]:
    has_models = isinstance(logdensity, list | tuple)
    # A tuple is as likely to be one data set's columns.
    if not isinstance(args, list) and not (has_models and args is None):
        raise TypeError(
            "`args` must be a list with one item for each data set, such as `list(rows)`; or "
            f"`logdensity` a list of models. Got {type(args).__name__} for `args`."
        )
    number = len(logdensity if args is None else args)

    def for_each(name: str, value: Any, is_many: bool) -> Sequence[Any]:
        if is_many and len(value) != number:
            raise ValueError(f"There are {number:,} data sets, but `{name}` has {len(value):,}.")
        return value if is_many else [value] * number

    has_keys = np.ndim(key) == (1 if is_key(key) else 2)
    keys = list(for_each("key", key, has_keys))
    for one in keys[:1]:
        fast_key(one)
    if has_starts := isinstance(warm_start, Sequence):
        warm_start = [None if has_failed(fit) else fit for fit in warm_start]
    earlier = for_each("warm_start", warm_start, has_starts)
    columns = (
        for_each("logdensity", logdensity, has_models),
        for_each("args", args, args is not None),
        keys if has_keys else [jax.random.fold_in(key, i) for i in range(number)],
        earlier,
    )
    return [DataSet(*row) for row in zip(*columns, strict=True)]


def is_on_host(one: DataSet) -> bool:
    function = one.logdensity.logdensity if isinstance(one.logdensity, Model) else one.logdensity
    return isinstance(function, AbstractHostDensity)


def group(sets: list[DataSet]) -> dict[Hashable, list[int]]:
    """The indices of the sets that have each function and shape."""
    groups: dict[Hashable, list[int]] = {}
    for i, (function, args, _, _) in enumerate(sets):
        if isinstance(function, Model):
            function, args = function.logdensity, function.args
        held = Partitioned(function), Partitioned(args, eqx.is_array_like)
        leaves, structure = jax.tree.flatten(held)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(i)
    return groups
