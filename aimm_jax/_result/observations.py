"""What a model says of its observations at a result's draws, under the names of ArviZ's groups."""

import zlib
from typing import Any

import jax
import numpy as np

from .._diagnostics.status import FATAL
from .._target.model import Model
from .batches import at_each_draw
from .fields import AbstractResult

Group = dict[str, np.ndarray]


def observation_groups(result: AbstractResult, model: Any, predicts: bool) -> dict[str, Group]:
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
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no log-likelihood. {result.message}")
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
