"""A result as ArviZ's container: `InferenceData` before version 1, and a `DataTree` from then."""

from typing import Any

import jax
import numpy as np

from .._base.optional import require
from .._problem.space import leaf_names
from .columns import require_one_run
from .fields import AbstractResult


def to_arviz(result: AbstractResult) -> Any:
    arviz = require("arviz", "arviz", "`to_arviz`")
    require_one_run(result, "to_arviz")
    draws = map(np.array, jax.tree.leaves(result.draws))
    groups = {
        "posterior": dict(zip(leaf_names(result.draws), draws, strict=True)),
        "sample_stats": {
            "lp": np.array(result.logdensity),
            "accepted": np.array(result.is_accepted),
        },
    }
    labels = {
        "dims": {name: list(axes) for name, axes in result.labels.dims},
        "coords": {axis: list(ticks) for axis, ticks in result.labels.coords},
    }
    # The model's dims go to the posterior alone, since a site may share a statistic's name.
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=groups["posterior"], **labels)
        data.extend(arviz.from_dict(sample_stats=groups["sample_stats"]))
    else:
        data = arviz.from_dict({"posterior": groups["posterior"]}, **labels)
        stats = arviz.from_dict({"sample_stats": groups["sample_stats"]})
        data["sample_stats"] = stats["sample_stats"]
    for holder in (data, data.posterior, data.sample_stats):
        holder.attrs.update(_attributes(result))
    return data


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
