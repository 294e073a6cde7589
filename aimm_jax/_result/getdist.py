"""A result as getdist's `MCSamples`."""

import re
from typing import TYPE_CHECKING

import numpy as np

from .._base.optional import require
from .._target.space import leaf_names
from .columns import by_name, columns, named_values, walls
from .fields import AbstractResult, log_posterior, require_draws

if TYPE_CHECKING:
    from getdist import MCSamples

# getdist takes a column's range from quantiles a little farther out than this.
_TAIL = 0.01


def to_getdist(result: AbstractResult) -> "MCSamples":
    getdist = require("getdist", "getdist", "`to_getdist`")
    require_draws(result, "to_getdist")
    parts = {"log_prior": result.log_prior, "log_likelihood": result.log_likelihood}
    variables = [
        *named_values(result).items(),
        *((k, x) for k, x in parts.items() if x is not None),
    ]
    sides = walls(result.draws, result.mixture.space, result.labels)
    sampled, known = _sampled(result), zip(*(x.tolist() for x in sides), strict=True)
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
    names, space = set(by_name(result.draws)), result.mixture.space
    if space is None or result.labels.links is None or result.labels.is_transformed:
        return names
    return names & set(leaf_names(space.like())) or names
