"""The ways in for models from other libraries, each of which is imported when it is first used."""

from collections.abc import Callable
from typing import Any

from .._base.optional import require
from .._target.model import Model


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A NumPyro model and its arguments, for `sample(model, key=key)`.

    The prior is the start, and `log_evidence` is the marginal likelihood. The draws are a dict of
    the latent and deterministic sites, constrained. Discrete latent sites are summed out, and then
    drawn given the rest. New arrays of the same shapes compile nothing, and it works under
    `jax.jit` and `jax.vmap`.
    """
    require("numpyro", "numpyro", "`from_numpyro`")
    from .numpyro import read_model

    return read_model(model, args, kwargs)


def from_pymc(model: Any) -> Model:
    """A PyMC model, for `sample(model, key=key)`.

    The start is fitted to draws from the prior, and `log_evidence` is the marginal likelihood. The
    draws are a dict of the free and deterministic variables, constrained, and keep their dims and
    coords. Discrete variables with few values are summed out. It holds a copy of the data;
    new values of the same shapes in a `pm.Data` compile nothing.
    """
    require("pymc", "pymc", "`from_pymc`")
    from .pymc import read_model

    return read_model(model)
