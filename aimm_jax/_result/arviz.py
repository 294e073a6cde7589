"""A result as ArviZ's container: `InferenceData` before version 1, and a `DataTree` from then."""

from typing import Any

import numpy as np

from .._base.optional import require
from .._target.model import Labels, Model
from .._target.variables import read_names
from .columns import distinct, named_values, require_one_run
from .fields import AbstractResult
from .observations import Group, observation_groups


def to_arviz(result: AbstractResult, model: Model | None, var_names: Any, predicts: Any) -> Any:
    arviz = require("arviz", "arviz", "`to_arviz`")
    require_one_run(result, "to_arviz")
    if not isinstance(predicts, bool | np.bool_):
        raise TypeError(f"`posterior_predictive` must be True or False; got {predicts!r}.")
    if predicts and model is None:
        raise ValueError("`posterior_predictive` needs the `model` that was sampled.")
    posterior = named_values(result)
    names = posterior if var_names is None else read_names(var_names, posterior)
    if not names:
        raise ValueError("`var_names` must name at least one variable.")
    stats = {"lp": np.array(result.logdensity), "accepted": np.array(result.is_accepted)}
    # A site may share a statistic's name, so the statistics get none of the model's dims.
    groups = {
        "posterior": ({name: np.array(posterior[name]) for name in names}, result.labels),
        "sample_stats": (stats, Labels()),
    }
    if result.log_prior is not None:
        # ArviZ would take a statistic named `log_likelihood` for the pointwise terms.
        stats["total_log_likelihood"] = np.array(result.log_likelihood)
        groups["log_prior"] = {"total": np.array(result.log_prior)}, Labels()
    if model is not None:
        found = observation_groups(result, model, bool(predicts))
        groups |= {name: (group, model.labels) for name, group in found.items()}
    datasets = {name: _dataset(arviz, name, *pair) for name, pair in groups.items()}
    if _is_tree(arviz):
        data = require("xarray", "arviz", "`to_arviz`").DataTree.from_dict(datasets)
    else:
        data = arviz.InferenceData(**datasets)
    for holder in (data, *(data[name] for name in groups)):
        holder.attrs.update(_attributes(result))
    return data


def _is_tree(arviz: Any) -> bool:
    return not arviz.__version__.startswith("0.")


def _dataset(arviz: Any, name: str, group: Group, labels: Labels) -> Any:
    leading = [] if name == "observed_data" else ["chain", "draw"]
    coords = {axis: list(ticks) for axis, ticks in labels.coords}

    def fits(values: np.ndarray, axes: tuple[str, ...]) -> bool:
        """A site with an event, or with masked rows left out, has another shape in some groups."""
        shape = values.shape[len(leading) :]
        return len(shape) == len(axes) and all(
            sizes.setdefault(axis, size) == size for axis, size in zip(axes, shape, strict=True)
        )

    sizes = {axis: len(ticks) for axis, ticks in coords.items()}
    dims = {k: axes for k, axes in labels.dims if k in group and fits(group[k], axes)}

    def legal(names: Any, taken: set[str]) -> dict[str, str]:
        """In a netCDF file and in a tree, a slash parts the names of groups."""
        names = sorted(names, key=lambda name: "/" in name)
        return dict(zip(names, distinct((x.replace("/", ".") for x in names), taken), strict=True))

    # A variable that shares its name with an axis would be dropped.
    axes = legal(dict.fromkeys(axis for own in dims.values() for axis in own), {"chain", "draw"})
    names = legal(group, {"chain", "draw", *axes.values()})
    taken = {*names.values(), *axes.values()}

    def axes_of(key: str) -> list[str]:
        if key in dims:
            return [axes[axis] for axis in dims[key]]
        count = group[key].ndim - len(leading)
        own = distinct((f"{names[key]}_dim_{i}" for i in range(count)), taken)
        taken.update(own)
        return own

    return arviz.dict_to_dataset(
        {names[k]: x for k, x in group.items()},
        coords={axes[k]: x for k, x in coords.items() if k in axes},
        dims={names[k]: axes_of(k) for k in group},
        **{"sample_dims" if _is_tree(arviz) else "default_dims": leading},
    )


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
