"""A model's pointwise log-likelihood at every draw, for cross-validation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.staging import Partitioned
from .._diagnostics.status import FATAL
from .._problem.model import Model
from .fields import AbstractResult

# The memory that one batch of draws may take on the device. The terms gather on the host.
_BATCH_BYTES = 2**26

Terms = dict[str, Float[np.ndarray, "chain draw *rows"]]


def pointwise_log_likelihood(result: AbstractResult, model: Any) -> Terms:
    function, args = _read(model), Partitioned(model.args)
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no log-likelihood. {result.message}")
    shape, size = result.logdensity.shape, result.logdensity.size
    draws = jax.tree.map(lambda x: np.asarray(x).reshape(size, *x.shape[2:]), result.draws)

    @jax.jit
    def evaluate(batch: PyTree, args: Partitioned) -> dict[str, Any]:
        return jax.vmap(lambda draw: function(draw, args.value))(batch)

    def take(indices: np.ndarray) -> PyTree:
        return jax.tree.map(lambda x: x[indices], draws)

    try:
        for_one = evaluate.lower(take(np.arange(1)), args)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"`model` cannot read these draws; pass the model that was sampled. ({error!r})"
        ) from error
    if not for_one.out_info:
        raise ValueError("`model` has no observed site, so it has no log-likelihood.")
    terms = {k: np.empty((size, *x.shape[1:]), x.dtype) for k, x in for_one.out_info.items()}
    num_batches = min(-(-size * _bytes(for_one) // _BATCH_BYTES), size)
    length = -(-size // num_batches)
    for first in range(0, size, length):
        # The last batch repeats the last draw, so that all have one shape.
        indices = np.minimum(first + np.arange(length), size - 1)
        for name, values in evaluate(take(indices), args).items():
            terms[name][indices] = values
    return {name: x.reshape(*shape, *x.shape[1:]) for name, x in terms.items()}


def _read(model: Any) -> Callable[[PyTree, PyTree], dict[str, Any]]:
    if not isinstance(model, Model):
        raise TypeError(
            "`model` must be what `from_numpyro(model, ...)` or `from_pymc(model)` returned, which "
            f"holds the data too; got {type(model)}."
        )
    if model.log_likelihood is None:
        raise ValueError(
            "`model` has no pointwise log-likelihood: that takes a NumPyro or PyMC model with "
            "observed sites. Otherwise return the terms with `has_aux=True`."
        )
    return model.log_likelihood


def _bytes(program: jax.stages.Lowered) -> int:
    """What a call allocates. A backend that does not say is given one draw at a time."""
    memory: Any = program.compile().memory_analysis()
    if memory is None:
        return _BATCH_BYTES
    return max(memory.temp_size_in_bytes + memory.output_size_in_bytes, 1)
