"""A result as ArviZ's container: `InferenceData` before version 1, and a `DataTree` from then."""

import zlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._base.optional import require
from .._target.model import Labels, Model
from .columns import at_each_draw, chosen_names, distinct, named_values
from .fields import AbstractResult, require_draws, require_one_run

if TYPE_CHECKING:
    from xarray import Dataset

Group = dict[str, np.ndarray]


def to_arviz(
    result: AbstractResult, model: Model | None, var_names: Sequence[str] | None, predicts: bool
) -> Any:
    arviz = require("arviz", "arviz", "`to_arviz`")
    require_one_run(result, "to_arviz")
    if not isinstance(predicts, bool | np.bool_):
        raise TypeError(f"`posterior_predictive` must be True or False; got {predicts!r}.")
    if predicts and model is None:
        raise ValueError("`posterior_predictive` needs the `model` that was sampled.")
    posterior = named_values(result)
    names = chosen_names(var_names, posterior)
    stats = {"lp": np.array(result.logdensity), "accepted": np.array(result.is_accepted)}
    if result.is_divergent is not None:
        stats["diverging"] = np.array(result.is_divergent)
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
        found = _observation_groups(result, model, bool(predicts))
        groups |= {name: (group, model.labels) for name, group in found.items()}
    datasets = {name: _dataset(arviz, name, *pair) for name, pair in groups.items()}
    if _is_tree(arviz):
        data = require("xarray", "arviz", "`to_arviz`").DataTree.from_dict(datasets)
    else:
        data = arviz.InferenceData(**datasets)
    for holder in (data, *(data[name] for name in groups)):
        holder.attrs.update(_attributes(result))
    return data


def _is_tree(arviz: ModuleType) -> bool:
    return not arviz.__version__.startswith("0.")


def _dataset(arviz: ModuleType, name: str, group: Group, labels: Labels) -> "Dataset":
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

    def legal(names: Iterable[str], taken: set[str]) -> dict[str, str]:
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


def _attributes(result: AbstractResult) -> dict[str, str | float]:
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


def _observation_groups(result: AbstractResult, model: Model, predicts: bool) -> dict[str, Group]:
    """What a model says of its observations at the draws, under the names of ArviZ's groups."""
    if not isinstance(model, Model):
        raise TypeError(
            "`model` must be what `from_numpyro(model, ...)` or `from_pymc(model)` returned, which "
            f"holds the data too; got {type(model)}."
        )
    if result.labels.is_transformed:
        raise ValueError(
            "These draws were transformed, so they may not be the parameters of `model`. Call "
            "`to_arviz(model=...)` on the result that they came from."
        )
    if model.log_likelihood is None:
        raise ValueError(
            "`model` has no pointwise log-likelihood: that takes a NumPyro or PyMC model with "
            "observed sites. Otherwise return the terms with `has_aux=True`."
        )
    require_draws(result, "to_arviz(model=...)")
    try:
        groups = {"log_likelihood": at_each_draw(model.log_likelihood, result.draws, model.args)}
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"`model` cannot read these draws; pass the model that was sampled. ({error!r})"
        ) from error
    if not groups["log_likelihood"]:
        raise ValueError("`model` has no observed site, so it has no log-likelihood.")
    if model.observations is not None and (data := model.observations.data()):
        groups["observed_data"] = data
    if predicts:
        draws = jax.tree.map(np.asarray, result.draws)
        # One result always gives the same predictions, and two runs give independent ones.
        seed = zlib.crc32(np.asarray(result.logdensity).tobytes())
        predicted = model.observations.predict(draws, seed) if model.observations else {}
        if not predicted:
            raise ValueError("`model` has no observed site with a distribution to draw from.")
        groups["posterior_predictive"] = predicted
    return groups
