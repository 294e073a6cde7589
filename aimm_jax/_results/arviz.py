"""A result as ArviZ's container: `InferenceData` before version 1, and a `DataTree` from then."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.optional import require
from .._problem.model import Labels, Model
from .._problem.space import leaf_names
from .columns import require_one_run
from .fields import AbstractResult
from .pointwise import pointwise_log_likelihood

Group = dict[str, np.ndarray]


def to_arviz(result: AbstractResult, model: Model | None) -> Any:
    arviz = require("arviz", "arviz", "`to_arviz`")
    require_one_run(result, "to_arviz")
    stats = {"lp": np.array(result.logdensity), "accepted": np.array(result.is_accepted)}
    data = _container(arviz, "posterior", _posterior(result), result.labels)
    # A site may share a statistic's name, so the statistics get none of the model's dims.
    groups = {"sample_stats": (stats, Labels())}
    if model is not None:
        groups["log_likelihood"] = pointwise_log_likelihood(result, model), model.labels
    for name, (group, labels) in groups.items():
        single = _container(arviz, name, group, labels)
        if _is_tree(arviz):
            data[name] = single[name]
        else:
            data.extend(single)
    for holder in (data, *(data[name] for name in ("posterior", *groups))):
        holder.attrs.update(_attributes(result))
    return data


def _is_tree(arviz: Any) -> bool:
    return not arviz.__version__.startswith("0.")


def _container(arviz: Any, name: str, group: Group, labels: Labels) -> Any:
    coords = {axis: list(ticks) for axis, ticks in labels.coords}
    # A site with an event, or with masked rows left out, has fewer axes in its log-likelihood.
    dims = {
        k: list(axes) for k, axes in labels.dims if k in group and group[k].ndim == len(axes) + 2
    }
    # In a netCDF file and in a tree, a slash parts the names of groups.
    taken = {*group, *coords, *(axis for axes in dims.values() for axis in axes)}

    def rename(name: str) -> str:
        new = name.replace("/", ".")
        while new != name and new in taken:
            new += "_"
        return new

    group = {rename(k): x for k, x in group.items()}
    coords = {rename(k): x for k, x in coords.items()}
    dims = {rename(k): list(map(rename, axes)) for k, axes in dims.items()}
    if _is_tree(arviz):
        return arviz.from_dict({name: group}, dims=dims, coords=coords)
    return arviz.from_dict(**{name: group}, dims=dims, coords=coords)


def _named(tree: PyTree) -> Group:
    return dict(zip(leaf_names(tree), map(np.array, jax.tree.leaves(tree)), strict=True))


def _posterior(result: AbstractResult) -> Group:
    """The draws, then the derived values: under `aux.` only where a name is taken or a number."""
    group = _named(result.draws)
    for name, values in _named({"aux": result.aux}).items():
        short = name.removeprefix("aux.")
        name = name if short in group or short[:1].isdigit() else short
        while name in group:
            name = f"aux.{name}"
        group[name] = values
    return group


def _attributes(result: AbstractResult) -> dict[str, Any]:
    """Plain numbers and strings, which netCDF can store."""
    has_evidence = result.labels.has_evidence
    return {
        "inference_library": "aimm_jax",
        "log_evidence": float(result.log_evidence) if has_evidence else np.nan,
        "log_evidence_error": float(result.log_evidence_error) if has_evidence else np.nan,
        "acceptance_rate": float(result.acceptance_rate),
        "num_evaluations": int(result.num_evaluations),
        "pareto_k": float(result.pareto_k),
        "status": int(result.status),
    }
