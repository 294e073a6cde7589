"""A result as getdist's `MCSamples`."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.optional import require
from .._diagnostics.status import FATAL
from .._problem.space import leaf_names
from .columns import columns, named_values, require_one_run
from .draws import log_posterior
from .fields import AbstractResult

Range = tuple[float, float, bool]

# getdist takes a column's range from quantiles a little farther out than this.
_TAIL = 0.01


def to_getdist(result: AbstractResult) -> Any:
    getdist = require("getdist", "getdist", "`to_getdist`")
    require_one_run(result, "to_getdist")
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no draws. {result.message}")
    parts = {"log_prior": result.log_prior, "log_likelihood": result.log_likelihood}
    variables = [
        *named_values(result).items(),
        *((k, x) for k, x in parts.items() if x is not None),
    ]
    sampled, known = _sampled(result), _ranges(result)
    names, labels, table, ranges = {}, [], [], {}
    for variable, values in variables:
        indices = np.ndindex(values.shape[2:])
        for index, column in zip(indices, columns(values, 2), strict=True):
            limits = next(known, None)
            if not _has_density(column):
                continue
            name = re.sub(r"\W", "_", "_".join([variable, *map(str, index)]))
            while name in names:
                name += "_"
            names[name] = name if limits and variable in sampled else f"{name}*"
            labels.append(_label(variable, index))
            table.append(column.astype(float))
            if limits and np.isfinite(limits[:2]).any():
                ranges[name] = limits
    return getdist.MCSamples(
        samples=list(np.stack(table, axis=2)),
        loglikes=list(-np.asarray(log_posterior(result), float)),
        names=list(names.values()),
        labels=labels,
        ranges=ranges,
        sampler="mcmc",
        settings={"ignore_rows": 0},
    )


def _has_density(column: np.ndarray) -> bool:
    """One column that getdist cannot smooth fails all its tables. It drops constants itself."""
    if column.dtype.kind != "f" or not np.isfinite(column).all():
        return False
    low, high = np.quantile(column, [_TAIL, 1 - _TAIL])
    return bool(low < high or np.ptp(column) == 0)


def _label(variable: str, index: tuple[int, ...]) -> str:
    """In LaTeX. A file of getdist's gives `#` and `!` meanings of their own."""
    text = re.sub(r"[^\w./-]", "_", variable).replace("_", r"\_")
    return rf"\mathrm{{{text}}}" + (f"_{{{','.join(map(str, index))}}}" if index else "")


def _sampled(result: AbstractResult) -> set[str]:
    """The variables of a draw that are not derived from the others."""
    names, space = set(leaf_names(result.draws)), result.mixture.space
    if space is None or result.labels.links is None:
        return names
    return names & set(leaf_names(space.unflatten(np.zeros(space.dimension)))) or names


def _ranges(result: AbstractResult) -> Iterator[Range]:
    """The walls of each column of a draw, and whether it wraps around them."""
    leaves, space = jax.tree.leaves(result.draws), result.mixture.space
    parts = [np.tile([-np.inf, np.inf, 0], (x[0, 0].size, 1)) for x in leaves]
    supports = {support[0]: support[1:] for support in result.labels.supports}
    for name, part in zip(leaf_names(result.draws), parts, strict=True):
        for i, values in enumerate(supports.get(name, ())):
            part[:, i] = values
    table = np.concatenate(parts)
    if result.labels.links is None and space is not None and (box := space.box) is not None:
        table[space.free] = np.column_stack([box.low, box.high, box.periodic])
    return ((low, high, bool(wraps)) for low, high, wraps in table.tolist())
